"""From a table to the checked rows of one observed series."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.calibration.files import CalibrationFile, Observation
from jaxepi.compartments import Groups
from jaxepi.compartments.files import LONGEST_RUN
from jaxepi.compartments.groups import parse_ages
from jaxepi.compartments.quantities import YEAR
from jaxepi.core.errors import InputError, expected_names
from jaxepi.core.run import warn
from jaxepi.tables import Table

_EVERYONE = "all"
_MOST_ROWS = 100_000
_MOST_FORECAST_ROWS = 1000
# Calendar months differ by less than this ratio, and a missing row by more.
_UNEVEN = 1.25
# A first interval may reach this share of its length before day 0, as a month or a rounded year does.
_OVERHANG = 0.1
# Noisy counts of new cases do not rise so many times without once falling.
_MANY_RISES = 14


@dataclass(frozen=True)
class Series:
    """The rows of one of the `[[observations]]`.

    Attributes:
        rows: `group`, the `day` of the row, the `start` and `end` of the time that it covers, `observed`
            (NaN in a gap or a forecast), and `trials`.
        members: For each label under `group`, 1 for the model's groups that it covers and 0 for the rest.
    """

    observation: Observation
    rows: pd.DataFrame
    members: dict[str, np.ndarray]

    def observed(self) -> "Series":
        """Without the gaps."""
        return replace(self, rows=self.rows.loc[self.rows["observed"].notna()])

    def continued(self, until: float) -> "Series":
        """With empty rows at the usual spacing, up to that day."""
        parts = []
        for _, rows in self.rows.groupby("group", sort=False):
            last, days = rows.iloc[-1], rows["day"].to_numpy()
            spacing = np.median(np.diff(days)) if len(days) > 1 else max(last["end"], 1.0)
            count = int((until - last["end"]) / spacing + 1e-9)
            stride = max(1, -(-count // _MOST_FORECAST_ROWS))
            shifts = spacing * np.arange(stride, count + 1, stride)
            length = (rows["end"] - rows["start"]).median()
            ahead = {"day": last["day"] + shifts, "end": last["end"] + shifts, "observed": np.nan}
            ahead |= {"start": ahead["end"] - length, "group": last["group"], "trials": last["trials"]}
            parts += [rows, pd.DataFrame(ahead)] if len(shifts) else [rows]
        return replace(self, rows=pd.concat(parts, ignore_index=True))


def read_series(table: Table, observation: Observation, file: CalibrationFile, groups: Groups) -> Series:
    """Check the columns of an observation, and work out the time and the groups that each row covers."""
    if len(table) > _MOST_ROWS:
        raise InputError(f"{table.name} has over {_MOST_ROWS:,} rows. Add up the cases by day or by week.")
    table.require(observation.time, observation.column)
    labels, members = _read_groups(table, observation, groups)
    rows = pd.DataFrame(
        {"group": labels, "day": file.days_in(table, observation.time), **_read_counts(table, observation)}
    )
    rows = rows.iloc[np.lexsort((rows["day"], pd.Categorical(rows["group"], list(members)).codes))]
    _refuse_repeats(table, observation, rows)
    rows["start"] = rows["end"] = rows["day"]
    if observation.flow:
        for _, part in rows.groupby("group", sort=False):
            rows.loc[part.index, ["start", "end"]] = _intervals(observation, part)
            _question_running_total(observation, part["observed"].dropna().to_numpy())
    since, until = (_day(file, time) for time in (observation.since, observation.until))
    if since is not None:
        rows = rows.loc[rows["start"] >= since - 1e-6]
    if until is not None:
        rows = rows.loc[rows["day"] <= until + 1e-6]
    if rows["observed"].isna().all():
        window = " between since and until" if (since, until) != (None, None) else ""
        raise InputError(f"{table.name} has no value of '{observation.column}'{window}. Give at least one.")
    rows = _within_run(table, observation, rows, file.days)
    rows["trials"] = rows["trials"].fillna(np.ceil(rows["trials"].median()))
    return Series(observation, rows.reset_index(drop=True), members)


def _read_counts(table: Table, observation: Observation) -> dict[str, Any]:
    column, trials = observation.column, observation.trials
    if observation.distribution == "normal":
        return {"observed": table.numbers(column, optional=True), "trials": 1.0}
    counts = table.numbers(column, optional=True)
    if (wrong := counts < 0).any():
        raise table.error(int(wrong.argmax()), column, "a count cannot be negative", "Correct it, or empty the cell.")
    if (wrong := counts % 1 > 0).any():
        remedy = 'Give the counts themselves, or for rates and averages set distribution = "normal".'
        raise table.error(int(wrong.argmax()), column, "a count must be a whole number", remedy)
    if trials is None:
        return {"observed": counts, "trials": 1.0}
    tested = table.numbers(trials, optional=True, low=0, whole=True) if isinstance(trials, str) else trials
    if (wrong := ~np.isnan(counts) & ~(counts <= tested)).any():
        problem = "the number of trials is missing or smaller"
        raise table.error(int(wrong.argmax()), column, problem, "Correct one of the two.")
    return {"observed": np.where(tested == 0, np.nan, counts), "trials": np.where(tested == 0, np.nan, tested)}


def _read_groups(table: Table, observation: Observation, groups: Groups) -> tuple[Any, dict[str, np.ndarray]]:
    column = observation.group_column
    labels = table.labels(column) if column else None
    members = {}
    for label in (observation.group or [_EVERYONE]) if labels is None else labels.categories:
        covered = _covered(label, groups)
        if covered is not None and not (covered * sum(members.values())).any():
            members[label] = covered
            continue
        problem, remedy = (
            ("it is no group of the model, nor a run of its age bands", expected_names(label, groups.labels))
            if covered is None
            else ("it overlaps another group of the series", "Count each person once.")
        )
        if column and labels is not None:
            raise table.error(int(np.argmax(labels == label)), column, problem, remedy)
        raise InputError(f"The series '{observation.title}' has the group '{label}': {problem}. {remedy}")
    if labels is not None:
        return np.asarray(labels, object), dict(sorted(members.items(), key=lambda item: item[1].argmax()))
    label = ", ".join(members)
    return label, {label: np.sum(list(members.values()), axis=0)}


def _covered(label: str, groups: Groups) -> np.ndarray | None:
    """The model's groups that a label stands for: one by name, adjoining age bands, or all."""
    for spelling in (str, str.casefold):
        if (named := np.array([spelling(label) == spelling(own) for own in groups.labels], float)).any():
            return named
    if label.casefold() in (_EVERYONE, "total"):
        return np.ones(len(groups))
    if groups.ages is None:
        return None
    try:
        low, high = parse_ages(label)
    except InputError:
        return None
    bounds = np.array(groups.ages)
    # Bands are written both as 0-4 and as 0-5, and 65+ ends where the model does.
    ends = [end for end in (min(high, bounds[-1]), high - 1) if end in bounds and end > low]
    return ((bounds[:-1] >= low) & (bounds[1:] <= ends[0])) * 1.0 if low in bounds and ends else None


