"""From the tables of results, controls and panels to checked counts."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from jaxepi.core.errors import InputError, expected_names
from jaxepi.core.run import recording, warn
from jaxepi.core.settings import TableSettings
from jaxepi.prevalence.accuracy import LARGEST_COUNT, Accuracy, parse_accuracy, require_better_than_chance
from jaxepi.prevalence.data import ALL_COMPONENTS, MOST_COMPONENTS, MOST_PANELS, PanelData, listed
from jaxepi.prevalence.target import Counts
from jaxepi.tables import Table, TableSource, check_mapping, name_key, read_table
from jaxepi.tables.words import natural_key

MOST_RESULTS = 500_000_000

_PERSON = ("person", "id", "patient", "participant", "subject", "sample")
_PERSON_COLUMNS = (*_PERSON, *(f"{name}_id" for name in _PERSON if name != "id"))
_CONTROL_COLUMNS = {
    "sensitivity": ("true_positives", "positive_controls"),
    "specificity": ("true_negatives", "negative_controls"),
}
_MISSING = -1


def read_panel_data(
    results: TableSource,
    controls: TableSource,
    panels: TableSource | None,
    columns: Mapping[str, str] | None,
    settings: TableSettings,
) -> PanelData:
    """Read and check the three tables."""
    read: Callable[..., Table] = partial(read_table, columns=columns, settings=settings, one_of_several=True)
    counted = [name for pair in _CONTROL_COLUMNS.values() for name in pair]
    control_table = read(controls, expect=("component", *counted, *_CONTROL_COLUMNS))
    panel_table = None if panels is None else read(panels, expect=("panel", "component"))
    named = [name for t in (control_table, panel_table) if t is not None for name in _names(t, "component")]
    table = read(results, expect=(*_PERSON_COLUMNS, "component", "result", *named))
    check_mapping(columns, [each for each in (table, control_table, panel_table) if each is not None])
    if table.has("component") or table.has("result"):
        components, outcomes = _long_results(table)
    else:
        components, outcomes = _wide_results(table, named, has_panels=panels is not None)
    names, members = _members(panel_table, components, table.name)
    accuracy = _controls(control_table, components, names)
    own, whole = slice(len(components)), slice(len(components), None)
    data = PanelData(
        components,
        names,
        members,
        *_count(outcomes, members),
        (accuracy[0].at(own), accuracy[1].at(own)),
        (accuracy[0].at(whole), accuracy[1].at(whole)),
    )
    _check_missing(data, outcomes.shape[1], table.name)
    return data


def _names(table: Table, column: str) -> list[str]:
    return [str(name) for name in table.labels(column)]


def _person_column(table: Table) -> str | None:
    return next((name for name in _PERSON_COLUMNS if table.has(name)), None)


def _empty_outcomes(table: Table, components: list[str], people: int) -> np.ndarray:
    if len(components) > MOST_COMPONENTS or len(components) * people > MOST_RESULTS:
        raise InputError(
            f"{table.name} has {len(components):,} components and {people:,} people. The limits are "
            f"{MOST_COMPONENTS} components and {MOST_RESULTS:,} results. Check the columns, or split the "
            "file."
        )
    return np.full((len(components), people), _MISSING, np.int8)


def _outcomes(table: Table, column: str) -> np.ndarray:
    return np.nan_to_num(table.flags(column, optional=True), nan=_MISSING).astype(np.int8)


def _long_results(table: Table) -> tuple[list[str], np.ndarray]:
    """Components, and outcomes by component and person, from a row for each result."""
    person_column = _person_column(table) or "person"
    table.require(person_column, "component", "result")
    (person,), people = table.numbered(person_column)
    labels = table.labels("component")
    spellings = {name_key(label): str(label) for label in labels.categories}
    components = list(spellings.values())
    places = {key: place for place, key in enumerate(spellings)}
    component = np.array([places[name_key(label)] for label in labels.categories])[labels.codes]
    outcomes = _empty_outcomes(table, components, len(people))
    cells = component * outcomes.shape[1] + person
    seen = np.zeros(outcomes.size, bool)
    seen[cells] = True
    if seen.sum() < len(cells):
        row = int(np.setdiff1d(np.arange(len(cells)), np.unique(cells, return_index=True)[1])[0])
        problem = f"row {table.line(int(np.argmax(cells == cells[row])))} has the same person and component"
        raise table.error(row, "component", problem, "Keep one result of each component for each person.")
    outcomes.flat[cells] = _outcomes(table, "result")
    return components, outcomes


def _wide_results(table: Table, named: list[str], *, has_panels: bool) -> tuple[list[str], np.ndarray]:
    """The same from a row for each person. The components are the columns that the other tables name."""
    person_column = _person_column(table)
    if person_column is not None:
        table.require_unique(person_column, remedy="Give each person one row, with a column for each component.")
    known, personal = set(map(name_key, named)), set(map(name_key, _PERSON_COLUMNS))
    candidates = [name for name in table.names if name_key(name) not in personal]
    # A name without a column is the whole panel's, whose members are then all yes/no columns, or is a slip
    # that `_controls` will point out.
    only_named = has_panels or known <= set(map(name_key, candidates))
    components = [
        name for name in candidates if name_key(name) in known or (not only_named and _is_yes_or_no(table, name))
    ]
    if not components or known.isdisjoint(map(name_key, [*components, ALL_COMPONENTS])):
        raise InputError(
            f"{table.name} has no column for any of the components {listed(list(dict.fromkeys(named)))}. "
            "Give it a column for each component, or the three columns person, component and result."
        )
    if left_out := [name for name in candidates if name not in components]:
        reason = "have no controls and are in no panel" if only_named else "are not yes/no results"
        remedy = " If one is a component, give it a row in the controls, which may be empty." * only_named
        warn(f"{table.name}: these columns {reason}, and were left out: {listed(left_out)}.{remedy}")
    components.sort(key=natural_key)
    outcomes = _empty_outcomes(table, components, len(table))
    for row, name in zip(outcomes, components, strict=True):
        row[:] = _outcomes(table, name)
    return components, outcomes


def _is_yes_or_no(table: Table, column: str) -> bool:
    try:
        with recording():
            return not np.isnan(table.flags(column, optional=True)).all()
    except InputError:
        return False


def _members(table: Table | None, components: list[str], results: str) -> tuple[list[str], np.ndarray]:
    """The panels' names and members, with a panel of all components added if there is none."""
    places = {name_key(name): place for place, name in enumerate(components)}
    names, members = [], np.zeros((0, len(components)), bool)
    if table is not None:
        panels = table.labels("panel")
        names = [str(name) for name in panels.categories]
        if len(names) > MOST_PANELS:
            raise InputError(f"{table.name} has {len(names):,} panels. Give at most {MOST_PANELS} at a time.")
        members = np.zeros((len(names), len(components)), bool)
        for row, (panel, component) in enumerate(zip(panels.codes, _names(table, "component"), strict=True)):
            if name_key(component) not in places:
                problem = f"it is an unknown component, with no results in {results}"
                raise table.error(row, "component", problem, expected_names(component, components))
            members[panel, places[name_key(component)]] = True
    if not members.all(axis=1).any():
        names, members = [*names, ALL_COMPONENTS], np.vstack([members, np.ones(len(components), bool)])
    for place, name in enumerate(names):
        if name_key(name) in {*places, *map(name_key, names[:place])}:
            raise InputError(
                f"The panel '{name}' has the name of a component or of another panel. Rename one of them; "
                f"'{ALL_COMPONENTS}' stands for all components together."
            )
    return names, members


