"""One analysis under several sets of assumptions, side by side."""

import functools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any, TypeVar

import pandas as pd

from jaxepi.core.errors import InputError
from jaxepi.core.parallel import map_tasks
from jaxepi.core.result import Estimate
from jaxepi.core.run import Record, recording

BASELINE = "baseline"

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def with_baseline(scenarios: Mapping[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The changes of each scenario, after those of the model as it stands, which are none."""
    if scenarios.get(BASELINE):
        raise InputError(f"The scenario '{BASELINE}' is the model itself. Give yours another name.")
    return {BASELINE: {}, **scenarios}


@contextmanager
def speaking_of(name: str, said: set[str] | None = None) -> Iterator[None]:
    """Put `name` before the errors and warnings of a block. Warnings that are in `said` are not repeated."""
    with _naming_errors(name), recording() as record:
        yield
    said = set() if said is None else said
    record.pass_on(f"In '{name}': ", but=said)
    said.update(record.warnings)


@contextmanager
def _naming_errors(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In '{name}': {error}") from None


def fit_each(
    fit: Callable[[Task], Outcome], tasks: Mapping[str, Task], executor: Executor | None
) -> dict[str, Outcome]:
    """`fit(task)` by scenario, spread as by `map_tasks`. A warning of the baseline is not repeated for the others."""
    finished = map_tasks(functools.partial(_fit, fit), tasks.items(), description="Scenarios", executor=executor)
    outcomes, said = {}, set[str]()
    for name, (outcome, record) in zip(tasks, finished, strict=True):
        outcomes[name] = outcome
        record.pass_on(f"In '{name}': ", but=said)
        if name == BASELINE:
            said.update(record.warnings)
    return outcomes


def _fit(fit: Callable[[Task], Outcome], named: tuple[str, Task]) -> tuple[Outcome, Record]:
    with _naming_errors(named[0]), recording() as record:
        return fit(named[1]), record


def side_by_side(fits: Mapping[str, Mapping[str, Estimate]]) -> tuple[dict[str, Estimate], pd.DataFrame]:
    """The estimates of all scenarios, named as in `parameter[scenario]`, and as a table with that `name`."""
    estimates, rows = {}, []
    for parameter in dict.fromkeys(parameter for fit in fits.values() for parameter in fit):
        for scenario, fit in fits.items():
            if parameter in fit:
                estimates[name := f"{parameter}[{scenario}]"] = found = fit[parameter]
                rows.append((parameter, scenario, found.estimate, found.lower, found.upper, name))
    return estimates, pd.DataFrame(rows, columns=["parameter", "scenario", "estimate", "lower", "upper", "name"])