def _refuse_repeats(table: Table, observation: Observation, rows: pd.DataFrame) -> None:
    repeated = rows.duplicated(["group", "day"]).to_numpy()
    if repeated.any():
        first, second = rows.index[repeated.argmax() - 1 : repeated.argmax() + 1]
        remedy = "Remove one of the two rows, or add them up."
        if observation.group_column is None:
            remedy += " If the rows are for different groups, name their column with group_column."
        raise table.error(second, observation.time, f"it repeats the time of row {table.line(first)}", remedy)


def _intervals(observation: Observation, rows: pd.DataFrame) -> np.ndarray:
    """The start and end of the time that each count of one group covers."""
    days, about = rows["day"].to_numpy(), f"The series '{observation.title}'"
    gaps, forwards = np.diff(days), observation.dated == "start"
    if observation.interval is not None:
        lengths = np.full(len(days), observation.interval)
        if (np.diff(days[rows["observed"].notna()]) * _UNEVEN < observation.interval).any():
            warn(f"{about} has overlapping intervals, which count cases twice: estimates will be too sure.")
    elif not len(gaps):
        raise InputError(f"{about} has a single row. Give the days that it covers, as in interval = 7.")
    else:
        usual = outer = float(np.median(gaps))
        if gaps.max() > _UNEVEN * gaps.min():
            outer = days[0] if not forwards and 0 < days[0] <= max(gaps.max(), usual) else usual
            warn(
                f"{about} has uneven dates. Each count was taken to cover all the time "
                f"{'until the next row, and the last' if forwards else 'since the row before, and the first'} "
                f"{outer:.4g} days. If instead rows are missing, set interval = {usual:.4g}."
            )
        elif rows["observed"].isna().mean() >= 0.5:
            warn(
                f"{about} is empty in many rows. Each count was taken to cover its own row's {usual:.4g} "
                "days. If it covers the empty rows too, give its days, as in interval = 7."
            )
        lengths = np.append(gaps, outer) if forwards else np.append(outer, gaps)
    return np.stack([days, days + lengths] if forwards else [days - lengths, days], axis=1)


def _question_running_total(observation: Observation, counts: np.ndarray) -> None:
    steps = np.diff(counts)
    if (steps >= 0).all() and (steps > 0).sum() >= _MANY_RISES:
        warn(
            f"The series '{observation.title}' never falls, like a running total, but each count was taken as new in "
            "its own interval. If it is cumulative, give the differences between its rows."
        )


def _day(file: CalibrationFile, time: Any) -> float | None:
    """`since` or `until`, which are written as the table's times are, as a day of the run."""
    if time is None:
        return None
    if file.start_year is not None and not isinstance(time, str | date):
        return (time - file.start_year) * YEAR
    if isinstance(day := file.day_of(time), str):
        raise InputError(f"since and until take a date or a number, but one is '{day[:80]}'.")
    return day


def _within_run(table: Table, observation: Observation, rows: pd.DataFrame, days: Any) -> pd.DataFrame:
    early = rows["start"] < -_OVERHANG * (rows["end"] - rows["start"]) - 1e-6
    late = rows["end"] > (days or LONGEST_RUN) + 1e-6
    for position in rows.index[early & rows["observed"].notna()][:1]:
        day, start, end = (rows[name][position] for name in ("day", "start", "end"))
        problem = f"it falls on day {day:g}, before the run starts"
        remedy = "Move start earlier, or leave out the early rows with since = ... under [[observations]]."
        if day >= 0:
            problem = f"its count covers days {start:g} to {end:g}, but the run starts on day 0"
            remedy += ' If a row is dated by the start of its interval, set dated = "start".'
        raise table.error(position, observation.time, problem, remedy)
    for position in rows.index[late & rows["observed"].notna()][:1]:
        problem = f"it reaches day {rows.loc[position, 'end']:g}, after the run ends"
        remedy = "Raise days, or leave out the late rows with until = ... under [[observations]]."
        raise table.error(position, observation.time, problem, remedy)
    kept = rows.loc[~early & ~late].copy()
    kept[["start", "end"]] = kept[["start", "end"]].clip(lower=0)
    return kept
