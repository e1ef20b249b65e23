"""From a registry file to a checked `Registry`."""

import functools
import itertools
from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.cohort import community
from jaxepi.cohort.limits import LONGEST_DELAY, LONGEST_WINDOW, MOST_DOSES
from jaxepi.cohort.registry import NEVER, Registry, Timelines, Window
from jaxepi.cohort.settings import Model, Vaccine
from jaxepi.cohort.strata import stratify
from jaxepi.core.errors import InputError
from jaxepi.core.run import warn
from jaxepi.core.terms import Terms
from jaxepi.tables import Table, TableSource, check_mapping, name_key, read_table

_REQUIRED = ("household", "age")
_DOSES = tuple(f"dose{number}" for number in range(1, MOST_DOSES + 1))
_MOST_CELLS = 12_000_000
_SURPRISING_SHARE = 0.2  # Of everyone, with an event on one day.
_SURPRISING_ABSENCE = 15  # Expected cases, in a stretch of the window that has none.


class Files(NamedTuple):
    """The registry's table, and the window if a community series was given."""

    people: Table
    window: Window | None


def read_files(data: TableSource, series: TableSource | None, columns: Mapping[str, str] | None, model: Model) -> Files:
    """Read the registry and, if there is one, the community series."""
    read = functools.partial(read_table, columns=columns, settings=model.table, one_of_several=series is not None)
    if series is None:
        return Files(read(data, expect=_REQUIRED), None)
    daily = read(series, expect=community.COLUMNS)
    window, people = community.read_window(daily), read(data, expect=_REQUIRED)
    check_mapping(columns, [people, daily])
    return Files(people, window)


def build_registry(files: Files, model: Model) -> Registry:
    """Check the people against the model, and put them in an order that does not depend on the file's."""
    table, known = files.people, model.timeline == "known"
    table.require(*_REQUIRED)
    doses = _dose_columns(table, model.vaccine)
    tests = [] if known and files.window is not None and not table.has("positive_test") else ["positive_test"]
    names = [*doses, *tests, *(Timelines._fields if known else ())]
    table.require(*names)
    window, days = _read_days(table, names, files.window)
    test = days.get("positive_test", np.full(len(table), NEVER, np.int32))
    recorded = _recorded_timelines(table, days, test) if known else None
    _question_coverage(test if recorded is None else recorded.infected, window)
    protected_from = _protected_from(table, {name: days[name] for name in doses}, model.vaccine)

    (household,), _ = table.numbered("household")
    _check_repeats(table)
    terms = Terms(model.covariates.terms, model.covariates.reference, "covariates")
    most_strata = _MOST_CELLS // (len(window) * (protected_from.shape[1] + 1))
    stratum, strata = stratify(table, model.age_bands, terms, most_strata)
    _mention_unused(table, terms.columns)

    household, order = _canonical_order(household, [stratum, test, *protected_from.T, *(recorded or ())])
    return Registry(
        household=household,
        stratum=stratum[order],
        protected_from=protected_from[order],
        test=test[order],
        last_day=np.full(len(order), len(window) - 1, np.int32),
        recorded=None if recorded is None else recorded.take(order),
        strata=strata,
        window=window,
    )


def doses_in_course(table: Table, vaccine: Vaccine) -> int:
    """As the model says, or else as the registry suggests."""
    if vaccine.doses or isinstance(vaccine.lag, list):
        return len(vaccine.lags)
    if table.has("dose3") and not table.missing("dose3").all():
        warn("dose3 is not used, as a full course is two doses. For three, give --set vaccine.doses=3.")
    if table.has("dose2") and not table.missing("dose2").all():
        return 2
    warn(
        "No second dose is recorded, so one dose is taken as the full course. Confirm that with "
        "--set vaccine.doses=1, or name the column of second doses with --column dose2=..."
    )
    return 1


def _dose_columns(table: Table, vaccine: Vaccine) -> list[str]:
    """Earlier doses may be absent when only the last one counts."""
    course = doses_in_course(table, vaccine)
    earlier = [name for name in _DOSES[: course - 1] if vaccine.by_dose or table.has(name)]
    return [*earlier, _DOSES[course - 1]]


def _read_days(table: Table, names: list[str], window: Window | None) -> tuple[Window, dict[str, np.ndarray]]:
    times = table.times(*names, optional=tuple(names))
    cases = "infected" if "infected" in names and window is not None else "positive_test"
    if np.isnan(times.days[cases]).all():
        raise InputError(f"Nobody in {table.name} has a date under {cases}, so there are no cases to fit.")
    if window is None:
        window = community.window_of_tests(table, np.floor(times.days["positive_test"]), times.origin)
    if isinstance(window.first, date) and times.origin is not None:
        first = (window.first - times.origin).days
    elif isinstance(window.first, int) and times.origin is None:
        first = window.first
    else:
        kinds = ("day numbers", "dates") if times.origin is None else ("dates", "day numbers")
        raise InputError(
            f"{table.name} holds {kinds[0]}, but the community series holds {kinds[1]}. Use the same in both."
        )
    days = {}
    for name in names:
        day = np.floor(times.days[name]) - first
        if (absurd := (day < -LONGEST_WINDOW) | (day > len(window) + LONGEST_WINDOW)).any():
            raise table.error(
                int(absurd.argmax()),
                name,
                f"it is over ten years from the study window, which starts on {window.label(0)}",
                "Correct it, or leave the cell empty if there was no such event.",
            )
        days[name] = np.where(np.isnan(day), NEVER, day).astype(np.int32)
        if (days[name] < NEVER).all():
            _question_placeholder(table, name, days[name], window)
    return window, days


