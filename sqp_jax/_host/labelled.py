"""A square table with labels, from an array, nested lists or a DataFrame."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# Mirror entries may differ by this share of their variables' scale, as float32 leaves them.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Table:
    """Values whose rows are in the columns' order. NaN marks an empty cell."""

    values: np.ndarray
    labels: tuple[Hashable, ...] | None
    # What to call it in errors, and the number of its first row where there are no labels.
    name: str
    origin: int = 0

    def label(self, i: int) -> Hashable:
        return int(i) + self.origin if self.labels is None else self.labels[i]

    def cell(self, i: int, j: int) -> str:
        return f"row {self.label(i)!r}, column {self.label(j)!r}"

    def refuse(self, broken: np.ndarray, reason: str) -> None:
        if broken.any():
            i, j = np.unravel_index(broken.argmax(), broken.shape)
            raise ValueError(
                f"{self.name}: {self.cell(int(i), int(j))} {reason}: {self.values[i, j]:.10g}"
            )

    def symmetric(self) -> np.ndarray:
        """The values with empty cells filled from their mirror images, exactly symmetric."""
        values = np.where(np.isnan(self.values), self.values.T, self.values)
        finite = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
        roots = np.sqrt(np.diag(finite))
        with np.errstate(invalid="ignore"):
            apart = np.abs(values - values.T) > _ROUNDING * np.maximum(
                np.outer(roots, roots), finite
            )
        for i, j in np.argwhere(apart)[:1]:
            raise ValueError(
                f"{self.name} is not symmetric: {self.cell(i, j)} is {values[i, j]:.10g}, "
                f"but {self.cell(j, i)} is {values[j, i]:.10g}"
            )
        return np.where(values == values.T, values, values / 2 + values.T / 2)

    def positions(self, name: str, labels: Sequence[Hashable]) -> list[int]:
        index = {self.label(i): i for i in range(len(self.values))}
        for label in labels:
            if label not in index:
                raise ValueError(f"{name} names {label!r}, which is not a label of {self.name}")
        return [index[label] for label in labels]


def is_frame(value: Any) -> bool:
    """Whether this is a DataFrame, found without importing pandas."""
    return all(hasattr(value, name) for name in ("columns", "index", "iloc"))


def with_labels(
    name: str,
    values: np.ndarray,
    rows: Sequence[Hashable] | None,
    columns: Sequence[Hashable] | None,
    origin: int = 0,
) -> Table:
    """Check the shape and the labels, and put the rows in the columns' order."""
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
        raise ValueError(f"{name} must be a square table, not empty, but has shape {values.shape}")
    for kind, labels in (("row", rows), ("column", columns)):
        seen: dict[Hashable, int] = {}
        for i, label in enumerate(labels or (), origin):
            if seen.setdefault(label, i) != i:
                raise ValueError(
                    f"{name}: {kind}s {seen[label]} and {i} have the same label, {label!r}"
                )
    if rows is not None and columns is not None:
        place = {label: i for i, label in enumerate(rows)}
        for i, label in enumerate(columns, origin):
            if label not in place:
                extra = next(row for row in rows if row not in columns)
                raise ValueError(
                    f"{name}: column {i}, {label!r}, has no row, and row {extra!r} has no column"
                )
        values = values[[place[label] for label in columns]]
    labels = rows if columns is None else columns
    return Table(values, None if labels is None else tuple(labels), name, origin)


def frame_labels(frame: Any) -> tuple[list[Hashable] | None, list[Hashable] | None]:
    """A DataFrame's row and column labels. A mere count, beside real labels, is none."""
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    if set(rows) == set(columns):
        return rows, columns
    if rows == list(range(len(rows))):
        return None, columns
    if columns == list(range(len(columns))):
        return rows, None
    # read_csv makes numbers of the row labels, and text of the column labels.
    spelled = {str(label): label for label in columns}
    return [spelled.get(str(label), label) for label in rows], columns


