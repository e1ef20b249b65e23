"""The edges in a table, a NetworkX graph or a sparse matrix, just as they are listed."""

import hashlib
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from jaxepi.core.errors import InputError, expected_names
from jaxepi.core.run import note_input, warn
from jaxepi.core.settings import TableSettings
from jaxepi.tables import TableSource, name_key, read_table

COLUMNS = ("source", "target", "weight")

_OTHER_ENDS = ("from", "to")
_SMALLEST_MATRIX = 4
_MOST_PEOPLE = 50_000_000
_MOST_EDGES = 200_000_000
_LARGEST_WEIGHT = 1e15


class Graph(Protocol):
    """A NetworkX graph, recognised without importing NetworkX."""

    def is_directed(self) -> bool: ...


NetworkSource: TypeAlias = TableSource | Graph | sparse.sparray | sparse.spmatrix


class Listing(NamedTuple):
    """`ends` holds positions in `names`, a pair for each listed edge. `place` tells the user where one is."""

    name: str
    names: pd.Index
    ends: np.ndarray
    weights: np.ndarray | None
    place: Callable[[int], str]


def read_listing(source: Any, layer: str, columns: Mapping[str, str], settings: TableSettings) -> Listing:
    """Read the "disease" or "awareness" layer. Our names for the latter's columns begin with awareness_."""
    prefix = "awareness_" if layer == "awareness" else ""
    columns = {prefix + ours: columns[prefix + ours] for ours in COLUMNS if prefix + ours in columns}
    if sparse.issparse(source):
        _refuse_unused(columns, "A sparse matrix")
        return _checked(_from_matrix(source, f"the {layer} matrix"))
    if hasattr(source, "is_directed"):
        attribute = columns.pop(f"{prefix}weight", None)
        _refuse_unused(columns, "A graph")
        return _checked(_from_graph(source, f"the {layer} graph", attribute))
    if isinstance(source, np.ndarray):
        raise InputError(
            "An array could be an adjacency matrix or an edge list. Pass scipy.sparse.csr_array(array) for "
            "the first, or pandas.DataFrame(array) for the second."
        )
    return _from_table(source, prefix, columns, settings)


def _refuse_unused(columns: Mapping[str, str], what: str) -> None:
    if columns:
        raise InputError(f"{what} has no column to map to '{next(iter(columns))}'. Leave it out of columns.")


def _check_size(name: str, people: int, edges: int) -> None:
    if people > _MOST_PEOPLE or edges > _MOST_EDGES:
        raise InputError(
            f"{name} is too large: the limits are {_MOST_PEOPLE:,} people and {_MOST_EDGES:,} edges. "
            "Simulate a part of it."
        )


def _from_table(source: Any, prefix: str, columns: dict[str, str], settings: TableSettings) -> Listing:
    table = read_table(source, columns=columns, settings=settings, expect=(*COLUMNS, *_OTHER_ENDS))
    *ends, weight = (prefix + ours if table.has(prefix + ours) else ours for ours in COLUMNS)
    if columns.keys() - {weight} and not all(map(table.has, ends)):
        raise InputError(f"Name both ends of an edge, with --column {prefix}source=NAME --column {prefix}target=NAME.")
    rest = [name for name in table.names if name_key(name) != name_key(weight)]
    if len(rest) < 2:
        raise InputError(f"{table.name} needs two columns, for the people at the ends of each edge.")
    named = next((pair for pair in (ends, _OTHER_ENDS) if all(map(table.has, pair))), None)
    if named is None and len(table) >= _SMALLEST_MATRIX and len(table.names) - len(table) in (0, 1):
        raise InputError(
            f"{table.name} has a column for each row, as an adjacency matrix does. Give an edge list, with a row for "
            f"each pair in contact. If it is one, name its ends with --column {prefix}source=NAME "
            f"--column {prefix}target=NAME."
        )
    ends = named or rest[:2]
    codes, people = table.numbered(*ends)
    _check_size(table.name, len(people), len(table))
    weights = table.numbers(weight, low=0, high=_LARGEST_WEIGHT) if table.has(weight) else None
    unused = [name for name in rest if name_key(name) not in map(name_key, ends)]
    if unused and named is None:
        warn(
            f"{table.name}: the columns '{ends[0]}' and '{ends[1]}' were taken as the ends of each edge. If that "
            f"is wrong, give --column {prefix}source=NAME --column {prefix}target=NAME."
        )
    if unused and weights is None:
        warn(
            f"{table.name}: every edge was given weight 1, and the column '{unused[0]}' was not used. If a "
            f"column holds weights, name it with --column {prefix}weight=NAME."
        )
    return Listing(table.name, people, np.stack(codes, axis=1), weights, lambda row: f"row {table.line(row)}")


