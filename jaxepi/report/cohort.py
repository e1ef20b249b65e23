"""The pages of `cohort fit`, `sensitivity` and `simulate`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.core.delays import DelaySettings
from jaxepi.core.result import Estimate, Result
from jaxepi.report import figures
from jaxepi.report.figures import COLOURS, GUIDE, forest, intervals, legend_above, new_figure, panels, traces
from jaxepi.report.page import Page, Plot
from jaxepi.report.wording import BARS, chains, distribution, listed, only_first

_EFFECTIVENESS = {
    "ve_susceptibility": "Susceptibility",
    "ve_infectiousness": "Infectiousness",
    "ve_transmission": "Transmission",
}
_BY_EXPOSURE = {
    "ve_susceptibility_unexposed": "Susceptibility, no case at home",
    "ve_susceptibility": "Susceptibility, unvaccinated case",
    "ve_susceptibility_vaccinated_case": "Susceptibility, vaccinated case",
    "ve_infectiousness": "Infectiousness, unvaccinated contact",
    "ve_infectiousness_vaccinated_contact": "Infectiousness, vaccinated contact",
    "ve_transmission": "Transmission, both vaccinated",
}
# A panel's title, and the factor from the estimate to its unit.
_PANELS = {name: (f"Effectiveness against\n{label.lower()} (%)", 100) for name, label in _EFFECTIVENESS.items()} | {
    "household_probability": ("Risk from a housemate\n(% per day)", 100),
    "household_hazard_ratio": ("Hazard ratio with\na case at home", 1),
}
_UNITS = "Names that start with ve are vaccine effectiveness, as a fraction. Probabilities are per day."
_LOWEST_SHOWN = -100
_MOST_DRAWS_SHOWN = 50


def fit_page(result: Result) -> Page:
    settings, plots = result.settings, []
    names = _BY_EXPOSURE if settings["regression"] == "hazard" else _EFFECTIVENESS
    doses = {"Full course": ""} | {f"Dose {dose}": f"_dose{dose}" for dose in (1, 2, 3)}
    if figure := _effectiveness(result, names, doses):
        plots.append(Plot("effectiveness", f"Vaccine effectiveness. {_bars(figure)}", figure))
    bands = [name.partition("[age=")[2][:-1] for name in result.estimates if name.startswith("ve_")]
    ages = {f"Age {band}": f"[age={band}]" for band in bands if band}
    if len(ages) > 1 and (figure := _effectiveness(result, _EFFECTIVENESS, ages)):
        plots.append(Plot("by_age", f"The full course's effectiveness, by the contact's age. {_bars(figure)}", figure))

    drawn = "" if settings["timeline"] == "known" else ", in one draw of the timelines"
    diagnostics = [Plot("daily", f"Infections by day, beside the fit{drawn}.", _daily(result.tables["daily"]))]
    if (draws := result.tables.get("draws")) is not None and len(draws):
        figure = _draws(draws, result.estimates)
        caption = f"Estimates from single draws of the timelines, and pooled (the square). {_bars(figure)}"
        plots.append(Plot("draws", caption, figure))
        if settings["timeline"] == "fitted":
            paths = {
                str(name): rows.pivot(index="chain", columns="draw", values="estimate").to_numpy()
                for name, rows in draws.groupby("measure", sort=False)
            }
            caption = "Each chain's estimate in each round. The chains should overlap, and not drift."
            diagnostics.append(Plot("chains", caption, traces(paths, "Round after warm-up")))
    return Page(
        "Vaccine effectiveness from a registry",
        _methods(settings),
        plots,
        diagnostics,
        tables={
            "exposure": f"Person-days and infections by vaccination and exposure at home{drawn}.",
            "coefficients": "The regression's coefficients; empty where the data give no finite estimate.",
        },
        diagnostic_tables={
            "convergence": "The share of each variance that is due to the timelines, and the Monte Carlo error, "
            "in standard errors. That error is what is checked: ESS and R-hat concern the timelines' share alone."
        },
        assumptions=_assumptions(settings),
        units=_UNITS,
    )


def sensitivity_page(result: Result) -> Page:
    table, plots = result.tables["scenarios"], []
    measures = {
        title: dict(zip(rows["scenario"], _scaled(rows, factor), strict=True))
        for name, (title, factor) in _PANELS.items()
        if len(rows := table.loc[table["parameter"] == name])
    }
    if measures:
        figure = figures.scenarios(measures)
        for axes, estimates in zip(figure.axes, measures.values(), strict=True):
            _cut_long_tails(axes, estimates.values())
        shown = only_first(figures.MOST_SCENARIOS, table["scenario"].nunique(), "scenarios")
        caption = f"The baseline (the square) and the other scenarios. {_bars(figure)}{shown}"
        plots.append(Plot("scenarios", caption, figure))
    return Page(
        "Sensitivity of vaccine effectiveness",
        f"{_methods(result.settings)} That is the baseline, whose assumptions are listed. The fit was repeated under "
        "each other scenario, with the same seed.",
        plots,
        assumptions=_assumptions(result.settings),
        units=_UNITS,
    )


def simulation_page(result: Result) -> Page:
    daily, settings = result.tables["daily"], result.settings
    start, truth = settings["simulation"]["start"], settings["simulation"]["truth"]
    figure, (tests, vaccinated) = new_figure(2, height=4.4)
    tests.plot(np.asarray(daily["positive_tests"]))
    tests.set(ylabel="Positive tests per day", ylim=(0, None))
    vaccinated.plot(100 * np.asarray(daily["vaccinated"]), color=COLOURS[2])
    vaccinated.set(ylabel="Fully vaccinated (%)", xlabel=f"Days since {start}", ylim=(0, 100))
    return Page(
        "A simulated registry",
        "The chain-binomial model of Prunas et al. (2021) was simulated day by day, with a daily probability "
        f"of infection of {truth['community_probability']:g} from the community and "
        f"{truth['household_probability']:g} from each infectious housemate, for an unvaccinated person "
        f"in the first age band. {_delays(settings)}",
        [Plot("registry", "The epidemic and the vaccination campaign.", figure)],
        assumptions=["Every infection is tested, unless the test would fall after the window's last day."],
        units=f"{_UNITS} The effectiveness is the true one.",
    )


def _effectiveness(result: Result, names: Mapping[str, str], suffixes: Mapping[str, str]) -> Figure | None:
    """A row for each name, and a series for each suffix of the names that has estimates."""
    series: dict[str, dict[str, Estimate]] = {}
    for title, suffix in suffixes.items():
        for name, label in names.items():
            if found := result.estimates.get(name + suffix):
                percent = Estimate(100 * found.estimate, 100 * found.lower, 100 * found.upper)
                series.setdefault(title, {})[label] = percent
    if not series:
        return None
    figure = forest(series, "Vaccine effectiveness (%)", reference=0)
    _cut_long_tails(figure.axes[0], [found for estimates in series.values() for found in estimates.values()])
    figure.axes[0].set_xlim(right=100)
    return figure


def _scaled(rows: pd.DataFrame, factor: float) -> list[Estimate]:
    return [Estimate(*row) for row in factor * rows[["estimate", "lower", "upper"]].to_numpy(float)]


def _cut_long_tails(axes: Axes, estimates: Iterable[Estimate]) -> None:
    """An interval of effectiveness can reach far below zero, which would squeeze all the others."""
    lowest = min(found.estimate for found in estimates)
    axes.set_xlim(left=max(axes.get_xlim()[0], min(_LOWEST_SHOWN, lowest - 10)))


def _bars(figure: Figure) -> str:
    cut = any(axes.dataLim.x0 < axes.get_xlim()[0] for axes in figure.axes)
    return BARS + " Those that reach the left edge are cut off there." * cut


def _draws(draws: pd.DataFrame, estimates: Mapping[str, Estimate]) -> Figure:
    names = [name for name in _PANELS if name in set(draws["measure"])]
    figure, grid = panels(len(names), 2, 2.6)
    for axes, name in zip(grid, names, strict=True):
        title, factor = _PANELS[name]
        singles = _scaled(draws.loc[draws["measure"] == name], factor)
        (pooled,) = _scaled(pd.DataFrame([vars(estimates[name])]), factor)
        last = len(singles)
        shown, above = range(0, last, -(-last // _MOST_DRAWS_SHOWN)), 1 - max(1, 0.1 * last)
        size = 4 if last < 30 else 1.5
        intervals(axes, [row + 1 for row in shown], [singles[row] for row in shown], COLOURS[0], markersize=size)
        intervals(axes, [above], [pooled], COLOURS[1], marker="s")
        axes.axvline(pooled.estimate, **GUIDE)
        _cut_long_tails(axes, [*singles, pooled])
        axes.set_yticks([above, 1, last], ["Pooled", "Draw 1", str(last)])
        axes.set_xlabel(title)
        axes.locator_params("x", nbins=4)
        axes.invert_yaxis()
    return figure


def _daily(daily: pd.DataFrame) -> Figure:
    figure, (axes,) = new_figure(height=2.6)
    axes.plot(daily["day"] - daily["day"].iloc[0], daily["infections"], ".", markersize=4, label="Counted")
    axes.plot(daily["day"] - daily["day"].iloc[0], daily["expected"], label="Expected")
    axes.set(xlabel=f"Days since {daily['date'].iloc[0]}", ylabel="Infections per day", ylim=(0, None))
    legend_above(figure)
    return figure


def _delays(settings: Mapping[str, Any]) -> str:
    delays = (DelaySettings(**settings["delays"][name]) for name in ("latent", "infectious", "test"))
    latent, infectious, test = map(distribution, delays)
    return (
        f"The latent period was {latent}, the infectious period {infectious}, and the delay from the start "
        f"of infectiousness to the test {test}, each rounded to whole days."
    )


def _methods(settings: Mapping[str, Any]) -> str:
    terms = listed(["vaccination", *["age band"] * bool(settings["age_bands"]), *settings["covariates"]["terms"]])
    if settings["regression"] == "transmission":
        model = (
            "The chain-binomial transmission regression of Prunas et al. (2021) was fitted by maximum "
            "likelihood. The daily probabilities of infection from the community and from each infectious "
            f"housemate were logistic in the contact's {terms}, and in the community's daily cases or the "
            "housemate's vaccination. Effectiveness is one minus a ratio of household probabilities, "
            "averaged over the registry's population."
        )
    else:
        joint = ", with terms for several kinds of case at once" if settings["hazard"]["joint_exposure"] else ""
        model = (
            "The complementary log-log hazard regression of Prunas et al. (2021) was fitted by maximum "
            f"likelihood, on a cubic spline in time, the contact's {terms}, and exposure to infectious "
            f"housemates by their vaccination, which interacted with the contact's{joint}. Effectiveness is one "
            "minus a hazard ratio."
        )
    pooled = "Fits were pooled by their mean, with the mean variance plus the variance between them."
    timelines = {
        "known": "Days of infection and infectiousness were taken from the data.",
        "imputed": f"Days of infection and infectiousness were drawn {settings['imputations']} times from "
        f"the delay distributions. {_delays(settings)} {pooled}",
        "fitted": "Days of infection and infectiousness were drawn by Metropolis steps given the rest of the "
        "household, in turn with the transmission regression's coefficients, which were drawn from their "
        f"normal approximation ({chains(settings['sampling'], 'rounds')}). {_delays(settings)} {pooled}",
    }
    scale = "The 95% intervals were formed on the log or logit scale."
    return " ".join([model, *_selection(settings), timelines[settings["timeline"]], scale])


def _selection(settings: Mapping[str, Any]) -> Iterator[str]:
    """How the registry was changed before the fit."""
    if settings["smallest_household"] > 1:
        yield f"Households of fewer than {settings['smallest_household']} people were left out."
    if settings["largest_household"]:
        yield f"Households of more than {settings['largest_household']} people were left out."
    if (share := settings["case_free_share"]) == 0:
        yield "Households without a case were left out."
    elif share < 1:
        yield f"Of the households without a case, a random {100 * share:g}% were kept."
    if settings["undetected"]:
        yield (
            "To allow for undetected infections, each person without a positive test was given one on a random day, "
            f"with a probability of {settings['undetected']:g} times the share who tested positive."
        )


def _assumptions(settings: Mapping[str, Any]) -> list[str]:
    vaccine = settings["vaccine"]
    lag = listed(list(map(str, np.atleast_1d(vaccine["lag"]))))
    assumptions = [
        "Everyone lives in their household, and is followed, throughout the study window.",
        "The vaccinated and unvaccinated differ in risk only through the vaccine and the model's terms.",
        "Nobody is infected twice, and "
        + ("undetected infections fall at random." if settings["undetected"] else "every infection is detected."),
        f"A dose counts from {lag} days after it is given, and its effect does not wane."
        + ("" if vaccine["by_dose"] else " People short of a full course count as unvaccinated."),
        "The risk from a housemate does not depend on the size of the household.",
    ]
    if settings["regression"] == "hazard":
        assumptions.append("The risk from a housemate rises and falls with the risk from the community.")
    if settings["timeline"] != "known" or settings["undetected"]:
        assumptions.append("The delay distributions are right, for vaccinated and unvaccinated cases alike.")
    return assumptions


PAGES = {"cohort fit": fit_page, "cohort sensitivity": sensitivity_page, "cohort simulate": simulation_page}
