"""A square table with labels, from an array, nested lists or a DataFrame."""

import importlib.util
import math
import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sqp_jax._core.frames import frame_labels, is_frame
from sqp_jax._jax.memory import require_memory
from sqp_jax._tables.account import Reading

# Mirror entries may differ by this share of their variables' scale, as float32 leaves them.
_ROUNDING = 1e-6
BY_BLOCKS = "a sparse table can be repaired block by block, with sparse=True"


@dataclass(frozen=True)
class Table:
    """Values whose rows are in the columns' order. NaN marks an empty cell."""

    values: np.ndarray
    labels: tuple[Hashable, ...] | None
    # What to call it in errors, and the number of its first row where there are no labels.
    name: str
    origin: int = 0
    # How it was read, if it came from a file.
    reading: Reading | None = None
    # If it came from a workbook, the number of each row there and the letters of each column.
    sheet_places: tuple[dict[int, int], dict[int, str]] = field(default_factory=lambda: ({}, {}))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def names(self) -> "Table":
        """The table without its columns, which still has its size, its labels and its name."""
        return replace(self, values=np.zeros((len(self), 0)))

    def dense(self) -> "Table":
        return self

    def diagonal(self) -> np.ndarray:
        return self.values.diagonal()

    def label(self, i: int) -> Hashable:
        return int(i) + self.origin if self.labels is None else self.labels[i]

    def cell(self, i: int, j: int) -> str:
        rows, columns = self.sheet_places
        address = f" (cell {columns[j]}{rows[i]})" if i in rows and j in columns else ""
        return f"row {self.label(i)!r}, column {self.label(j)!r}{address}"

    def refuse(self, broken: np.ndarray, reason: str, advice: str = "") -> None:
        if broken.any():
            i, j = np.unravel_index(broken.argmax(), broken.shape)
            where = f"{self.name}: {self.cell(int(i), int(j))}"
            raise ValueError(f"{where} {reason}: {self.values[i, j]:.10g}{advice}")

    def from_percentages(self) -> "Table":
        """Correlations, divided by 100 if the diagonal shows them to be percentages."""
        return replace(self, values=self.values / 100) if np.all(self.diagonal() == 100) else self

    def holding(self, name: str, values: np.ndarray) -> "Table":
        """Another table over the same variables."""
        return Table(values, self.labels, name, self.origin)

    def symmetric(self, advice: str = "") -> np.ndarray:
        """The values with empty cells filled from their mirror images, exactly symmetric."""
        values = np.where(np.isnan(self.values), self.values.T, self.values)
        if np.array_equal(values, values.T, equal_nan=True):
            return values
        finite = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
        roots = np.sqrt(np.diag(finite))
        scale = np.maximum(np.outer(roots, roots), finite)
        with np.errstate(invalid="ignore"):
            apart = np.abs(values - values.T) > _ROUNDING * scale
        for i, j in np.argwhere(apart)[:1]:
            raise ValueError(
                f"{self.name} is not symmetric: {self.cell(i, j)} is {values[i, j]:.10g}, "
                f"but {self.cell(j, i)} is {values[j, i]:.10g}{advice}"
            )
        return np.where(values == values.T, values, values / 2 + values.T / 2)

    def positions(self, name: str, labels: Sequence[Hashable]) -> list[int]:
        index = {self.label(i): i for i in range(len(self.values))}
        for label in labels:
            if label not in index:
                raise ValueError(f"{name} names {label!r}, which is not a label of {self.name}")
        return [index[label] for label in labels]


def require_room(name: str, n: int, copies: int = 1, remedy: str = "") -> None:
    """Refuse a table if so many dense matrices of its size would not fit in memory."""
    require_memory(f"{name}: a dense table of {n} variables", 8 * copies * n**2, remedy)


def with_labels(
    name: str,
    values: np.ndarray,
    rows: Sequence[Hashable] | None,
    columns: Sequence[Hashable] | None,
    origin: int = 0,
) -> Table:
    """Check the shape and the labels, and put the rows in the columns' order."""
    order, labels = row_order(name, values.shape, rows, columns, origin)
    return Table(values if order is None else values[order], labels, name, origin)


def _stack_advice(shape: tuple[int, ...]) -> str:
    is_stack = len(shape) > 2 and shape[-1] == shape[-2]
    return "; for a stack of matrices, use solve_batch(nearest_correlation, stack)" * is_stack


def row_order(
    name: str,
    shape: tuple[int, ...],
    rows: Sequence[Hashable] | None,
    columns: Sequence[Hashable] | None,
    origin: int = 0,
) -> tuple[list[int] | None, tuple[Hashable, ...] | None]:
    """The rows that match the columns in turn, if both have labels, and those labels."""
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(
            f"{name} must be a square table, not empty, but has shape {shape}{_stack_advice(shape)}"
        )
    order = None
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
        order = [place[label] for label in columns]
    labels = rows if columns is None else columns
    return order, None if labels is None else tuple(labels)


def as_table(name: str, value: Any) -> Table:
    if isinstance(value, Table):
        return value
    rows, columns = frame_labels(value) if is_frame(value) else (None, None)
    if is_frame(value):
        if value.to_numpy().dtype == object:
            value = value.astype(object).where(value.notna(), None)
        value = value.to_numpy()
    elif hasattr(value, "toarray"):  # a sparse matrix
        require_room(name, math.isqrt(math.prod(value.shape)))
        value = value.toarray()
    elif np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    elif isinstance(value, list | tuple):
        for i, row in enumerate(value):
            if np.ndim(row) != 1 or len(row) != len(value):
                raise ValueError(
                    f"{name} must be square, but row {i} does not have {len(value)} entries"
                    + _stack_advice((len(value), *np.shape(row)))
                )
    cells = np.asarray(value)
    if cells.dtype.kind not in "biuf" and cells.ndim == 2:
        for (i, j), cell in np.ndenumerate(np.asarray(value, object)):
            real = hasattr(cell, "__float__") and not isinstance(cell, complex | str)
            if cell is not None and not real:
                row, column = rows[i] if rows else i, columns[j] if columns else j
                where = f"{name}: row {row!r}, column {column!r}"
                raise ValueError(f"{where} is not a real number: {cell!r}")
    return with_labels(name, cells.astype(float) if cells.ndim == 2 else cells, rows, columns)


def like_input(original: Any, table: Table, values: np.ndarray) -> Any:
    """`values` in the kind of container that the user gave, with its labels and its row order.

    A file with labels gives a DataFrame, if pandas is installed.
    """
    if is_frame(original):
        rows, columns = frame_labels(original)
        ordered = values[table.positions("table", rows)] if rows and columns else values
        return type(original)(ordered, index=original.index, columns=original.columns)
    if (
        isinstance(original, str | os.PathLike)
        and table.labels
        and importlib.util.find_spec("pandas")
    ):
        return importlib.import_module("pandas").DataFrame(
            values, list(table.labels), list(table.labels)
        )
    return values.tolist() if isinstance(original, list | tuple) else values


def loadings_like(matrix: Any, loadings: np.ndarray) -> Any:
    """The loadings in the same kind of container as `matrix`, with a row for each column of it."""
    if not is_frame(matrix):
        return loadings.tolist() if isinstance(matrix, list) else loadings
    labels = matrix.columns if frame_labels(matrix)[1] else matrix.index
    return type(matrix)(loadings, labels, factor_names(loadings.shape[1]))


def factor_names(count: int) -> list[str]:
    return [f"factor {k}" for k in range(1, count + 1)]