def _question_placeholder(table: Table, name: str, days: np.ndarray, window: Window) -> None:
    """In a column without an empty cell, a code such as 0 or -1 may stand for "never"."""
    counts = np.bincount(days - days.min())
    if counts.max() > _SURPRISING_SHARE * len(days):
        warn(
            f"{table.name}: {name} is never empty, and is {window.label(days.min() + counts.argmax())} for "
            f"{counts.max() / len(days):.0%} of people. That was taken as a real day. If it stands for none, "
            "empty those cells."
        )


def _protected_from(table: Table, doses: dict[str, np.ndarray], vaccine: Vaccine) -> np.ndarray:
    for earlier, later in itertools.pairwise(doses):
        unrecorded = (doses[later] < NEVER) & (doses[earlier] == NEVER)
        if (reversed_ := (doses[later] < doses[earlier]) & ~unrecorded).any():
            remedy = f"Correct the dates ({reversed_.sum():,} such rows), and check the order of day and month."
            raise table.error(int(reversed_.argmax()), later, f"it is before {earlier}", remedy)
        if unrecorded.any() and vaccine.by_dose:
            remedy = "Fill it in, or count only the full course with --set vaccine.by_dose=false."
            raise table.error(int(unrecorded.argmax()), later, f"there is no {earlier} before it", remedy)
        if unrecorded.any():
            warn(
                f"{unrecorded.sum():,} people have {later} but no {earlier}, the first in row "
                f"{table.line(int(unrecorded.argmax()))}. They are taken to have had both."
            )
    starts = []
    for name in list(doses) if vaccine.by_dose else list(doses)[-1:]:
        starts.append(np.minimum(doses[name] + vaccine.lags[_DOSES.index(name)], NEVER))
    for dose in reversed(range(len(starts) - 1)):  # A later dose with a shorter lag overtakes an earlier one.
        starts[dose] = np.minimum(starts[dose], starts[dose + 1])
    return np.column_stack(starts)


def _recorded_timelines(table: Table, days: dict[str, np.ndarray], test: np.ndarray) -> Timelines:
    recorded = Timelines(*(days[name] for name in Timelines._fields))
    is_case = np.minimum.reduce([test, *recorded]) < NEVER
    for name in Timelines._fields:
        if (absent := is_case & (days[name] == NEVER)).any():
            remedy = "Give all three dates of every case, or use --timeline fitted."
            raise table.error(int(absent.argmax()), name, "it is empty for a case", remedy)
    for earlier, later in itertools.pairwise(Timelines._fields):
        gap = days[later] - days[earlier]
        for wrong, relation in ((gap < 0, "before"), (gap > LONGEST_DELAY, "over a year after")):
            if wrong.any():
                raise table.error(int(wrong.argmax()), later, f"it is {relation} {earlier}", "Correct the dates.")
    if (early := test < recorded.infected).any():
        raise table.error(int(early.argmax()), "positive_test", "it is before infected", "Correct the dates.")
    return recorded


def _question_coverage(cases: np.ndarray, window: Window) -> None:
    """A window that is longer than the registry's follow-up adds days on which no case could be seen."""
    inside = cases[(cases >= 0) & (cases < len(window))]
    if not len(inside):
        raise InputError(
            f"No case falls in the study window, {window}. Check that the community series covers "
            "the registry's period."
        )
    # A few days' grace at each end, as cases come in clusters and are tested late.
    for side, day, stretch in (
        ("before", inside.min(), window.cases[: max(inside.min() - 14, 0)]),
        ("after", inside.max(), window.cases[inside.max() + 4 :]),
    ):
        if len(inside) * stretch.sum() > _SURPRISING_ABSENCE * window.cases.sum():
            warn(
                f"The registry has no case {side} {window.label(day)}, though the community had "
                "some. If people were not followed then, cut the community series: it sets the days at risk."
            )


def _check_repeats(table: Table) -> None:
    if not table.has("person"):
        return
    people = len(table.numbered("person")[1])
    if people < len(table):
        # Few distinct values mean that the numbering starts again in each household.
        key = ("person",) if people > len(table) / 2 else ("household", "person")
        table.require_unique(*key, remedy="Give each person one row, with their first positive test.")


def _mention_unused(table: Table, covariates: list[str]) -> None:
    understood = (*_REQUIRED, "person", "positive_test", *_DOSES, *Timelines._fields, *covariates)
    if unused := [name for name in table.names if name_key(name) not in set(map(name_key, understood))]:
        warn(
            f"These columns are not used: {', '.join(unused[:12])}{', ...' * (len(unused) > 12)}. To adjust "
            "for one, give --set covariates=NAME, or list it under [covariates] in the model file."
        )


def _canonical_order(household: np.ndarray, columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """New household codes, and the order of people, by a hash of what the model sees of them.

    Random draws go by position, so this is what makes a shuffled or relabelled file give the same result.
    """
    person = np.zeros(len(household), np.uint64)
    for column in columns:
        person = pd.util.hash_array(person + column.astype(np.uint64) + 1)  # pyright: ignore
    content = np.zeros(int(household.max()) + 1, np.uint64)
    np.add.at(content, household, person)
    rank = np.empty(len(content), np.uint64)
    rank[np.argsort(content)] = np.arange(len(content))
    key = rank[household] << 32 | person >> 32
    order = np.argsort(key)
    return (key[order] >> 32).astype(np.int32), order
