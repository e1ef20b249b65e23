"""Simulate data with known parameters, calibrate, and count how often the intervals hold the truth.

Run as `python -m scripts.calibration_recovery [STUDY ...] [--method map] [--repeats 40]`. It prints the tables in
docs/calibration.md. The data are simulated here from each model's solution, without calibration's own code.
"""

import argparse
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from benchmarks.harness import REFERENCE_DATA
from jaxepi import calibration, models
from jaxepi.compartments import solve

OVERDISPERSION = 0.02
NOISE_PRIOR = {"overdispersion": {"distribution": "exponential", "rate": 10}}
SHARE_PRIOR = {"distribution": "beta", "alpha": 2, "beta": 2}


class Study(NamedTuple):
    """A model file, the true value of each estimate, and the table of the times and the expected reports."""

    model: dict[str, Any]
    truth: dict[str, float]
    expected: pd.DataFrame


def around(median: float, scale: float) -> dict[str, Any]:
    return {"distribution": "log_normal", "loc": float(np.log(median)), "scale": scale}


def awareness(surveyed: bool) -> Study:
    """Cases every second day among 100,000 people, perhaps with the numbers infectious and well informed."""
    model, days, levels = models.awareness(levels=20), np.arange(2.0, 121, 2), ["0", "1", "2"]
    solution = solve(model, days)
    expected = {"cases": solution.incidence("infection").sum(1)}
    observations = [{"column": "cases", "flow": "infection"}]
    if surveyed:
        expected |= {"infectious": solution["I"].sum(1), "informed": solution.states[..., :3].sum((1, 2))}
        observations += [
            {"column": "infectious", "compartment": "I"},
            {"column": "informed", "compartment": ["S", "I", "R"], "group": levels},
        ]
    priors = {name: around(0.3, 1) for name in model.parameters if name.endswith("_rate")} | {"decay": SHARE_PRIOR}
    file = {
        "model": "awareness",
        "parameters": {"levels": 20},
        "priors": priors | NOISE_PRIOR,
        "observations": [observation | {"scale": 1e5} for observation in observations],
    }
    truth = {name: float(model.parameters[name]) for name in priors}
    return Study(file, truth, pd.DataFrame({"time": days} | {name: 1e5 * x for name, x in expected.items()}))


def ages() -> Study:
    """Weekly cases in 16 age bands with the contacts of the United Kingdom, of which a share is reported."""
    days, folder = np.arange(7.0, 183, 7), REFERENCE_DATA / "contacts"
    chances = np.interp(np.arange(16), [0, 3, 9, 15], [0.05, 0.03, 0.035, 0.07]).round(4)
    truth = {"recovery_rate": 0.25, "initial_infected": 2e-5}
    files = {"contacts": str(folder / "uk.csv"), "population": str(folder / "population.csv")}
    file = {
        "model": "seir",
        "ages": files | {"population_column": "GBR", "symmetrise": True, "participants": "rows"},
        "parameters": {"infection_rate": [0.03] * 16},
    }
    model = models.load_model(file).with_values(truth, infection_rate=chances)
    cases, bands = 0.01 * solve(model, days).incidence("infection"), model.groups.labels
    file["priors"] = {
        "infection_rate": around(0.03, 1),
        "recovery_rate": around(0.3, 0.7),
        "initial_infected": around(1e-5, 2),
        "reporting": {"distribution": "log_uniform", "low": 1e-3, "high": 1},
    } | NOISE_PRIOR
    file["observations"] = [{"column": "cases", "flow": "infection", "group_column": "age", "reporting": "reporting"}]
    by_band = {f"infection_rate[{band}]": chance for band, chance in zip(bands, chances, strict=True)}
    expected = pd.DataFrame({"time": np.repeat(days, 16), "age": bands * len(days), "cases": cases.ravel()})
    return Study(file, by_band | truth | {"reporting": 0.01}, expected)


STUDIES = {"awareness": lambda: awareness(False), "awareness-surveyed": lambda: awareness(True), "ages": ages}


def fits(study: Study, method: str, repeats: int) -> Iterator[dict[str, Any]]:
    for seed in range(repeats):
        rng, data = np.random.default_rng(seed), study.expected.copy()
        for name in data.columns.difference(["time", "age"]):
            data[name] = rng.negative_binomial(1 / OVERDISPERSION, 1 / (1 + OVERDISPERSION * data[name]))
        settings = {"search.starts": 4, "predictions": 100, "forecast": 0}
        result = calibration.calibrate(study.model, data, method=method, settings=settings, seed=seed)  # pyright: ignore
        identifiable = result.tables["parameters"].set_index("parameter")["identifiable"]
        for name, truth in (study.truth | {"overdispersion": OVERDISPERSION}).items():
            estimate = result.estimates[name]
            covered, flagged = estimate.lower <= truth <= estimate.upper, not identifiable[name]
            yield {"parameter": name, "truth": truth, "estimate": estimate.estimate, "covered": covered} | {
                "flagged": flagged,
                "either": covered or flagged,
                "trusted": result.trusted,
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--method", choices=("map", "nuts", "svi"), default="map")
    parser.add_argument("--repeats", type=int, default=40)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.studies:
        rows = pd.DataFrame(fits(STUDIES[name](), options.method, options.repeats)).groupby("parameter", sort=False)
        table = rows[["truth", "estimate"]].median().join(rows[["covered", "flagged", "either", "trusted"]].sum())
        print(f"\n{name}, by {options.method}: the median estimate, and counts among {options.repeats} data sets")
        print(table.to_string(float_format="{:.4g}".format), flush=True)


if __name__ == "__main__":
    main()
