"""Age bands with a population and a contact matrix, from arrays or from users' tables."""

import re
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any, Literal

import numpy as np

from jaxepi.compartments.groups import MOST_GROUPS, Groups, band_bounds, band_labels, lower_age
from jaxepi.core.errors import InputError, expected_names
from jaxepi.core.run import warn
from jaxepi.tables import Table, TableSettings, name_key, read_table

Orientation = Literal["rows", "columns"]

_PLAIN_NUMBER = re.compile(r"[0-9][0-9.,]*([eE][-+]?[0-9]+)?")
_SPREADSHEET_DATE = re.compile(r"\d\d?[-. ]+[A-Za-z]{3}|[A-Za-z]{3}[-. ]+\d\d|\d+[-/.]\d+[-/.]\d+")
_POPULATION_COLUMNS = ("age", "age_group", "age_band", "population")
_EVERYONE = ("total", "all", "allages")

# The share of contacts that only one of the two bands reports, above which the user is told.
_NOTABLE_MISMATCH = 0.02
# A matrix is suspect if transposing it leaves less than this share of its mismatch.
_CLEARLY_BETTER = 0.9


def age_groups(
    bands: Sequence[str] | Sequence[float] | None = None,
    *,
    population: Any = None,
    contacts: Any = None,
    participants: Orientation | None = None,
    symmetrise: bool = False,
    population_column: str | None = None,
    table: TableSettings | None = None,
) -> Groups:
    """Age bands, with their contact matrix checked against their population.

    Args:
        bands: Labels such as "0-4" and "75+", or the bounds in years. By default, those of the tables.
        population: The people in each band: numbers, or a file or frame with a column that names the bands.
        contacts: Mean contacts a day: a matrix, or a file or frame with a row and a column for each band.
        participants: Whether the "rows" or the "columns" are the people who report the contacts. If not
            stated it is the rows, and a matrix that fits the population better transposed is refused.
        symmetrise: Make the contacts reciprocal, by averaging what each pair of bands reports.
        population_column: Which column of the population's table to use, if it has several.
        table: What settles an ambiguous file.
    """
    named: dict[str, list[str]] = {}
    if bands is not None:
        named["The age bands"] = _labels(bands)
    if _is_table(population):
        source = read_table(population, settings=table, expect=_POPULATION_COLUMNS)
        named[source.name], population = _read_population(source, population_column)
    elif population_column is not None:
        raise InputError("population_column needs a table of the population. Give one, or leave it out.")
    if _is_table(contacts):
        bands_of_matrix, contacts = _read_contacts(contacts, table)
        for name, labels in bands_of_matrix.items():
            # pandas heads a bare matrix 0, 1, 2, which are single years only if nothing else names the bands.
            if not (named and labels == [str(number) for number in range(len(labels))]):
                named[f"{name} (contacts)"] = labels
    if not named:
        raise InputError("The age bands are not named. Give bands, such as ['0-4', '5-17', '18+'].")
    (first, labels), *others = named.items()
    for other, theirs in others:
        if band_bounds(theirs) != band_bounds(labels):
            raise InputError(
                f"The age bands differ. {first}: {', '.join(labels)}. {other}: {', '.join(theirs)}. "
                "Use the same bands throughout."
            )
    groups = Groups(labels, population, contacts, band_bounds(labels))
    if groups.contacts is None:
        if symmetrise or participants:
            raise InputError("There is no contact matrix to orient or symmetrise. Give contacts.")
        return groups
    if groups.population is None:
        raise InputError("A contact matrix is checked against the population of each band. Give population.")
    matrix = _oriented(np.asarray(groups.contacts), np.asarray(groups.population), participants, symmetrise)
    return Groups(labels, groups.population, matrix, groups.ages)


def reciprocal(contacts: np.ndarray, population: np.ndarray) -> np.ndarray:
    """The contacts for which each pair of bands has the mean of the totals that the two report."""
    totals = population[:, None] * contacts
    return (totals + totals.T) / 2 / np.where(population > 0, population, np.inf)[:, None]


