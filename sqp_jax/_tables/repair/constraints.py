"""Converts bounds, fixed entries and weights, given by position or by label, to arrays."""

import dataclasses
import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from sqp_jax._core.frames import is_frame
from sqp_jax._tables.account import Reading
from sqp_jax._tables.constraints import read_constraint
from sqp_jax._tables.dialect import NO_FLAGS, Dialect
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table, as_table


def _name_of(value: Any, argument: str) -> str:
    return value.name if isinstance(value, Table) else argument


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2


def is_list_of_pairs(value: Any) -> bool:
    return isinstance(value, list | set | tuple) and all(map(_is_pair, value))


def from_file(table: Table, name: str, value: Any, dialect: Dialect = NO_FLAGS) -> Any:
    """The argument, read against the table's labels if it is a path.

    It is held dense unless `table` has only its names.
    """
    if isinstance(value, str | os.PathLike):
        path, is_mask = os.fspath(value), name == "fixed"
        value = read_constraint(path, table, dialect.for_another_file(name))
        has_zeros = isinstance(value, SparseTable) and value.absent == 0
        says = np.nan_to_num(value.values) != 0 if is_mask else np.isfinite(value.values)
        if not (says.any() or (has_zeros and not is_mask)):
            raise ValueError(
                f"{path}: it constrains nothing, as it has no {'1' if is_mask else 'number'}"
            )
    if isinstance(value, SparseTable) and table.values.size:
        return among(table, value).dense()
    return value


def among(table: Table, given: SparseTable) -> SparseTable:
    """The `given` entries in the table's order: by label if both have any, or by position."""
    names, n = given.names, len(table)
    if names.labels is not None and table.labels is not None:
        return given.at(table, table.positions(names.name, names.labels))
    if len(names) != n:
        raise ValueError(
            f"{names.name} has shape {(len(names),) * 2}, but {table.name} has {(n, n)}"
        )
    return given


def readings(*sources: Any) -> list[Reading]:
    """How those of the arguments that came from files were read."""
    tables = (source.names for source in sources if isinstance(source, Table | SparseTable))
    return [table.reading for table in tables if table.reading]


def places_of(table: Table, name: str, pairs: Collection[Any]) -> list[tuple[int, int]]:
    """The row and the column of each pair of labels."""
    for pair in pairs:
        if not _is_pair(pair):
            raise ValueError(f"{name} must name pairs of labels, but names {pair!r}")
    positions = table.positions(name, [label for pair in pairs for label in pair])
    return list(zip(positions[::2], positions[1::2], strict=True))


def spread(table: Table, name: str, value: Any, default: float) -> np.ndarray:
    """A symmetric matrix in the table's order, with `default` wherever `value` gives nothing.

    `value` is a scalar, a matrix, a labelled table of any of the variables, or {(a, b): number}.
    """
    result = np.full(table.values.shape, np.nan)
    if isinstance(value, Mapping):
        for place, number in zip(places_of(table, name, value), value.values(), strict=True):
            result[place] = number
    elif isinstance(value, Table) or np.ndim(value) > 0:
        given = as_table(name, value)
        if (
            given.labels is not None
            and table.labels is not None
            and len(given.values) == len(given.labels)
        ):
            places = table.positions(given.name, given.labels)
            result[np.ix_(places, places)] = given.values
        elif given.values.shape == result.shape:
            result = given.values
        else:
            raise ValueError(
                f"{given.name} has shape {given.values.shape}, but {table.name} has {result.shape}"
            )
    elif value is not None:
        if np.isnan(value):
            raise ValueError(f"{name} must be a number, but is NaN")
        result[:] = value
    result = table.holding(_name_of(value, name), result).symmetric()
    return np.where(np.isnan(result), default, result)


