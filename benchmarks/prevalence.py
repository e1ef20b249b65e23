"""The Bayesian panel fit beside Stan, the batched simulation study, and the closed forms."""

import json
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.harness import REFERENCE_DATA, Options, Row, by_seed, isolated, jaxepi_command, main, process, timed
from benchmarks.stan import run_stan

SEROTYPES = REFERENCE_DATA / "prevalence" / "serotypes.csv"
SANTA_CLARA = ("--positives", 50, "--tested", 3330, "--sensitivity", "103/122", "--specificity", "399/401")


def example_tables() -> list[Any]:
    """20 components in 4 nested panels, with 1,000 people."""
    from jaxepi.prevalence.example import EXAMPLES

    files = EXAMPLES["prevalence"](0)
    return [files[f"{name}.csv"] for name in ("results", "controls", "panels")]


def counts_of(panel: str) -> Any:
    """The example, or a study of the pneumococcal panel, where many components are absent. Both at 10%."""
    from jaxepi.core.settings import TableSettings
    from jaxepi.prevalence.reading import read_panel_data
    from jaxepi.prevalence.simulation import Design, read_layout, simulate_counts

    if panel == "example":
        return read_panel_data(*example_tables(), None, TableSettings())
    layout = read_layout(SEROTYPES, None, TableSettings())
    return simulate_counts(layout, layout.scaled_to(0.1), Design(), np.random.default_rng(0))


def sample(panel: str, seed: int = 0, factor: int = 1) -> dict[str, Any]:
    """The panels' estimates for `factor` times the people, timed in processor seconds as Stan's are."""
    from jaxepi import prevalence
    from jaxepi.prevalence import bayes
    from jaxepi.prevalence.settings import PanelPriors, SweepSampling
    from jaxepi.prevalence.target import Counts

    data = counts_of(panel)
    larger = replace(data, sample=Counts(*(factor * count for count in data.sample)))

    def panels(rates: np.ndarray) -> dict[str, np.ndarray]:
        by_panel = zip(data.panels, data.members, strict=True)
        return {name: prevalence.panel_prevalence(rates[:, :, 0, members]) for name, members in by_panel}

    start = time.process_time()
    *_, estimates = bayes.draw_posterior(bayes.pooled_target(larger, PanelPriors()), SweepSampling(), seed, panels)
    return {"seconds": time.process_time() - start, "panels": [vars(e) for e in estimates.values()]}


def fit_panels(panels: list[str], repeats: int) -> dict[str, Any]:
    """The whole call on the example, and then, already compiled, the sampling alone."""
    from jaxepi import prevalence

    results, controls, members = example_tables()
    whole = timed(lambda: prevalence.panel(results, controls=controls, panels=members), repeats)
    sampled = {panel: [sample(panel, seed) for seed in range(repeats)] for panel in panels}
    return {
        "call_s": whole.run_s,
        "costs": whole.costs,
        "least_ess": min(estimate.ess for estimate in whole.outcome.estimates.values()),
        "growth": sample("example", factor=10)["seconds"] / sampled["example"][0]["seconds"],
        "sampled": sampled,
    }


def fit_in_stan(panel: str, ours: list[dict[str, float]], seed: int, quick: bool) -> tuple[float, float] | None:
    """Stan's ESS per second and compile time, once its posterior is seen to be ours."""
    from jaxepi.core.mcmc import summarise
    from jaxepi.prevalence.bayes import pooling
    from jaxepi.prevalence.settings import PanelPriors

    data = counts_of(panel)
    (sensitivity, specificity), count = data.accuracy, len(data.components)
    counts = {
        "tested": data.sample.total,
        "positives": data.sample.successes,
        "positive_controls": sensitivity.controls,
        "true_positives": sensitivity.right,
        "negative_controls": specificity.controls,
        "true_negatives": specificity.right,
    }
    layout = {"components": count, "panels": len(data.panels), "members": data.members * 1.0}
    fit = run_stan(
        Path(__file__).with_suffix(".stan"),
        {**counts, **layout, "spread_scale": pooling(PanelPriors()).spread_scale},
        ["panel_prevalence"],
        chains=2,
        seed=seed,
        start={"level": [-6, 1.4, 6], "spread": [1, 0.3, 0.3], "deviation": np.zeros((3, count))},
        may_compile=not quick,
    )
    if fit is None:
        return None
    theirs = list(summarise(fit.draws).values())
    for own, other in zip(ours, theirs, strict=True):
        for part in ("lower", "estimate", "upper"):
            if abs(own[part] - getattr(other, part)) > 0.1 * (own["upper"] - own["lower"]):
                raise AssertionError(f"The posteriors differ: ours is {own}, and Stan's {other}")
    return min(estimate.ess or 0 for estimate in theirs) / fit.run_s, fit.compile_s


def simulate_studies() -> dict[str, float]:
    """One batch of 50 fits, and the time that they would take one by one."""
    from jaxepi import prevalence

    def study(count: int) -> Any:
        return prevalence.simulate(prevalences=[0.1], studies=count, methods=["bayes"])

    batch, alone = timed(lambda: study(50), 1), timed(lambda: study(1), 3)
    start = time.perf_counter()
    prevalence.simulate(people=10_000, prevalences=[0.1], studies=50, methods=["bayes"])
    growth = (time.perf_counter() - start) / batch.run_s
    return {"ours": batch.run_s, "theirs": 50 * alone.run_s, "growth": growth, **batch.costs}


def measure(options: Options) -> Iterator[Row]:
    panels = ["pneumococcal", "example"] if SEROTYPES.is_file() else ["example"]
    ours = isolated(fit_panels, panels, 1 if options.quick else 3)
    yield Row(
        "Prevalence: Bayesian fit of 20 components and 4 panels",
        ours["call_s"],
        growth=ours["growth"],
        note=f"the whole call; smallest ESS {ours['least_ess']:,.0f}; growth is in people, after reading",
        **ours["costs"],
    )
    for panel, runs in ours["sampled"].items():
        rates = [min(estimate["ess"] for estimate in run["panels"]) / run["seconds"] for run in runs]
        fits = [fit for seed, run in enumerate(runs) if (fit := fit_in_stan(panel, run["panels"], seed, options.quick))]
        theirs = [rate for rate, _ in fits]
        yield Row(
            f"Prevalence: the {panel} panel, smallest ESS of its 4 panels",
            median(rates),
            "ESS/s",
            "Stan",
            median(theirs) if fits else None,
            compile_s=ours["costs"]["compile_s"],
            peer_compile_s=fits[0][1] if fits else None,
            note=f"each with its default warm-up and draws; {by_seed(rates, theirs)}",
        )
    if not options.quick:
        yield Row("Prevalence: 50 simulated studies, batched", peer="one by one", **isolated(simulate_studies))
    for method in ("rogan-gladen", "lang-reiczigel"):
        finished = process(jaxepi_command("prevalence", "single", *SANTA_CLARA, "--method", method, "--json"), cores=1)
        yield Row(f"Prevalence: one test by {method}", json.loads(finished.output)["timing"]["run_s"], **finished.costs)


if __name__ == "__main__":
    main(measure)
