"""Draws from the posterior by NumPyro's NUTS or SVI, or from the Laplace approximation, all from the optimum."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array, lax
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.hmc import hmc
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import ParamInfo

from jaxepi.calibration.files import Variational
from jaxepi.calibration.optimum import Optimum, descend
from jaxepi.calibration.posterior import Draws, Frame, Posterior
from jaxepi.core.chains import run_chains
from jaxepi.core.mcmc import Sampling
from jaxepi.core.run import distrust

_NORMAL_DRAWS = 4000
_MOST_FAILED = 0.01
_SOLVER_ADVICE = (
    "so part of the posterior is cut off. Narrow the priors to values that the model can take, or raise "
    "solver.max_steps."
)


class _State(NamedTuple):
    z: Array
    diverging: Array
    failed: Array
    rejected: Array
    inner: Any


def _energy_in(posterior: Posterior, frame: Frame, failures: Any) -> Callable[[Array], Array]:
    def energy(coordinates: Array) -> Array:
        value, failed = posterior.energy(frame.position(coordinates))
        failures[...] += failed.astype(failures.dtype)
        return value

    return energy


class CountingNuts(MCMCKernel):
    """NumPyro's NUTS in a frame's coordinates. It counts failed solves, which NUTS takes for divergences."""

    def __init__(self) -> None:
        self._init, self._sample = hmc(potential_fn_gen=_energy_in, algo="NUTS")

    @property
    def sample_field(self) -> str:
        return "z"

    def init(self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> Any:
        # The caller knows the energy at the start, which saves compiling the model here. A first gradient of
        # 0 only makes the first proposal a poor one.
        coordinates, energy = init_params
        count = jnp.zeros((), int)
        inner = self._init(
            ParamInfo(coordinates, energy, jnp.zeros_like(coordinates)),
            num_warmup,
            step_size=0.5,
            dense_mass=True,
            model_args=(*model_args, None),
            rng_key=rng_key,
        )
        return _State(coordinates, inner.diverging, inner.diverging, count, inner)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        failures = jax.new_ref(jnp.zeros((), int))
        inner = self._sample(state.inner, (*model_args, failures))
        count = failures[...]
        return _State(inner.z, inner.diverging & (count == 0), count > 0, state.rejected + count, inner)


def by_nuts(posterior: Posterior, optimum: Optimum, sampling: Sampling, rng: np.random.Generator) -> Draws:
    """Chains start scattered about the optimum, and in turn about its rivals, so that R-hat can see them."""
    frame, starts, rejected = optimum.frame, [], 0
    centres = frame.coordinates(np.vstack([frame.origin, optimum.rivals[: sampling.chains // 2]]))
    for chain in range(sampling.chains):
        scatter = rng.standard_normal(len(frame.origin))
        for reach in (2.0, 1.0, 0.3, 0.1, 0.0):
            start = centres[chain % len(centres)] + reach * scatter
            _, energy, _, failed = descend(posterior, Frame(frame.position(start), frame.axes), 1)
            rejected += int(failed)
            # On a curved ridge the full reach lands far up its side.
            if energy + optimum.log_densities[0] < 10 + 4 * len(start) or not reach:
                starts.append((start, np.asarray(energy)))
                break
    key = jax.random.key(rng.integers(2**32))
    chains: Any = run_chains(
        CountingNuts, (posterior, frame), key, sampling, starts=starts, extra_fields=("diverging", "failed")
    )
    if (share := chains.extra["failed"].mean()) > _MOST_FAILED:
        distrust(f"The model could not be solved in {share:.0%} of the sampler's steps, {_SOLVER_ADVICE}")
    rejected += sum(int(state.rejected) for state in chains.last)
    return Draws(frame.position(chains.draws), rejected, diverging=chains.extra["diverging"])


def by_laplace(frame: Frame, rng: np.random.Generator) -> Draws:
    """Draws of the normal distribution that a frame describes."""
    return Draws(frame.position(rng.standard_normal((1, _NORMAL_DRAWS, len(frame.origin)))), 0, frame)


def by_svi(posterior: Posterior, optimum: Optimum, settings: Variational, rng: np.random.Generator) -> Draws:
    """Draws of the normal distribution, with full covariance, that is closest to the posterior."""
    frame, key = optimum.frame, jax.random.key(rng.integers(2**32))
    shift, axes, losses, failures = map(np.asarray, fit_guide(posterior, frame, key, settings))
    late = np.array_split(losses[len(losses) // 2 :], 2)
    if (share := 1 - np.isfinite(np.concatenate(late)).mean()) > _MOST_FAILED * settings.particles:
        distrust(f"The model could not be solved in {share:.0%} of the last steps of SVI, {_SOLVER_ADVICE}")
    else:
        before, after = (part[np.isfinite(part)] for part in late)
        noise = np.sqrt(before.var() / len(before) + after.var() / len(after))
        if before.mean() - after.mean() > max(3 * noise, 0.5):
            distrust("SVI has not converged: its fit was still improving. Raise svi.steps, or use --method nuts.")
    draws = by_laplace(Frame(frame.position(shift), frame.axes @ axes), rng)
    return draws._replace(rejected=int(failures))


@partial(jax.jit, static_argnums=3)
def fit_guide(posterior: Posterior, frame: Frame, key: Array, settings: Variational) -> tuple[Array, ...]:
    """The guide's mean and axes in the frame's coordinates, the loss at each step, and the failed solves."""
    size, failures = len(frame.origin), jax.new_ref(jnp.zeros((), int))

    def model() -> None:
        coordinates: Any = numpyro.sample("coordinates", dist.Normal(jnp.zeros(size)).to_event(1).mask(False))
        numpyro.factor("posterior", -_energy_in(posterior, frame, failures)(coordinates))

    def guide() -> None:
        shift = numpyro.param("shift", jnp.zeros(size))
        axes = numpyro.param("axes", jnp.eye(size), constraint=dist.constraints.scaled_unit_lower_cholesky)
        numpyro.sample("coordinates", dist.MultivariateNormal(shift, scale_tril=axes))  # pyright: ignore

    # Clipping lets through all but the rare draw that lands on a cliff, which would stall Adam for long.
    optimiser = optax.chain(
        optax.clip_by_global_norm(20.0 * size),
        optax.adam(optax.cosine_decay_schedule(settings.learning_rate, settings.steps), b2=0.99),
    )
    svi = SVI(model, guide, optimiser, Trace_ELBO(settings.particles, vectorize_particles=False))
    start = svi.init(key, init_params=None)
    state, losses = lax.scan(lambda state, _: svi.stable_update(state), start, length=settings.steps)
    fitted = svi.get_params(state)
    return fitted["shift"], fitted["axes"], losses, failures[...]
