"""The daily cases in the community, which set the study window."""

from datetime import date, timedelta

import numpy as np

from jaxepi.cohort.limits import LONGEST_WINDOW
from jaxepi.cohort.registry import Window
from jaxepi.core.errors import InputError
from jaxepi.core.run import warn
from jaxepi.tables import Table

COLUMNS = ("date", "cases")

_SHORTEST_WINDOW = 14
_LONGEST_SILENCE = 365


def read_window(table: Table) -> Window:
    """From a table with one row for each day."""
    table.require(*COLUMNS)
    times = table.times("date")
    days = np.floor(times.days["date"]).astype(np.int64)
    order = np.argsort(days, kind="stable")
    window = Window(_moment(times.origin, days.min()), table.numbers("cases", low=0)[order])
    steps = np.diff(days[order])
    if (steps == 0).any():
        earlier, later = order[np.argmax(steps == 0) :][:2]
        problem = f"row {table.line(int(earlier))} has the same day"
        raise table.error(int(later), "date", problem, "Give one row for each day, with all its cases.")
    if (steps > 1).any():
        before = int(np.argmax(steps > 1))
        raise table.error(
            int(order[before + 1]),
            "date",
            f"there is a gap in the series before it: {window.label(before + 1)} is missing "
            f"({int((steps - 1).sum()):,} days are missing in all)",
            "Give a row for every day, with 0 if it had no cases. Spread weekly counts over their days.",
        )
    return _checked(window, f"The community series in {table.name}")


def window_of_tests(table: Table, tests: np.ndarray, origin: date | None) -> Window:
    """From the registry's own positive tests, which are NaN where there is none."""
    days = np.unique(tests[~np.isnan(tests)])
    if (np.diff(days) > _LONGEST_SILENCE).any():
        before = np.argmax(np.diff(days) > _LONGEST_SILENCE)
        stray = days[before] if days[before] < np.nanmedian(tests) else days[before + 1]
        raise table.error(
            int(np.argmax(tests == stray)),
            "positive_test",
            "it is over a year away from the other tests, and would stretch the study window",
            "Correct it, or set the window with --community.",
        )
    counts = np.bincount((tests[~np.isnan(tests)] - days[0]).astype(np.int64))
    window = _checked(Window(_moment(origin, days[0]), counts), f"The span of the tests in {table.name}")
    warn(
        f"Without --community, the window runs from the first positive test to the last ({window}), "
        "and the daily count of those tests stands for community cases."
    )
    return window


def _moment(origin: date | None, day: float) -> date | int:
    return int(day) if origin is None else origin + timedelta(int(day))


def _checked(window: Window, what: str) -> Window:
    if not _SHORTEST_WINDOW <= len(window) <= LONGEST_WINDOW:
        raise InputError(
            f"{what} is {len(window):,} days long, and a study window must be {_SHORTEST_WINDOW} to "
            f"{LONGEST_WINDOW:,} days. Give --community with a row for each day of the study."
        )
    return window
