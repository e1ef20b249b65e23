"""Grouping people by age band and further covariates."""

import itertools

import numpy as np
import pandas as pd

from jaxepi.cohort.limits import OLDEST
from jaxepi.cohort.registry import Strata
from jaxepi.core.errors import InputError
from jaxepi.core.run import warn
from jaxepi.core.terms import Design, Terms
from jaxepi.tables import Table


def stratify(table: Table, age_bands: list[int], terms: Terms, most: int) -> tuple[np.ndarray, Strata]:
    """Each person's stratum, and the strata, of which there may be `most`."""
    band, labels = _age_bands(table.numbers("age", low=0, high=OLDEST), age_bands)
    table.require(*terms.columns)
    columns = {name: table.covariate(name) for name in terms.columns}
    pattern = band
    for column in columns.values():
        codes, distinct = pd.factorize(column)
        pattern = pd.factorize(pattern.astype(np.int64) * len(distinct) + codes)[0]
    example = np.zeros(pattern.max() + 1, np.int64)
    example[pattern] = np.arange(len(pattern))

    design = terms.design(pd.DataFrame({name: c.array[example] for name, c in columns.items()}, range(len(example))))
    # Patterns that the terms do not tell apart are one stratum. Sorting makes the order of rows immaterial.
    rows, merged = np.unique(np.column_stack([band[example], design.matrix]), axis=0, return_inverse=True)
    if len(rows) > most:
        raise InputError(
            f"The age bands and covariates make {len(rows):,} different kinds of person, and the limit for "
            f"this window is {most:,}. Round the numeric covariates, or write bands(column, 20, 30)."
        )
    stratum = merged.astype(np.int32)[pattern]
    in_band = rows[:, :1] == np.arange(len(labels))
    names = (*(f"age={label}" for label in labels[1:]), *design.names)
    covariates = np.column_stack([in_band[:, 1:], rows[:, 1:]])
    _check_separable(covariates, names)
    bands = dict(zip(labels, in_band.T, strict=True))
    return stratum, Strata(covariates, names, np.bincount(stratum), bands, _groups(design, rows[:, 1:]))


def _age_bands(ages: np.ndarray, starts: list[int]) -> tuple[np.ndarray, list[str]]:
    """Each person's band, among the bands that hold someone."""
    labels = [f"{a}-{b - 1}" for a, b in itertools.pairwise([0, *starts])] + [f"{max(starts, default=0)}+"]
    band = np.digitize(np.arange(OLDEST + 1), starts).astype(np.int8)[ages.astype(np.int8)]
    used = np.bincount(band, minlength=len(labels)) > 0
    if not used.all():
        warn(
            f"Nobody is aged {' or '.join(itertools.compress(labels, ~used))}, so the age bands are "
            f"{', '.join(itertools.compress(labels, used))}. The first is the baseline."
        )
    return (np.cumsum(used) - 1).astype(np.int8)[band], list(itertools.compress(labels, used))


def _check_separable(covariates: np.ndarray, names: tuple[str, ...]) -> None:
    centred = covariates - covariates.mean(axis=0)
    own_part = np.abs(np.diag(np.linalg.qr(centred, mode="r"))) if names else []
    lengths = np.linalg.norm(covariates, axis=0)
    for name, own, length in itertools.zip_longest(names, own_part, lengths, fillvalue=0.0):
        if own <= 1e-9 * length:
            raise InputError(
                f"The term '{name}' is the same for everyone, or follows from the age bands and the terms "
                "before it, so its effect cannot be estimated. Take it out of covariates.terms."
            )


def _groups(design: Design, matrix: np.ndarray) -> dict[str, np.ndarray]:
    columns = zip(design.names, matrix.T, strict=True)
    indicators = {name: x == 1 for name, x in columns if np.isin(x, (0, 1)).all()}
    groups = dict(indicators)
    groups |= {f"{name}=0": ~x for name, x in indicators.items() if "=" not in name and ":" not in name}
    for factor, level in design.references.items():
        if others := [x for name, x in indicators.items() if name.startswith(f"{factor}=") and ":" not in name]:
            groups[f"{factor}={level}"] = ~np.any(others, axis=0)
    return groups
