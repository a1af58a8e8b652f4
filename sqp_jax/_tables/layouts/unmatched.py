"""Handles labels that are on only one axis of a table. Each belongs to a margin, or is an error."""

import collections
from dataclasses import dataclass

from sqp_jax._tables.formats import cells, words
from sqp_jax._tables.formats.cells import NUMBER, TEXT
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.layouts import names
from sqp_jax._tables.layouts.axes import Axes
from sqp_jax._tables.layouts.frame import Frame
from sqp_jax._tables.layouts.margins import Body


@dataclass
class Unmatched:
    """The columns with no row, and the rows with no column, that could be variables'.

    Attributes:
        own, places: the variables' rows in the file's order, and their columns by key.
        heads: the header's texts, by column.
    """

    grid: Grid
    axes: Axes
    own: list[Row]
    places: dict[str, int]
    heads: dict[int, str]
    columns: list[int]
    rows: list[Row]

    def label(self, row: Row) -> str:
        return row.cell(self.axes.column)

    def set_margins_aside(self, frame: Frame) -> None:
        """Set aside the lines whose cells, names or repeated label show them to be margins."""
        first = {self.axes.name(row): row for row in self.own}
        is_square = first.keys() >= self.places.keys()
        in_order = [first[name] for name in self.places] if is_square else self.own
        body = Body.of(in_order, list(self.places.values()), self.grid.dialect)
        across = collections.Counter(self.heads.values())
        down = collections.Counter(map(self.label, self.rows))
        leftmost = min(self.axes.column, *body.columns)
        columns = [
            c
            for c in self.columns
            if c < leftmost
            or across[self.heads[c]] > 1
            or body.has_margin_in_column(self.heads[c], c)
        ]
        rows = [
            row
            for row in self.rows
            if self._is_unlabelled(row)
            or down[self.label(row)] > 1
            or body.has_margin_in_row(self.label(row), row)
        ]
        self._set_aside(frame, columns, rows)
        self.rows = [row for row in self.rows if self._is_near(row)]

    def set_attributes_aside(self, frame: Frame, labels: list[str]) -> None:
        """Set aside lines with names like `weight`, unless they may be one variable's."""
        if any(row.kind(c) == NUMBER for row in self.rows for c in self.columns):
            return
        columns = [c for c in self.columns if words.is_attribute(self.heads[c], labels)]
        rows = [row for row in self.rows if words.is_attribute(self.label(row), labels)]
        self._set_aside(frame, columns, rows)

    def _set_aside(self, frame: Frame, columns: list[int], rows: list[Row]) -> None:
        frame.aside_columns |= set(columns)
        frame.aside_rows |= {row.number for row in rows}
        self.columns = [c for c in self.columns if c not in frame.aside_columns]
        self.rows = [row for row in self.rows if row.number not in frame.aside_rows]

    def _is_unlabelled(self, row: Row) -> bool:
        """Between spaces, a row of p-values with no label seems to be labelled by its first."""
        column, is_spaced = self.axes.column, self.grid.delimiter == " "
        is_inside = row.number <= self.own[-1].number + 2
        return is_spaced and is_inside and row.kind(column) != TEXT == self.own[0].kind(column)

    def _is_near(self, row: Row) -> bool:
        """Whether a row could be one of the table's, and not a note or part of another table."""
        last, column = self.own[-1], self.axes.column
        as_long = row.numbers > 0 and row.extent >= last.extent > column + 2
        # A listing may put a row of p-values and an empty line under each variable.
        gap = 1 + as_long * (2 if self.grid.delimiter == " " else 1)
        near = row.number <= last.number + gap or not self.grid.dialect.is_for_a_matrix
        worded = row.kinds.count(TEXT) > max(self.own[0].kinds.count(TEXT), 1) + as_long
        return near and not worded and (as_long or not names.is_note(self.label(row)))

    def completing(self, labels: dict[str, str]) -> dict[str, str] | None:
        """The `labels` with those of a triangle that has no diagonal, if that is what these are.

        Such a triangle needs no first row or last column, as in R's `dist`; or the reverse.
        Journals leave out the last column alone.
        """
        if len(self.rows) != 1 or len(self.columns) > 1:
            return None
        row, key, places = self.rows[0], self.axes.key, self.places.values()
        label = self.label(row)
        columnless = {key(label): names.best_spelling(key, label, label)}
        rowless = {key(self.heads[c]): self.heads[c] for c in self.columns}
        diagonal = [(other, self.places[self.axes.name(other)]) for other in self.own]
        if row.number > self.own[-1].number and all(c < min(places) for c in self.columns):
            # A full diagonal with no first row would rather be a table whose labels have slipped.
            if not all(other.extent <= c + (not rowless) for other, c in diagonal):
                return None
            # Under a diagonal of numbers, only its own number shows a last row to be a variable's.
            is_open = all(other.kind(c) != NUMBER for other, c in diagonal)
            is_margin = words.is_attribute(label, labels.values())
            is_variable = row.numbers and (names.is_numbered(label) or (is_open and not is_margin))
            return rowless | labels | columnless if rowless or is_variable else None
        if row.number < self.own[0].number and any(c > max(places) for c in self.columns):
            counts = (len(other.filled(self.axes.column + 1)) for other in self.own)
            if all(count <= len(labels) - i for i, count in enumerate(counts)):
                return columnless | labels | rowless
        return None

    def refuse(self, variables: names.Variables | None) -> None:
        """Refuse the table if any is left. A row with no numbers only heads a group of others."""
        grid, lost = self.grid, [self.heads[c] for c in self.columns]
        strays = [row for row in self.rows if row.numbers > cells.is_number(self.label(row))]
        if variables:
            for label in (*lost, *map(self.label, strays)):
                grid.fail(f"it names {label!r}, which is not a variable of {variables.owner}")
        advice = f"if it is no variable, give the table's cells with {grid.advice('range')}"
        for label in lost:
            fault = f"column {list(self.heads.values()).index(label) + 1}, {label!r}, has no row"
            if strays:
                grid.fail_layout(f"{fault}, and row {self.label(strays[0])!r} has no column")
            reason = f"{fault}, so the table is not square; the file may be cut short, or {advice}"
            grid.fail_layout(reason, clue="it may be cut short")
        for row in strays:
            fault = f"row {row.number}, {self.label(row)!r}, has no column"
            grid.fail_layout(f"{fault}, so the table is not square; {advice}")