def as_table(name: str, value: Any) -> Table:
    if isinstance(value, Table):
        return value
    rows, columns = frame_labels(value) if is_frame(value) else (None, None)
    if is_frame(value):
        cells = value.to_numpy()
        value = (
            cells
            if cells.dtype != object
            else value.astype(object).where(value.notna(), None).to_numpy()
        )
    elif np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    elif isinstance(value, list | tuple):
        for i, row in enumerate(value):
            if np.ndim(row) != 1 or len(row) != len(value):
                raise ValueError(
                    f"{name} must be square, but row {i} does not have {len(value)} entries"
                )
    cells = np.asarray(value)
    if cells.dtype.kind not in "biuf" and cells.ndim == 2:
        for (i, j), cell in np.ndenumerate(np.asarray(value, object)):
            if cell is not None and (
                isinstance(cell, complex | str) or not hasattr(cell, "__float__")
            ):
                where = (
                    f"row {(rows or range(i + 1))[i]!r}, column {(columns or range(j + 1))[j]!r}"
                )
                raise ValueError(f"{name}: {where} is not a real number: {cell!r}")
    return with_labels(name, cells.astype(float) if cells.ndim == 2 else cells, rows, columns)


def spread(table: Table, name: str, value: Any, default: float) -> np.ndarray:
    """A symmetric matrix in the table's order, with `default` wherever `value` is silent.

    `value` is a scalar, a matrix, a labelled table of any of the variables, or {(a, b): number}.
    """
    result = np.full(table.values.shape, np.nan)
    if isinstance(value, Mapping):
        for pair, number in value.items():
            if not isinstance(pair, tuple) or len(pair) != 2:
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
    result = Table(
        result,
        table.labels,
        getattr(value, "name", name) if isinstance(value, Table) else name,
        table.origin,
    ).symmetric()
    return np.where(np.isnan(result), default, result)


def read_mask(table: Table, value: Any) -> np.ndarray:
    """`fixed`, from a mask or from pairs of labels."""
    if isinstance(value, list | set | tuple) and all(
        isinstance(pair, tuple) and len(pair) == 2 for pair in value
    ):
        is_mask = len(value) == len(table.values) == 2 and all(
            isinstance(v, bool) for pair in value for v in pair
        )
        value = value if is_mask else dict.fromkeys(value, 1)
    mask = spread(table, "fixed", value, 0)
    named = value.name if isinstance(value, Table) else "fixed"
    Table(mask, table.labels, named, table.origin).refuse(
        (mask != 0) & (mask != 1), "must be 0 or 1"
    )
    return np.asarray(mask == 1)


def read_weights(table: Table, value: Any) -> np.ndarray | None:
    """`weights` as a matrix. They may be given by entry or by variable, and default to 1."""
    if value is None:
        return None
    n, labelled = len(table.values), hasattr(value, "items") and not is_frame(value)
    items = dict(value.items()) if labelled else {}
    if labelled and not all(
        isinstance(key, tuple) and key not in (table.labels or ()) for key in items
    ):
        vector = np.ones(n)
        vector[table.positions("weights", list(items))] = list(items.values())
    elif not labelled and not isinstance(value, Table) and np.ndim(value) == 1:
        vector = np.asarray(value, float)
    else:
        matrix = spread(table, "weights", items if labelled else value, 1)
        Table(matrix, table.labels, "weights", table.origin).refuse(
            ~((matrix >= 0) & (matrix < np.inf)), "is negative or infinite"
        )
        return matrix
    if len(vector) != n:
        raise ValueError(f"weights has {len(vector)} entries, but {table.name} has {n} variables")
    for i in np.flatnonzero(~((vector >= 0) & (vector < np.inf)))[:1]:
        raise ValueError(
            f"weights must be finite and not negative, but {table.label(i)!r} has {vector[i]}"
        )
    return np.asarray(np.outer(np.sqrt(vector), np.sqrt(vector)))


def like_input(original: Any, table: Table, values: np.ndarray) -> Any:
    """`values` in the kind of container that the user gave, with its labels and its row order."""
    if is_frame(original):
        rows, columns = frame_labels(original)
        ordered = values[table.positions("table", rows)] if rows and columns else values
        return type(original)(ordered, index=original.index, columns=original.columns)
    return values.tolist() if isinstance(original, list | tuple) else values