def _controls(table: Table, components: list[str], panels: list[str]) -> list[Accuracy]:
    """Sensitivity and specificity, each over the components and then the panels."""
    names, subjects = _names(table, "component"), [*components, *panels]
    stated = [_stated_accuracy(table, kind) for kind in _CONTROL_COLUMNS]
    places = {name_key(name): place for place, name in enumerate(subjects)}
    rows: dict[int, int] = {}
    unused = []
    for row, name in enumerate(names):
        place = places.get(name_key(name))
        if place is None:
            unused.append(row)
            continue
        if place in rows:
            problem = f"row {table.line(rows[place])} is for the same component"
            raise table.error(row, "component", problem, "Add their controls up in one row.")
        rows[place] = row
        test = stated[0][row], stated[1][row]
        require_better_than_chance(*test, f"{table.name}, row {table.line(row)}: the test for '{name}'")
        if place >= len(components) and any(part.is_exact for part in test):
            problem = "a panel's accuracy follows from its components', and cannot be fixed"
            raise table.error(row, "component", problem, "Give control counts, or an estimate with an interval.")
    if unused and (without := [name for place, name in enumerate(components) if place not in rows]):
        problem = "there are no results for it, while other components have no controls"
        remedy = f"Correct the name or remove the row. {expected_names(names[unused[0]], without)}"
        raise table.error(unused[0], "component", problem, remedy)
    if unused:
        ignored = listed([names[row] for row in unused])
        warn(f"{table.name}: these are neither tested components nor panels, and were left out: {ignored}.")
    accuracy = []
    for kind, by_row in zip(_CONTROL_COLUMNS, stated, strict=True):
        stacked = Accuracy.stack([by_row[rows[p]] if p in rows else Accuracy() for p in range(len(subjects))])
        if not stacked.is_known.any():
            needed = " and ".join(_CONTROL_COLUMNS[kind])
            raise InputError(f"{table.name} gives no component's {kind}. Fill in {needed}, or a column {kind}.")
        if lacking := [name for name, known in zip(components, stacked.is_known, strict=False) if not known]:
            warn(
                f"No controls give the {kind} of {listed(lacking)}, so it was inferred from the other "
                "controls. If any of these is not a test, remove it from the results."
            )
        accuracy.append(stacked)
    return accuracy


