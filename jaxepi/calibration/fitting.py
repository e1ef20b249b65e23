"""`calibrate`: from a model file and case data to a result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, get_args

import jax
import numpy as np
import pandas as pd

from jaxepi.calibration import diagnostics, prediction
from jaxepi.calibration.optimum import Optimum, find_optimum
from jaxepi.calibration.posterior import Draws, Posterior
from jaxepi.calibration.sampling import by_laplace, by_nuts, by_svi
from jaxepi.calibration.study import Study, read_study
from jaxepi.calibration.unknowns import PRIOR_SHARES, Entry, Unknowns, build_unknowns
from jaxepi.compartments.quantities import Formula
from jaxepi.core.errors import InputError, expected_names
from jaxepi.core.mcmc import check_convergence, evenly, summarise
from jaxepi.core.result import NORMAL_QUANTILE, Estimate, Result, format_number
from jaxepi.core.run import analysis, distrust, warn
from jaxepi.models.loading import ModelSource
from jaxepi.tables import TableSource

Method = Literal["nuts", "map", "svi"]

_METHODS = {"nuts": "NUTS", "map": "the posterior mode with Laplace intervals", "svi": "variational inference"}
_MOST_UNSOLVED = 0.01
_ROUNDING = 1e-10
_FARTHEST_START = 30  # In widths of the priors. The search would not come back from further out.
_FEW_REJECTED = 10  # The first long steps of a warm-up meet about this many, which are only counted.


@analysis("calibrate")
def calibrate(
    model: ModelSource,
    data: TableSource,
    *,
    method: Method = "nuts",
    settings: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    seed: int = 0,
    device: str | None = None,
) -> Result:
    """Estimate a model's parameters and initial values from one or more observed series.

    Args:
        model: A model file with `[priors]` and `[[observations]]`, or its content. A `Model` or a ready
            model's name takes those sections from `settings`.
        data: A table with the columns that the observations name.
        method: "map" finds the posterior mode from many starts, and adds Laplace intervals. "nuts" samples
            the posterior from there, and "svi" fits a normal distribution to it.
    """
    if method not in get_args(Method):
        raise InputError(f"There is no method '{method}'. {expected_names(method, get_args(Method))}")
    study = read_study(model, data, settings, columns)
    file, rng = study.setup.file, np.random.default_rng(seed)
    for section, user in (("sampling", "nuts"), ("svi", "svi")):
        if section in file.model_fields_set and method != user:
            warn(f"The settings under [{section}] are for --method {user}, and were not used.")
    outlook = prediction.plan_outlook(study)
    unknowns, from_priors = build_unknowns(study.entries)
    posterior = jax.device_put(Posterior(study.likelihood, unknowns))
    result = Result("", settings=study.setup.settings() | {"method": method})

    candidates = _candidates(study, unknowns, from_priors, rng)
    if (optimum := find_optimum(posterior, candidates, file.search)) is None:
        return _unsolved(result, posterior, candidates)
    if method == "nuts":
        draws = by_nuts(posterior, optimum, file.sampling, rng)
    else:
        draws = by_svi(posterior, optimum, file.svi, rng) if method == "svi" else by_laplace(optimum.frame, rng)

    _add_estimates(result, study, posterior, optimum, draws)
    _add_parameter_tables(result, study, unknowns, optimum, draws, from_priors)
    result.values |= {
        "observations": sum(len(each.observed().rows) for each in study.series),
        "starts": file.search.starts,
        "starts_at_optimum": diagnostics.check_search(optimum, method),
        "log_posterior": float(optimum.log_densities[0]),
        "rejected_solves": optimum.rejected + draws.rejected,
    }
    if draws.diverging is not None:
        check_convergence(result.estimates, draws.diverging)
        result.values["divergences"] = int(draws.diverging.sum())
    _add_predictions(result, study, outlook, posterior, draws, rng)
    if (rejected := result.values["rejected_solves"]) > _FEW_REJECTED:
        warn(f"The model could not be solved at {rejected:,} of the points tried, which were rejected.")
    result.summary = _summary(result, study, len(unknowns.labels))
    return result


def _entries(study: Study) -> dict[str, Entry]:
    listed = ([each] if isinstance(each, Entry) else each for each in study.entries.values())
    return {entry.label: entry for each in listed for entry in each}


def _candidates(study: Study, unknowns: Unknowns, from_priors: np.ndarray, rng: np.random.Generator) -> Any:
    """Positions by start and candidate. The first is the model's own values, where the priors allow them."""
    model, search = study.likelihood.model, study.setup.file.search
    picks = rng.integers(len(from_priors), size=(search.starts, search.candidates, from_priors.shape[1]))
    # The far tail of a vague prior is flat, so a search gets nowhere from it.
    candidates = np.clip(from_priors[picks, np.arange(from_priors.shape[1])], -3, 3)
    own = np.full(len(unknowns.labels) + len(unknowns.fixed), np.nan)
    for name, slot in unknowns.slots:
        value = model.parameters.get(name, model.initial.get(name))
        if value is not None and not isinstance(value, Formula) and np.shape(value) in ((), np.shape(slot)):
            own[np.array(slot)] = value
    position = unknowns.position(own[: len(unknowns.labels)])
    candidates[0, 0] = np.where(np.abs(position) < _FARTHEST_START, position, 0)
    return candidates


