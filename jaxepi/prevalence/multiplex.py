"""Multiplex panels: the prevalence of each component and of each panel."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError
from jaxepi.core.result import Estimate, Result
from jaxepi.core.run import analysis, warn
from jaxepi.core.settings import SettingsSource, load_settings
from jaxepi.prevalence import bayes, classical
from jaxepi.prevalence.accuracy import Accuracy
from jaxepi.prevalence.checks import ALARM, false_positive_p_value, independence, panel_contradictions
from jaxepi.prevalence.data import PanelData
from jaxepi.prevalence.formulas import panel_prevalence, panel_sensitivity, panel_specificity
from jaxepi.prevalence.outputs import METHOD_NAMES, columns_of, in_percent, prevalence_row, whole
from jaxepi.prevalence.reading import read_panel_data
from jaxepi.prevalence.settings import PanelMethod, PanelSettings, refuse_unused
from jaxepi.prevalence.target import PREVALENCE, RATE_NAMES, SENSITIVITY, SPECIFICITY, Counts
from jaxepi.tables import TableSource


class Fit(NamedTuple):
    """`estimates` are named as in the result; `accuracy` is the components' sensitivity and specificity."""

    estimates: dict[str, Estimate]
    accuracy: dict[str, Estimate]
    posterior: dict[str, np.ndarray]


@analysis("prevalence panel")
def panel(
    data: TableSource,
    model: SettingsSource = None,
    *,
    controls: TableSource,
    panels: TableSource | None = None,
    method: PanelMethod | None = None,
    settings: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    seed: int = 0,
    device: str | None = None,
) -> Result:
    """Estimate the true prevalence of each component of a multiplex test, and of each panel of them.

    Args:
        data: A column for each component and a row for each person; or `person`, `component`, `result`.
        model: A TOML model file, or its content.
        controls: `component`, `true_positives`, `positive_controls`, `true_negatives`, `negative_controls`.
            A row may name a panel, and columns `sensitivity` and `specificity` may replace the counts.
        panels: `panel` and `component`, a row for each member. By default all components make one panel.
        method: "bayes" (the default), "bayes-published", "rogan-gladen" or "lang-reiczigel".

    Returns:
        The estimates `prevalence` (of any component), `prevalence[NAME]` for each panel and component, and
        `sensitivity[NAME]` and `specificity[NAME]` for each panel.
    """
    chosen = load_settings(PanelSettings, model, settings, {"method": method})
    refuse_unused(chosen, [chosen.method])
    return _analyse(read_panel_data(data, controls, panels, columns, chosen.table), chosen, seed)


def _analyse(data: PanelData, chosen: PanelSettings, seed: int) -> Result:
    for message in panel_contradictions(data):
        warn(message)
    fit = (_fit_bayes if chosen.method.startswith("bayes") else _fit_classically)(data, chosen, seed)
    widest = data.panels[data.widest]
    estimates = {"prevalence": fit.estimates[f"prevalence[{widest}]"], **fit.estimates}
    positivity = data.positivity(data.widest)
    summary = (
        f"The true prevalence of any of the {len(data.components)} components is "
        f"{in_percent(estimates['prevalence'])}, corrected for test error by {METHOD_NAMES[chosen.method]}; "
        f"{positivity.successes / positivity.total:.1%} of people tested positive for any."
    )
    tables = {
        "prevalence": _prevalence_table(data, fit.estimates),
        "accuracy": _accuracy_table(data, fit.estimates | fit.accuracy),
        "independence": _check_independence(data, seed),
    }
    values = {
        "tested": whole(data.sample.total.max()),
        "components": len(data.components),
        "panels": len(data.panels),
    }
    return Result(summary, estimates, values, tables, fit.posterior, chosen.model_dump(mode="json"))


def _fit_bayes(data: PanelData, chosen: PanelSettings, seed: int) -> Fit:
    pooled = chosen.method == "bayes"
    target = bayes.pooled_target(data, chosen.priors) if pooled else bayes.published_target(data)
    rates, posterior, estimates = bayes.draw_posterior(target, chosen.sampling, seed, partial(_reported, data))
    for name, members in zip(data.panels, data.members, strict=True):
        modelled = estimates[f"prevalence[{name}]"]
        shown = estimates[f"prevalence[{name}]"] = bayes.within_reach(modelled, data.sample.total[members].max())
        if shown.lower < modelled.lower:
            warn(f"The lower limit for the panel '{name}' was cut to the most that this many people can show.")
    accuracy = {
        f"{RATE_NAMES[which]}[{name}]": rates[:, :, which, place]
        for which in (SENSITIVITY, SPECIFICITY)
        for place, name in enumerate(data.components)
    }
    summaries = {name: Estimate.from_draws(draws) for name, draws in accuracy.items()}
    return Fit(estimates, summaries, posterior | accuracy)