def _mismatch(contacts: np.ndarray, population: np.ndarray) -> float:
    totals = population[:, None] * contacts
    return float(np.abs(totals - totals.T).sum() / (2 * totals.sum() or 1))


def _oriented(
    contacts: np.ndarray, population: np.ndarray, participants: Orientation | None, symmetrise: bool
) -> np.ndarray:
    if participants not in (None, "rows", "columns"):
        raise InputError(f"participants is '{participants}'. Give 'rows' or 'columns'.")
    contacts = contacts.T if participants == "columns" else contacts
    mismatch, transposed = _mismatch(contacts, population), _mismatch(contacts.T, population)
    if mismatch > _NOTABLE_MISMATCH and transposed < _CLEARLY_BETTER * mismatch:
        doubt = (
            f"The contact matrix may be transposed: with the participants in its {participants or 'rows'}, "
            f"{mismatch:.0%} of contacts are not reciprocal for this population, against {transposed:.0%} "
            "the other way round."
        )
        if participants is None:
            raise InputError(f"{doubt} Say which is right with participants = 'rows' or 'columns'.")
        warn(f"{doubt} Check the matrix and the population.")
    if symmetrise:
        return reciprocal(contacts, population)
    if mismatch > _NOTABLE_MISMATCH:
        warn(
            f"{mismatch:.0%} of the contacts are not reciprocal for this population, as is usual in surveys. "
            "They were used as given; symmetrise = true averages what each pair of bands reports."
        )
    return contacts


def _labels(bands: Sequence[Any]) -> list[str]:
    texts = [isinstance(band, str) for band in bands]
    if isinstance(bands, str) or any(texts) != all(texts) or len(bands) < 2 - any(texts):
        raise InputError("Give the age bands as labels, such as ['0-4', '5+'], or as bounds, such as [0, 5, 80].")
    if not any(texts) and not (bands[0] >= 0 and (np.diff(bands) > 0).all()):
        raise InputError(f"The age bounds are {list(bands)[:20]}. Give them in rising order, from 0 or more.")
    for band in bands if all(texts) else ():
        if not _are_bands([band]):
            raise InputError(
                f"'{band[:80]}' is not an age band, such as 0-4 or 75+. For groups of another kind, give each its own "
                "compartments, or use Groups in Python."
            )
    return list(bands) if all(texts) else band_labels(bands)


def _is_table(given: Any) -> bool:
    return isinstance(given, str | PathLike) or hasattr(given, "columns")


def _with_index(source: Any) -> Any:
    """A square pandas frame names its bands in the index."""
    square = hasattr(source, "reset_index") and source.shape[0] == source.shape[1]
    return source.reset_index() if square and source.index.dtype.kind not in "iu" else source


def _band_column(table: Table) -> str | None:
    """The column whose cells are age bands. The row numbers that R and pandas save would pass for single years."""
    if len(table) > MOST_GROUPS:
        raise InputError(f"{table.name} has {len(table):,} rows. Give one for each age band, {MOST_GROUPS:,} at most.")
    filled = (name for name in table.names if not table.missing(name).any())
    distinct = (name for name in filled if len(table.labels(name).categories) == len(table))
    found = [name for name in distinct if _are_bands(table.labels(name))]
    return min(found, key=lambda name: _numbers_the_rows(table, name), default=None)


def _numbers_the_rows(table: Table, column: str) -> bool:
    cells = [] if table.missing(column).any() else list(table.labels(column))
    return any(cells == [str(first + row) for row in range(len(table))] for first in (0, 1))