def _unsolved(result: Result, posterior: Posterior, candidates: np.ndarray) -> Result:
    failure = posterior.likelihood.evaluate(posterior.unknowns.values(candidates[0, 0])).solution.failure
    count = candidates[..., 0].size
    distrust(
        f"The search could not start from any of {count:,} points drawn from the priors. "
        + (failure or "The likelihood is not finite: check the expressions under [[observations]].")
    )
    return replace(result, summary="The model could not be fitted.", values={"rejected_solves": count})


def _numbers(unknowns: Unknowns, positions: np.ndarray) -> dict[str, np.ndarray]:
    numbers = jax.tree.map(np.asarray, unknowns).numbers(positions, np)[0]
    return dict(zip(unknowns.labels, np.moveaxis(numbers, -1, 0), strict=True))


def _constant(draws: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Those quantities that the unknowns leave as they are, but for rounding. They have no interval."""
    return {name: float(x[0]) for name, x in draws.items() if np.ptp(x) <= _ROUNDING * np.abs(x).max()}


def _add_estimates(result: Result, study: Study, posterior: Posterior, optimum: Optimum, draws: Draws) -> None:
    centre, shape = (draws.normal or optimum.frame).origin, draws.positions.shape
    positions = np.vstack([centre, draws.positions.reshape(-1, shape[-1])])
    derived = prediction.derived_draws(posterior, study.setup.file, positions)
    result.values |= _constant(derived)
    derived = {name: values for name, values in derived.items() if name not in result.values}
    result.posterior = _numbers(posterior.unknowns, draws.positions)
    result.posterior |= {name: values[1:].reshape(shape[:2]) for name, values in derived.items()}
    if draws.normal is None:
        result.estimates = summarise(result.posterior)
        return
    result.estimates = {name: Estimate.from_draws(values) for name, values in result.posterior.items()}
    # The quantiles of a normal distribution need no draws.
    reach = NORMAL_QUANTILE * np.linalg.norm(draws.normal.axes, axis=1)
    for name, exact in _numbers(posterior.unknowns, centre + np.outer([0, -1, 1], reach)).items():
        result.estimates[name] = Estimate(*exact.tolist(), se=result.estimates[name].se)
    for name, values in derived.items():
        result.estimates[name] = replace(result.estimates[name], estimate=float(values[0]))


def _add_parameter_tables(
    result: Result, study: Study, unknowns: Unknowns, optimum: Optimum, draws: Draws, from_priors: np.ndarray
) -> None:
    labels, entries = unknowns.labels, _entries(study)
    covariance = (
        np.atleast_2d(np.cov(draws.positions.reshape(-1, len(labels)), rowvar=False))
        if draws.normal is None
        else draws.normal.axes @ draws.normal.axes.T
    )
    shares = diagnostics.prior_shares(covariance, from_priors, optimum.frame.origin)
    noise = [each.observation.spread for each in study.series]
    diagnostics.check_identifiable(labels, shares, covariance, exempt=noise)
    result.tables["parameters"] = pd.DataFrame(
        {
            "parameter": labels,
            "prior": [str(entries[label].prior) for label in labels],
            "prior_share": shares,
            "identifiable": shares <= diagnostics.LARGEST_PRIOR_SHARE,
        }
    )
    quantiles = _numbers(unknowns, from_priors)
    result.tables["priors"] = pd.DataFrame(
        {
            "parameter": np.repeat(labels, len(PRIOR_SHARES)),
            "quantile": np.tile(PRIOR_SHARES, len(labels)),
            "value": np.concatenate(list(quantiles.values())),
        }
    )
    ends = {"rank": np.arange(len(optimum.ends)) + 1, "log_posterior": optimum.log_densities}
    result.tables["starts"] = pd.DataFrame(ends | _numbers(unknowns, optimum.ends))


def _add_predictions(
    result: Result,
    study: Study,
    outlook: prediction.Outlook,
    posterior: Posterior,
    draws: Draws,
    rng: np.random.Generator,
) -> None:
    file, (chains, length, size) = study.setup.file, draws.positions.shape
    positions = draws.positions[:, evenly(length, min(length, max(file.predictions // chains, 10)))].reshape(-1, size)
    predicted, scenarios = prediction.run_outlook(outlook, posterior, positions)
    if draws.normal is not None:
        result.values["pareto_k"] = diagnostics.check_normal(draws.normal, positions, predicted.log_density)
    usable = np.all([np.isfinite(predicted.log_density), *(np.isfinite(x[:, -1]) for x in scenarios.values())], 0)
    result.values["rejected_solves"] += int((~usable).sum())
    if 1 - usable.mean() > _MOST_UNSOLVED:
        distrust(
            f"For {1 - usable.mean():.0%} of the draws the model or a scenario could not be solved, so the "
            "bands and scenarios leave them out. Check that no value can leave its range, raise "
            "solver.max_steps, or use --method nuts."
        )
    usable = np.tile(usable.reshape(chains, -1).all(axis=0), chains)  # Chains stay equally long.
    if usable.sum() < 4 * chains:
        return
    predicted, scenarios = jax.tree.map(lambda x: x[usable], (predicted, scenarios))
    result.tables["fit"] = prediction.fit_table(study, outlook, predicted, rng)
    result.tables["series"] = diagnostics.check_fit(result.tables["fit"])
    result.values["days"] = study.end
    if not outlook.cases:
        return
    curves = {prediction.BASELINE: predicted.cases} | {name: scenarios[name] for name in outlook.scenarios}
    result.tables["cases"] = prediction.curves_table(file, outlook.days, curves)
    baseline = predicted.cases[:, -1]
    totals = {"total_cases": baseline}
    for name in outlook.scenarios:
        # Each draw is compared with itself, so what is uncertain in both runs cancels.
        averted = baseline - scenarios[name][:, -1]
        totals[f"total_cases[{name}]"] = scenarios[name][:, -1]
        totals[f"cases_averted[{name}]"] = averted
        totals[f"share_averted[{name}]"] = averted / np.maximum(baseline, 1e-300)
    result.values |= _constant(totals)
    totals = {name: values for name, values in totals.items() if name not in result.values}
    if draws.normal is None and totals:
        result.estimates |= summarise({name: values.reshape(chains, -1) for name, values in totals.items()})
    else:
        result.estimates |= {name: Estimate.from_draws(values) for name, values in totals.items()}


def _summary(result: Result, study: Study, unknowns: int) -> str:
    sentences = [
        f"Fitted {unknowns} parameter{'s' * (unknowns > 1)} to {result.values['observations']:,} observations, "
        f"by {_METHODS[result.settings['method']]}."
    ]
    if "R0" in result.estimates:
        sentences.append(f"R0 is {result.estimates['R0']:.2f}.")
    for name in study.setup.file.scenarios:
        if averted := result.estimates.get(f"cases_averted[{name}]"):
            added = Estimate(-averted.estimate, -averted.upper, -averted.lower)
            change = f"averts {averted:}" if averted.estimate >= 0 else f"adds {added:}"
            sentences.append(f"By day {format_number(study.end)}, '{name}' {change} cases, reported or not.")
        elif (count := result.values.get(f"cases_averted[{name}]")) is not None:
            change = f"{'averts' if count >= 0 else 'adds'} {format_number(abs(count))}"
            sentences.append(f"By day {format_number(study.end)}, '{name}' {change} cases, whatever the estimates.")
    return " ".join(sentences)