def _stated_accuracy(table: Table, kind: str) -> list[Accuracy]:
    """Each row's sensitivity or specificity: its counts, or else the text in the column of that name."""
    right_column, total_column = _CONTROL_COLUMNS[kind]
    stated = [Accuracy()] * len(table)
    if table.has(right_column) or table.has(total_column) or not table.has(kind):
        rights, totals = (
            table.numbers(column, optional=True, low=0, high=LARGEST_COUNT, whole=True)
            for column in (right_column, total_column)
        )
        for row, (right, total) in enumerate(zip(rights, totals, strict=True)):
            if np.isnan(right) != np.isnan(total) and total != 0:
                column = right_column if np.isnan(right) else total_column
                raise table.error(row, column, "it is missing", f"Give both {right_column} and {total_column}.")
            if right > total:
                problem = f"it is more than the {total:g} {total_column}"
                raise table.error(row, right_column, problem, "Check that the columns are not swapped.")
            if total > 0:
                stated[row] = Accuracy(right, total - right)
    if table.has(kind):
        for row, text in enumerate(table.labels(kind, optional=True)):
            if not isinstance(text, str):
                continue
            if stated[row].is_known:
                warn(f"{table.name}: where a row has control counts, its column {kind} was not used.")
                continue
            try:
                stated[row] = parse_accuracy(text, kind)
            except InputError as error:
                raise InputError(f"{table.name}, row {table.line(row)}, column '{kind}': {error}") from None
    return stated


def _count(outcomes: np.ndarray, members: np.ndarray) -> tuple[Counts, Counts, np.ndarray]:
    positive, missing = outcomes == 1, outcomes == _MISSING
    positives = np.count_nonzero(positive, axis=1).astype(float)
    sample = Counts(positives, outcomes.shape[1] - np.count_nonzero(missing, axis=1) - positives)
    panel_counts, complete_positives = np.zeros((2, len(members))), np.zeros(members.shape)
    for panel, included in enumerate(members):
        # A positive with results missing is left out too: keeping only those would overstate the positivity.
        complete = ~missing[included].any(axis=0)
        found = positive[included] & complete
        count = np.count_nonzero(found.any(axis=0))
        panel_counts[:, panel] = count, np.count_nonzero(complete) - count
        complete_positives[panel, included] = np.count_nonzero(found, axis=1)
    return sample, Counts(*panel_counts), complete_positives


def _check_missing(data: PanelData, people: int, file: str) -> None:
    if untested := [name for name, total in zip(data.components, data.sample.total, strict=True) if not total]:
        raise InputError(f"{file} has only missing results for {listed(untested)}. Fill them in, or remove them.")
    if missing := int(people * len(data.components) - data.sample.total.sum()):
        warn(
            f"{missing:,} of {people * len(data.components):,} results are missing, and were taken as "
            "missing at random, not as negative. A panel's apparent prevalence is among those with all of "
            "its results."
        )
    if sparse := [name for panel, name in enumerate(data.panels) if data.is_mostly_incomplete(panel)]:
        warn(
            f"Few people have all the results of the panel {listed(sparse)}, so its positivity comes from "
            "its components'."
        )