def as_mask(table: Table, value: Any) -> np.ndarray:
    """`fixed`, from a mask or from pairs of labels."""
    if is_list_of_pairs(value):
        flags = all(isinstance(v, bool) for pair in value for v in pair)
        is_mask = flags and len(value) == len(table.values) == 2
        value = value if is_mask else dict.fromkeys(value, 1)
    if isinstance(value, Table) and value.values.shape == value.values.T.shape:
        # In a file, a 0 across from a 1 only fills the other triangle.
        value = dataclasses.replace(
            value, values=np.where((value.values == 0) & (value.values.T == 1), 1, value.values)
        )
    mask = spread(table, "fixed", value, 0)
    named = table.holding(_name_of(value, "fixed"), mask)
    named.refuse((mask != 0) & (mask != 1), "must be 0 or 1")
    return np.asarray(mask == 1)


def as_weights(table: Table, value: Any) -> np.ndarray | None:
    """`weights` as a matrix. They may be given by entry or by variable, and default to 1."""
    if value is None:
        return None
    if (vector := weights_by_variable(table, value)) is not None:
        return np.asarray(np.outer(np.sqrt(vector), np.sqrt(vector)))
    by_entry = dict(value.items()) if _has_keys(value) else value
    matrix = spread(table, "weights", by_entry, 1)
    named = table.holding(_name_of(value, "weights"), matrix)
    named.refuse(~((matrix >= 0) & (matrix < np.inf)), "is negative or infinite")
    return matrix


def _has_keys(value: Any) -> bool:
    return hasattr(value, "items") and not is_frame(value)


def weights_by_variable(table: Table, value: Any) -> np.ndarray | None:
    """`weights` as a vector, or None if they are not given by variable."""
    n = len(table.values)
    if isinstance(value, Table) and len(value.values) < value.values.shape[1]:
        row = np.where(np.isnan(value.values[0]), 1, value.values[0])
        unlabelled = value.labels is None or table.labels is None
        value = row if unlabelled else dict(zip(value.labels or (), row, strict=True))
    if _has_keys(value):
        value, labels = dict(value.items()), set(table.labels or ())
        if all(isinstance(key, tuple) and key not in labels for key in value):
            return None
        vector = np.ones(n)
        vector[table.positions("weights", list(value))] = list(value.values())
    elif not isinstance(value, Table) and np.ndim(value) == 1:
        vector = np.asarray(value, float)
    else:
        return None
    if len(vector) != n:
        raise ValueError(f"weights has {len(vector)} entries, but {table.name} has {n} variables")
    for i in np.flatnonzero(~((vector >= 0) & (vector < np.inf)))[:1]:
        raise ValueError(
            f"weights must be finite and not negative, but {table.label(i)!r} has {vector[i]}"
        )
    return vector


def as_groups(table: Table, value: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """`equal`, as the rows and columns of each group in the upper triangle.

    Groups that share an entry are merged.
    """
    groups: list[set[tuple[int, ...]]] = []
    for k, given in enumerate(() if value is None else value):
        pairs = list(given) if isinstance(given, list | tuple | set | np.ndarray) else [given]
        if len(pairs) < 2 or not all(
            isinstance(p, list | tuple | np.ndarray) and len(p) == 2 for p in pairs
        ):
            raise ValueError(f"equal[{k}] must list two or more pairs of labels, but is {given!r}")
        group = {tuple(sorted(_places(table, f"equal[{k}]", pair))) for pair in pairs}
        groups = [other for other in groups if not other & group] + [
            group.union(*(other for other in groups if other & group))
        ]
    return [tuple(np.array(sorted(group)).T) for group in groups if len(group) > 1]


def _places(table: Table, name: str, pair: Any) -> list[int]:
    """A pair of labels or, if they are no labels, of positions from 0."""
    n, labelled = len(table.values), table.labels is not None
    if labelled and all(
        isinstance(k, int | np.integer) and 0 <= k < n and k not in (table.labels or ())
        for k in pair
    ):
        return [int(k) for k in pair]
    return table.positions(name, list(pair))
