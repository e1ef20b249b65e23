"""The settings of the prevalence analyses."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from jaxepi.core.errors import InputError
from jaxepi.core.mcmc import Sampling
from jaxepi.core.priors import Prior
from jaxepi.core.settings import Settings, TableSettings

SingleMethod = Literal["bayes", "rogan-gladen", "lang-reiczigel"]
PanelMethod = Literal["bayes", "bayes-published", "rogan-gladen", "lang-reiczigel"]

# A smaller shape puts a noticeable part of a beta distribution closer to 1 than a float64 can hold.
_SMALLEST_SHAPE = 0.25


def _as_beta(prior: Prior) -> Prior:
    if prior == Prior(distribution="uniform", low=0, high=1):
        return _UNIFORM
    if prior.distribution != "beta" or min(prior.alpha or 0, prior.beta or 0) < _SMALLEST_SHAPE:
        raise ValueError(
            'give a beta prior, such as { distribution = "beta", alpha = 1, beta = 9 }, with alpha and beta '
            f"of at least {_SMALLEST_SHAPE}"
        )
    return prior


_UNIFORM = Prior(distribution="beta", alpha=1, beta=1)
BetaPrior = Annotated[Prior, AfterValidator(_as_beta)]


class Priors(Settings):
    """Beta priors. For a panel, they are of the prevalence of any component and of a typical accuracy."""

    prevalence: BetaPrior = _UNIFORM
    sensitivity: BetaPrior = _UNIFORM
    specificity: BetaPrior = _UNIFORM


class PanelPriors(Priors):
    """Also the scales of the half-normal priors of the standard deviations among the components' logits."""

    prevalence_spread: float = Field(default=2.0, ge=0.01, le=10)
    sensitivity_spread: float = Field(default=1.0, ge=0.01, le=10)
    specificity_spread: float = Field(default=1.0, ge=0.01, le=10)


class SweepSampling(Sampling):
    """`sweeps` of the sampler make one draw. Unless it is given, it grows until the chains converge."""

    chains: int = Field(default=8, ge=1, le=256)
    warmup: int = Field(default=100, ge=20, le=1_000_000)
    draws: int = Field(default=1000, ge=10, le=1_000_000)
    sweeps: int | None = Field(default=None, ge=1, le=10_000)


class SingleSampling(SweepSampling):
    """One test is cheap, so it gets more draws, which steady the limits of its interval."""

    draws: int = Field(default=4000, ge=10, le=1_000_000)


class ComparisonSettings(Settings):
    priors: Priors = Priors()
    sampling: SingleSampling = SingleSampling()


class SingleSettings(ComparisonSettings):
    method: SingleMethod = "bayes"
    resamples: int = Field(default=100_000, ge=100, le=10_000_000)


class PanelSettings(Settings):
    method: PanelMethod = "bayes"
    resamples: int = Field(default=10_000, ge=100, le=100_000)
    priors: PanelPriors = PanelPriors()
    sampling: SweepSampling = SweepSampling()
    table: TableSettings = TableSettings()


def refuse_unused(chosen: Settings, methods: Sequence[str]) -> None:
    """Refuse a change to a setting that all these methods would ignore."""
    # On one test, the method of Lang and Reiczigel resamples nothing.
    resampling = {"rogan-gladen"} if isinstance(chosen, SingleSettings) else {"rogan-gladen", "lang-reiczigel"}
    users = {"priors": {"bayes"}, "sampling": {"bayes", "bayes-published"}, "resamples": resampling}
    for name, used_by in users.items():
        if used_by.isdisjoint(methods) and getattr(chosen, name) != type(chosen).model_fields[name].default:
            raise InputError(
                f"The method {' or '.join(methods)} does not use the setting '{name}'. Remove it, or change the method."
            )
