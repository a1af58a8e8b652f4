"""Bounds, fixed entries and weights, given by position or by label, in a table's own order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sqp_jax._host.labelled import Table, as_table, is_frame


def _name_of(value: Any, argument: str) -> str:
    return value.name if isinstance(value, Table) else argument


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2


def spread(table: Table, name: str, value: Any, default: float) -> np.ndarray:
    """A symmetric matrix in the table's order, with `default` wherever `value` is silent.

    `value` is a scalar, a matrix, a labelled table of any of the variables, or {(a, b): number}.
    """
    result = np.full(table.values.shape, np.nan)
    if isinstance(value, Mapping):
        for pair, number in value.items():
            if not _is_pair(pair):
                raise ValueError(f"{name} must name pairs of labels, but names {pair!r}")
            result[tuple(table.positions(name, pair))] = number
    elif isinstance(value, Table) or np.ndim(value) > 0:
        given = as_table(name, value)
        if given.labels is not None and table.labels is not None:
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
    if isinstance(value, list | set | tuple) and all(map(_is_pair, value)):
        flags = all(isinstance(v, bool) for pair in value for v in pair)
        is_mask = flags and len(value) == len(table.values) == 2
        value = value if is_mask else dict.fromkeys(value, 1)
    mask = spread(table, "fixed", value, 0)
    named = table.holding(_name_of(value, "fixed"), mask)
    named.refuse((mask != 0) & (mask != 1), "must be 0 or 1")
    return np.asarray(mask == 1)


def as_weights(table: Table, value: Any) -> np.ndarray | None:
    """`weights` as a matrix. They may be given by entry or by variable, and default to 1."""
    if value is None:
        return None
    if hasattr(value, "items") and not is_frame(value):
        value = dict(value.items())
        if not all(isinstance(key, tuple) and key not in (table.labels or ()) for key in value):
            vector = np.ones(len(table.values))
            vector[table.positions("weights", list(value))] = list(value.values())
            return _by_variable(table, vector)
    elif not isinstance(value, Table) and np.ndim(value) == 1:
        return _by_variable(table, np.asarray(value, float))
    matrix = spread(table, "weights", value, 1)
    named = table.holding(_name_of(value, "weights"), matrix)
    named.refuse(~((matrix >= 0) & (matrix < np.inf)), "is negative or infinite")
    return matrix


def _by_variable(table: Table, vector: np.ndarray) -> np.ndarray:
    n = len(table.values)
    if len(vector) != n:
        raise ValueError(f"weights has {len(vector)} entries, but {table.name} has {n} variables")
    for i in np.flatnonzero(~((vector >= 0) & (vector < np.inf)))[:1]:
        raise ValueError(
            f"weights must be finite and not negative, but {table.label(i)!r} has {vector[i]}"
        )
    return np.asarray(np.outer(np.sqrt(vector), np.sqrt(vector)))