def _from_graph(graph: Any, name: str, attribute: str | None) -> Listing:
    if graph.is_directed():
        raise InputError(f"{name} is directed, but contacts go both ways. Pass graph.to_undirected().")
    _check_size(name, len(graph), graph.number_of_edges())
    names = pd.Index([str(node) for node in graph], dtype="str")
    if names.has_duplicates:
        raise InputError(f"{name} has two nodes that read '{names[names.duplicated()][0]}'. Rename one.")
    position = {node: number for number, node in enumerate(graph)}
    edges = list(graph.edges(data=attribute or "weight"))
    ends = np.array([(position[one], position[other]) for one, other, _ in edges], np.int64).reshape(-1, 2)
    weights = None
    if any(weight is not None for *_, weight in edges):
        weights = np.array([weight if isinstance(weight, Real) else np.nan for *_, weight in edges], float)
    elif attribute is not None and edges:
        known = next(iter(graph.edges(data=True)))[2]
        raise InputError(f"The edges of {name} have no '{attribute}'. {expected_names(attribute, known)}")
    return Listing(name, names, ends, weights, lambda edge: "edge ({}, {})".format(*names[ends[edge]]))


def _from_matrix(source: Any, name: str) -> Listing:
    if source.ndim != 2 or source.shape[0] != source.shape[1] or source.dtype.kind not in "biuf":
        raise InputError(f"{name} must be square and real, with a row and a column for each person.")
    _check_size(name, source.shape[0], source.nnz // 2)
    matrix: Any = sparse.csr_array(source, dtype=float, copy=True)
    matrix.sum_duplicates()
    # Anything that is not a number is left in for the check on weights, which names the entry.
    if np.isfinite(matrix.data).all():
        excess = (abs(matrix - matrix.T) > 1e-12 * abs(matrix)).tocoo()
        if excess.nnz:
            raise InputError(
                f"{name} is not symmetric: entry ({excess.row[0]}, {excess.col[0]}) differs from its mirror "
                "image. If it lists each edge once, pass matrix + matrix.T."
            )
        matrix = sparse.triu(matrix)
    matrix = matrix.tocoo()
    matrix.eliminate_zeros()
    ends = np.stack([matrix.row, matrix.col], axis=1)
    names = pd.RangeIndex(source.shape[0]).astype("str")
    return Listing(name, names, ends, matrix.data, lambda edge: "entry ({}, {})".format(*ends[edge]))


def _checked(listing: Listing) -> Listing:
    """Do for a graph or matrix what the table reader does for a file: check weights, and take a checksum."""
    digest = hashlib.sha256("\0".join(listing.names.tolist()).encode(errors="replace"))
    digest.update(listing.ends.astype(np.int64).tobytes())
    if (weights := listing.weights) is not None:
        if not (valid := (weights >= 0) & (weights <= _LARGEST_WEIGHT)).all():
            edge = int(valid.argmin())
            found = "missing or not a number" if np.isnan(weights[edge]) else f"{weights[edge]:g}"
            raise InputError(
                f"{listing.name}, {listing.place(edge)}: the weight is {found}. Give every edge a weight "
                f"from 0 to {_LARGEST_WEIGHT:g}."
            )
        digest.update(weights.tobytes())
    note_input(listing.name, digest.hexdigest())
    return listing