def _rows_by_age(table: Table, column: str) -> tuple[list[str], np.ndarray]:
    """A column's bands, youngest first, and the rows that hold them."""
    table.require_unique(column)
    labels = list(table.labels(column))
    rows = []
    for row, label in enumerate(labels):
        if name_key(label) in _EVERYONE and len(labels) > 1:
            warn(f"{table.name}: row {table.line(row)}, '{label}', was taken as a row of totals and left out.")
        elif _are_bands([label]):
            rows.append(row)
        else:
            remedy = "Give each row its band, such as 0-4 or 75+."
            if _SPREADSHEET_DATE.fullmatch(label):
                remedy += " A spreadsheet turns 5-9 into a date, so write 5 to 9 there."
            raise table.error(row, column, "it is not an age band", remedy)
    rows.sort(key=lambda row: lower_age(labels[row]))
    return [labels[row] for row in rows], np.array(rows, int)


def _from_lower_limits(labels: list[str], name: str) -> list[str]:
    """The bands of a table that gives only the age at which each starts, as socialmixr's do."""
    if labels[:1] != ["0"] or not all(map(str.isdecimal, labels)) or _are_bands(labels):
        return labels
    bands = band_labels([*map(int, labels), np.inf])
    warn(f"{name}: the ages were taken as the lower limits of bands, from {bands[0]} to {bands[-1]}.")
    return bands


def _read_population(table: Table, column: str | None) -> tuple[list[str], np.ndarray]:
    bands = _band_column(table) or table.names[0]
    choices = [name for name in table.names if name != bands]
    if len(choices) > 1:
        choices = [name for name in choices if not _numbers_the_rows(table, name)]
    if not choices:
        raise InputError(f"{table.name} needs two columns: the age bands, and the people in each.")
    if column is None and len(choices) != 1 and not table.has("population"):
        raise InputError(
            f"Say with population_column which column of {table.name} to use. {expected_names('', choices)}"
        )
    if column is not None and not table.has(column):
        raise InputError(f"{table.name} has no column '{column}'. {expected_names(column, choices)}")
    labels, order = _rows_by_age(table, bands)
    people = table.numbers(column or (choices[0] if len(choices) == 1 else "population"), low=0)
    return _from_lower_limits(labels, table.name), people[order]


def _read_contacts(source: Any, settings: TableSettings | None) -> tuple[dict[str, list[str]], np.ndarray]:
    """The bands under the table's name, if it names them, and the matrix in order of age."""
    table = read_table(_with_index(source), settings=settings)
    if all(_PLAIN_NUMBER.fullmatch(name) for name in table.names) and len(table.names) == len(table) + 1:
        # Only numbers: the first row was no header.
        table = read_table(source, settings=(settings or TableSettings()).model_copy(update={"header": False}))
    bands = _band_column(table)
    names = [name for name in table.names if name != bands]
    if len(names) == len(table) and (bands is None or _numbers_the_rows(table, bands)):
        # The rows have no labels, so they must be in the order of the columns.
        matrix = np.column_stack([table.numbers(name, low=0) for name in names])
        if not _are_bands(names):
            return {}, matrix
        order = np.argsort([lower_age(name) for name in names])
        if bands is None or not all(map(str.isdecimal, names)):
            return {table.name: [names[i] for i in order]}, matrix[np.ix_(order, order)]
    bands = bands or table.names[0]
    labels, order = _rows_by_age(table, bands)
    headings = sorted((name for name in table.names if name != bands and _are_bands([name])), key=lower_age)
    if headings == labels:
        labels = _from_lower_limits(labels, table.name)
    elif not _are_bands(headings) or band_bounds(headings) != band_bounds(labels):
        raise InputError(
            f"{table.name} has rows for {', '.join(labels[:20])} but columns for {', '.join(headings[:20]) or 'none'}. "
            "A contact matrix needs a column that names the age bands, and a column headed by each band."
        )
    if others := [name for name in table.names if name != bands and name not in headings]:
        warn(f"{table.name}: these columns are not age bands, and were left out: {', '.join(others[:20])}.")
    return {table.name: labels}, np.column_stack([table.numbers(name, low=0)[order] for name in headings])


def _are_bands(texts: Iterable[str]) -> bool:
    """Whether these are adjoining age bands, in any order."""
    try:
        ordered = sorted(texts, key=lower_age)
        return bool(ordered and band_bounds(ordered))
    except InputError:
        return False