def _reported(data: PanelData, rates: np.ndarray) -> dict[str, np.ndarray]:
    """The draws behind the result's estimates."""
    prevalence, accuracy = {}, {}
    for name, members in zip(data.panels, data.members, strict=True):
        p, se, sp = np.moveaxis(rates[..., members], 2, 0)
        prevalence[f"prevalence[{name}]"] = _without_rounding_error(panel_prevalence(p))
        accuracy[f"sensitivity[{name}]"] = _without_rounding_error(panel_sensitivity(p, se, sp))
        accuracy[f"specificity[{name}]"] = panel_specificity(sp)
    for place, name in enumerate(data.components):
        prevalence[f"prevalence[{name}]"] = rates[:, :, PREVALENCE, place]
    return prevalence | accuracy


def _without_rounding_error(draws: np.ndarray) -> np.ndarray:
    """Noise in the last digits of a constant would look like a stuck chain, or like a share above 1."""
    constant = np.ptp(draws) < 1e-10 * draws.max()
    return np.minimum(np.full_like(draws, np.median(draws)) if constant else draws, 1)


def _fit_classically(data: PanelData, chosen: PanelSettings, seed: int) -> Fit:
    rng, resampling = np.random.default_rng(seed), chosen.method == "rogan-gladen"
    prevalence, sensitivity, specificity, accuracy = {}, {}, {}, {}
    for place, name in enumerate(data.panels):
        resampled = classical.resample_panel(data, place, rng, chosen.resamples)
        prevalence[name] = resampled.rogan_gladen(rng) if resampling else resampled.lang_reiczigel()
        point = resampled.point
        sensitivity[name] = replace(Estimate.from_draws(resampled.sensitivity), estimate=point.sensitivity)
        specificity[name] = replace(Estimate.from_draws(resampled.specificity), estimate=point.specificity)
    filled = data.filled_accuracy()
    for place, name in enumerate(data.components):
        sample, (se, sp) = data.sample.at(place), (part.at(place) for part in filled)
        prevalence[name] = (
            classical.resampled(sample, se, sp, rng, chosen.resamples)
            if resampling
            else classical.lang_reiczigel(sample, se, sp)
        )
        accuracy |= {f"sensitivity[{name}]": _from_controls(se), f"specificity[{name}]": _from_controls(sp)}
    for name, estimate in prevalence.items():
        if np.isnan(estimate.estimate):
            raise InputError(
                f"The test for '{name}' is no better than chance: its sensitivity and specificity, as "
                "inferred from the controls, add up to 1 or less. Check the controls, or use the method "
                "bayes."
            )
    by_kind = zip(RATE_NAMES, (prevalence, sensitivity, specificity), strict=True)
    return Fit({f"{kind}[{name}]": e for kind, named in by_kind for name, e in named.items()}, accuracy, {})


def _from_controls(accuracy: Accuracy) -> Estimate:
    if accuracy.is_exact:
        return Estimate(*[float(accuracy.exact)] * 3)
    return classical.observed_share(Counts(accuracy.right, accuracy.wrong))


def _prevalence_table(data: PanelData, estimates: dict[str, Estimate]) -> pd.DataFrame:
    specificity = data.filled_accuracy()[1]
    subjects = [
        (name, "panel", data.positivity(place), _panel_specificity(data, place, specificity))
        for place, name in enumerate(data.panels)
    ]
    subjects += [
        (name, "component", data.sample.at(place), specificity.at(place)) for place, name in enumerate(data.components)
    ]
    return pd.DataFrame(
        prevalence_row(name, kind, sample, estimates[f"prevalence[{name}]"], false_positive_p_value(sample, controls))
        for name, kind, sample, controls in subjects
    )


def _panel_specificity(data: PanelData, place: int, filled: Accuracy) -> Accuracy:
    """A panel's own negative controls if it has any, and otherwise its members'."""
    own = data.panel_accuracy[1].at(place)
    return own if own.is_known else filled.at(data.members[place])


def _accuracy_table(data: PanelData, estimates: dict[str, Estimate]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "label": name,
            "kind": kind,
            **columns_of("sensitivity", estimates[f"sensitivity[{name}]"]),
            **columns_of("specificity", estimates[f"specificity[{name}]"]),
        }
        for kind, names in (("panel", data.panels), ("component", data.components))
        for name in names
    )


def _check_independence(data: PanelData, seed: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(seed), []
    for place, name in enumerate(data.panels):
        expected, p_value = independence(data, place, rng)
        observed = whole(data.panel_sample.successes[place])
        rows.append({"panel": name, "positives": observed, "expected": expected, "p_value": p_value})
        if p_value <= ALARM / len(data.panels):
            how, bias = ("more", "too high") if observed < expected else ("less", "too low")
            warn(
                f"The components of the panel '{name}' are not independent: they are positive together "
                f"{how} often than by chance, so {observed:,} people are positive for any, where "
                f"{expected:,.0f} were expected (p = {p_value:.2g}). A Bayesian estimate for the panel may "
                f"be {bias}; compare it with the method rogan-gladen, which starts from the panel's own "
                "count."
            )
    return pd.DataFrame(rows)
