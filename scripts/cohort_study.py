"""Bias and coverage of `cohort fit` over simulated registries, for each source of timelines."""

import argparse
from contextlib import ExitStack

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


def study_one(task: tuple[int, int]) -> list[dict[str, object]]:
    """Simulate one registry, and fit it three ways with the default settings."""
    size, seed = task
    simulated = cohort.simulate(people=size, seed=seed)
    people, community = simulated.tables["people"], simulated.tables["community"]
    truth = simulated.settings["simulation"]["truth"] | simulated.values
    rows = []
    for timeline in TIMELINES:
        result = cohort.fit(people, community=community, timeline=timeline, seed=seed + 1_000_000)
        for name in (*PARAMETERS, *EFFECTIVENESS):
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
    print("| | truth | " + " | ".join(f"`{timeline}`: mean | coverage" for timeline in TIMELINES) + " |")
    print("| --- " * (2 + 2 * len(TIMELINES)) + "|")
    for name, of_name in rows.groupby("name", sort=False):
        cells = [f"`{name}`", f"{of_name['truth'].mean():.3g}"]
        for _, found in of_name.groupby("timeline", sort=False):
            cells += [f"{found['estimate'].mean():#.3g}", f"{found['covered'].mean():.1%}"]
        print("| " + " | ".join(cells) + " |")
    print()
    for timeline, found in rows[rows["name"] == "household_probability"].groupby("timeline", sort=False):
        error = found["estimate"] / found["truth"] - 1
        print(
            f"{timeline}: the household probability is off by {error.mean():+.1%} on average (standard error "
            f"{error.sem():.1%}); {(~found['trusted']).sum()} of {len(found)} fits were not trusted."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--registries", type=int, default=120)
    parser.add_argument("--people", type=int, default=60_000, help="in each registry")
    parser.add_argument("--scheduler", help="the address of a Dask cluster")
    parser.add_argument("--resume", help="a folder that keeps the finished registries")
    options = parser.parse_args()
    with ExitStack() as stack:
        executor = stack.enter_context(jaxepi.cluster(options.scheduler)) if options.scheduler else None
        if options.resume:
            executor = stack.enter_context(jaxepi.resumable(options.resume, executor))
        tasks = [(options.people, seed) for seed in range(options.registries)]
        studied = map_tasks(study_one, tasks, description="Registries", executor=executor)
    print_table(pd.DataFrame([row for rows in studied for row in rows]))


if __name__ == "__main__":
    main()
