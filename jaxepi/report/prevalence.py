"""The pages of `prevalence single`, `compare`, `panel` and `simulate`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxepi.core.result import Estimate, Result
from jaxepi.report.figures import COLOURS, GUIDE, MARKERS, forest, legend_above, new_figure
from jaxepi.report.page import Page, Plot, trace_plots
from jaxepi.report.wording import BARS, chains, listed, only_first

_ASSUMPTIONS = [
    "The people tested are a simple random sample of the population of interest.",
    "The test is as accurate in them as stated, or as in the controls, whose true state is known.",
]
_PANEL_ASSUMPTIONS = [
    "Components occur independently, and their tests err independently.",
    "Whether a result is missing does not depend on what it would have been.",
]
_UNITS = "Prevalence, sensitivity and specificity are fractions. Apparent prevalence is the share who tested positive."
_FORMULA = "by the formula of Rogan and Gladen (1978)"
_APPARENT = "Intervals for the share who tested positive are exact (Clopper and Pearson 1934)."
_METHODS = {
    "uncorrected": "the share who tested positive",
    "rogan-gladen": "the formula of Rogan and Gladen (1978) with resampling",
    "lang-reiczigel": "the method of Lang and Reiczigel (2014)",
    "bayes": "a hierarchical Bayesian model",
    "bayes-published": "the Bayesian model of Challen et al. (2024)",
}
_ACCURACY = ("sensitivity", "specificity")
_COMPONENTS_PER_FIGURE = 50
_MOST_PANELS_DRAWN = 8


def single_page(result: Result) -> Page:
    plots = [
        Plot(
            "prevalence",
            f"The share who tested positive, and the true prevalence. {BARS}",
            _shares(result),
        )
    ]
    if result.posterior:
        caption = "The posterior of the true prevalence. The dotted line is the share who tested positive."
        plots.append(Plot("posterior", caption, _posterior(result)))
    return Page(
        "True prevalence from one test",
        f"Prevalence was corrected for test error {_one_test_method(result.settings['method'], result)} {_APPARENT}",
        plots,
        _chains(result, ["prevalence", "sensitivity", "specificity"]),
        assumptions=[*_stated_accuracy(result), *_ASSUMPTIONS],
        units=_UNITS,
    )


def comparison_page(result: Result) -> Page:
    return Page(
        "Two groups, corrected for test error",
        f"The prevalence in both groups was estimated jointly {_one_test_method('bayes', result)} "
        "The groups share the sensitivity and specificity. Effectiveness is one minus the risk ratio. " + _APPARENT,
        [Plot("prevalence", f"Apparent and true prevalence in each group. {BARS}", _shares(result))],
        _chains(result, ["risk_difference", "prevalence[group]", "prevalence[reference]", "specificity"]),
        assumptions=[
            *_stated_accuracy(result),
            *_ASSUMPTIONS,
            "The test is equally accurate in both groups.",
            "The groups differ in nothing else that affects the risk: there is no adjustment for confounding.",
        ],
        units=_UNITS,
    )


def panel_page(result: Result) -> Page:
    table = result.tables["prevalence"]
    panels, components = (table.loc[table["kind"] == kind] for kind in ("panel", "component"))
    caption = f"Apparent and corrected prevalence of each {{}}. {BARS}"
    plots = [Plot("panels", caption.format("panel, that is of any of its components"), _shares(result, panels))]
    for number, first in enumerate(range(0, len(components), _COMPONENTS_PER_FIGURE), 1):
        figure = _shares(result, components.iloc[first : first + _COMPONENTS_PER_FIGURE])
        plots.append(Plot(f"components_{number}" if first else "components", caption.format("component"), figure))
    method = result.settings["method"]
    pooled = ["The components resemble each other enough to inform one another's rates."] * (method == "bayes")
    return Page(
        "True prevalence from a multiplex panel",
        f"Prevalence was corrected for test error {_panel_method(method, result.settings)} Independence was "
        "checked by dealing each component's positives out at random among the people with complete results. "
        + _APPARENT,
        plots,
        _chains(result, [f"prevalence[{name}]" for name in panels["label"]]),
        tables={
            "prevalence": "Prevalence, with the chance of so many positives if all were false.",
            "accuracy": "Sensitivity and specificity.",
        },
        diagnostic_tables={
            "independence": "People positive on each panel, and the number expected under independence."
        },
        assumptions=[*_ASSUMPTIONS, *_PANEL_ASSUMPTIONS, *pooled],
        units=_UNITS,
        estimates_in_tables=True,
    )


def study_page(result: Result) -> Page:
    chosen, table = result.settings["simulation"], result.tables["performance"]
    panels = list(dict.fromkeys(table["panel"]))[::-1]
    plots = [
        Plot(
            f"performance_{number}" if number > 1 else "performance",
            f"Each method on the panel '{panel}'. Bias and width are means, in percentage points. The grey "
            "band is where a true coverage of 95% would nearly always be measured with this many studies."
            + only_first(_MOST_PANELS_DRAWN, len(panels), "panels")
            * (number == _MOST_PANELS_DRAWN),
            _performance(table.loc[table["panel"] == panel], chosen["studies"]),
        )
        for number, panel in enumerate(panels[:_MOST_PANELS_DRAWN], 1)
    ]
    assumed = [
        f"The controls were simulated with a {kind} of {chosen[f'assumed_{kind}']:g}, unlike the people tested."
        for kind in _ACCURACY
        if chosen[f"assumed_{kind}"] is not None
    ]
    truth = chosen["truth"]
    varied = f", with a standard deviation of {chosen['variation']:g} among their logits" * (chosen["variation"] > 0)
    return Page(
        "Simulation study of panel prevalence",
        f"At each prevalence, {chosen['studies']:,} studies of {chosen['people']:,} people were "
        f"simulated, after Challen et al. (2024). The {result.values['components']} components had "
        f"sensitivity {truth['sensitivity']:g} and specificity {truth['specificity']:g}{varied}, and each had "
        f"{chosen['positive_controls']:,} positive and {chosen['negative_controls']:,} negative controls. "
        f"Each study was analysed by {listed([_METHODS[name] for name in dict.fromkeys(table['method'])])}. "
        "Coverage is the share of 95% intervals that held the true prevalence.",
        plots,
        tables={"performance": "Bias, width and coverage, as fractions."},
        assumptions=[_PANEL_ASSUMPTIONS[0], *assumed],
    )


def _shares(result: Result, table: pd.DataFrame | None = None) -> Figure:
    rows = (result.tables["prevalence"] if table is None else table).to_dict("records")

    def percent(name: str) -> dict[str, Estimate]:
        return {
            str(row["label"]): Estimate(*(100 * row[name + end] for end in ("", "_lower", "_upper"))) for row in rows
        }

    series = {"Apparent (tested positive)": percent("apparent"), "Corrected": percent("prevalence")}
    return forest(series, "Prevalence (% of people)", reference=0)


def _posterior(result: Result) -> Figure:
    figure, (axes,) = new_figure(height=2.8)
    axes.hist(100 * result.posterior["prevalence"].ravel(), bins=60, density=True, color=COLOURS[1], alpha=0.5)
    axes.axvline(100 * result.estimates["apparent_prevalence"].estimate, **GUIDE)
    axes.set(xlabel="True prevalence (% of people)", ylabel="Density (per\npercentage point)")
    return figure


def _chains(result: Result, names: list[str]) -> list[Plot]:
    return trace_plots({name: result.posterior[name] for name in names if name in result.posterior})


def _performance(table: pd.DataFrame, studies: int) -> Figure:
    figure, grid = new_figure(3, height=5.4)
    labels = {
        "bias": "Bias\n(percentage points)",
        "width": "Width\n(percentage points)",
        "coverage": "Coverage (%)",
    }
    for axes, (measure, label) in zip(grid, labels.items(), strict=True):
        for number, (method, rows) in enumerate(table.groupby("method", sort=False)):
            rows = rows.sort_values("prevalence")
            style = {"marker": MARKERS[number], "markersize": 4, "color": COLOURS[number], "label": method}
            axes.plot(100 * rows["prevalence"], 100 * rows[measure], **style)
        axes.set(ylabel=label)
    margin = 200 * np.sqrt(0.95 * 0.05 / studies)
    grid[0].axhline(0, **GUIDE)
    grid[2].axhspan(95 - margin, min(95 + margin, 100), color="0.9", zorder=0)
    grid[2].set_xlabel("True prevalence of any component (%)")
    legend_above(figure)
    return figure


def _stated_accuracy(result: Result) -> list[str]:
    given = result.provenance.get("arguments", {})
    stated = [f"the {name} as {given[name]}" for name in _ACCURACY if name in given]
    return [f"The analysis was given {listed(stated)}."] if stated else []


def _one_test_method(method: str, result: Result) -> str:
    chosen = result.settings
    if method == "lang-reiczigel":
        return f"{_FORMULA}, with the 95% interval of Lang and Reiczigel (2014)."
    if method == "rogan-gladen":
        return (
            f"{_FORMULA}. The 95% interval comes from {chosen['resamples']:,} resamples of the sample and of any "
            "controls, to each group of which half a right and half a wrong result were added."
        )
    uncertain = [name for name in _ACCURACY if name in result.posterior]
    exact = [name for name in _ACCURACY if name not in uncertain]
    return (
        "by a Bayesian model with a binomial likelihood for the people tested"
        + f", and for the controls that measure the {listed(uncertain)}, restricted to tests better than chance"
        * bool(uncertain)
        + f". We took the {listed(exact)} as exact" * bool(exact)
        + f". As a prior we used {_betas(chosen, uncertain)}. {_sampling(chosen)}"
    )


def _panel_method(method: str, chosen: Mapping[str, Any]) -> str:
    if method == "bayes":
        scales = listed([f"{chosen['priors'][f'{name}_spread']:g}" for name in ("prevalence", *_ACCURACY)])
        return (
            "by a hierarchical Bayesian model with binomial likelihoods for each component's results and "
            "controls. The logits of the components' prevalence, sensitivity and specificity were normal, "
            f"with half-normal priors of scale {scales} for their standard deviations. The priors of the "
            f"overall prevalence and of the typical accuracy were {_betas(chosen, _ACCURACY)}. Panels follow by the "
            f"formulas of Challen et al. (2024). {_sampling(chosen)}"
        )
    if method == "bayes-published":
        return (
            "by a Bayesian model after Challen et al. (2024), with their logit-normal priors and the count "
            f"of people positive for any component as a further likelihood. {_sampling(chosen)}"
        )
    interval = "the method of Lang and Reiczigel (2014)" if method == "lang-reiczigel" else "resampling"
    return (
        f"{_FORMULA}, with 95% intervals by {interval}. Each panel's sensitivity and "
        f"specificity were derived from {chosen['resamples']:,} resamples of its components, after Challen "
        "et al. (2024)."
    )


def _betas(chosen: Mapping[str, Any], accuracy: Sequence[str]) -> str:
    priors = {name: chosen["priors"][name] for name in ("prevalence", *accuracy)}
    return listed([f"Beta({p['alpha']:g}, {p['beta']:g}) for the {name}" for name, p in priors.items()])


def _sampling(chosen: Mapping[str, Any]) -> str:
    return (
        "Estimates are posterior medians with central 95% intervals, by Metropolis-within-Gibbs sampling in "
        f"{chains(chosen['sampling'])}."
    )


PAGES = {
    "prevalence single": single_page,
    "prevalence compare": comparison_page,
    "prevalence panel": panel_page,
    "prevalence simulate": study_page,
}
