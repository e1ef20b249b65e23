"""Bias and coverage of `cohort fit` over simulated registries, for each source of timelines."""

import argparse
from contextlib import ExitStack
from typing import Any

import pandas as pd

import jaxepi
from jaxepi import cohort
from jaxepi.core.parallel import map_tasks

TIMELINES = ("known", "fitted", "imputed")
PARAMETERS = (
    "household_probability",
    "community_probability",
    "susceptibility_odds_ratio",
    "infectiousness_odds_ratio",
)
EFFECTIVENESS = ("ve_susceptibility", "ve_infectiousness", "ve_transmission")


def study_one(task: tuple[dict[str, Any], int, Any, list[Any]]) -> list[dict[str, object]]:
    """Simulate one registry, and fit it with each source of timelines, otherwise at the default settings."""
    design, seed, regression, timelines = task
    simulated = cohort.simulate(settings=design, seed=seed)
    people, community = simulated.tables["people"], simulated.tables["community"]
    truth = simulated.settings["simulation"]["truth"] | simulated.values
    rows = []
    for timeline in timelines:
        result = cohort.fit(people, community=community, timeline=timeline, regression=regression, seed=seed + 10**6)
        for name in EFFECTIVENESS if regression == "hazard" else (*PARAMETERS, *EFFECTIVENESS):
            found = result.estimates.get(name)  # One that is missing counts as not covered.
            rows.append(
                {
                    "timeline": timeline,
                    "name": name,
                    "truth": truth[name],
                    "estimate": found and found.estimate,
                    "covered": found is not None and found.lower <= truth[name] <= found.upper,
                    "trusted": result.trusted,
                }
            )
    return rows


def print_table(rows: pd.DataFrame) -> None:
    timelines = rows["timeline"].unique()
    print("| | truth | " + " | ".join(f"`{timeline}`: mean | coverage" for timeline in timelines) + " |")
    print("| --- " * (2 + 2 * len(timelines)) + "|")
    for name, of_name in rows.groupby("name", sort=False):
        cells = [f"`{name}`", f"{of_name['truth'].mean():.3g}"]
        for _, found in of_name.groupby("timeline", sort=False):
            cells += [f"{found['estimate'].mean():#.3g}", f"{found['covered'].mean():.1%}"]
        print("| " + " | ".join(cells) + " |")
    print()
    name = rows["name"].iloc[0]
    for timeline, found in rows[rows["name"] == name].groupby("timeline", sort=False):
        error = found["estimate"] / found["truth"] - 1
        print(
            f"{timeline}: {name} is off by {error.mean():+.1%} on average (standard error "
            f"{error.sem():.1%}); {(~found['trusted']).sum()} of {len(found)} fits were not trusted."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--registries", type=int, default=120)
    parser.add_argument("--people", type=int, default=60_000, help="in each registry")
    parser.add_argument("--regression", choices=["transmission", "hazard"], default="transmission")
    parser.add_argument("--timelines", nargs="+", choices=TIMELINES, default=TIMELINES)
    parser.add_argument("--steady", action="store_true", help="no waves in the risk from the community")
    parser.add_argument("--scheduler", help="the address of a Dask cluster")
    parser.add_argument("--resume", help="a folder that keeps the finished registries")
    options = parser.parse_args()
    with ExitStack() as stack:
        executor = stack.enter_context(jaxepi.cluster(options.scheduler)) if options.scheduler else None
        if options.resume:
            executor = stack.enter_context(jaxepi.resumable(options.resume, executor))
        design = {"simulation.people": options.people}
        if options.steady:
            design["simulation.truth.community_cases_odds_ratio"] = 1
        tasks = [(design, seed, options.regression, options.timelines) for seed in range(options.registries)]
        studied = map_tasks(study_one, tasks, description="Registries", executor=executor)
    print_table(pd.DataFrame([row for rows in studied for row in rows]))


if __name__ == "__main__":
    main()
