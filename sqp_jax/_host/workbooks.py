"""Reading a matrix from an Excel workbook. It needs the `excel` extra."""

import datetime
import io
import unicodedata
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from sqp_jax._host import cells
from sqp_jax._host.extras import need
from sqp_jax._host.guards import MOST_BYTES, choose, limit_cells, naming_damage
from sqp_jax._host.labelled import Table
from sqp_jax._host.layout import Dialect, Row, find_table

_MOST_UNPACKED = 2 * MOST_BYTES


def read_workbook(name: str, file: IO[bytes], dialect: Dialect) -> Table:
    openpyxl = need("openpyxl", "excel", f"{name}: this format")
    with naming_damage(name):
        with zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
                most = f"{_MOST_UNPACKED // 2**30} GiB"
                raise ValueError(f"{name}: unpacked, it is over the limit of {most}")
        file.seek(0)
        data = file.read()
        book, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=flag)
            for flag in (True, False)
        )
        for sheet in book.worksheets:
            limit_cells(name, min(sheet.max_row or 0, sheet.max_column or 0))
        # The size that a sheet states may be wrong.
        for sheet in (*book.worksheets, *formulas.worksheets):
            sheet.reset_dimensions()
        title = choose(name, _candidates(book, formulas), dialect.sheet)
        rows = _read_rows(name, book[title])
        _refuse_unsaved_formulas(name, rows, book[title], formulas[title])
    return find_table(name, rows, dialect)


def _candidates(book: Any, formulas: Any) -> list[str]:
    """The sheets that may hold a matrix: not those that are empty, or have only notes."""

    def texts(sheet: Any) -> Iterator[str]:
        return (_spell(value) for row in sheet.values for value in row)

    return [
        sheet.title
        for sheet in book.worksheets
        if any(texts(sheet))
        and any(
            text.startswith("=") or cells.is_number(text) for text in texts(formulas[sheet.title])
        )
    ]


def _read_rows(name: str, sheet: Any) -> list[Row]:
    """The rows that are not empty, all of one length."""
    rows = []
    for number, values in enumerate(sheet.values, 1):
        if (row := Row(number, list(map(_spell, values)))).extent:
            rows.append(row)
            limit_cells(name, max(len(rows), row.extent))
    width = max(row.extent for row in rows)
    return [Row(row.number, (row.cells + [""] * width)[: width + 1]) for row in rows]


def _refuse_unsaved_formulas(name: str, rows: list[Row], sheet: Any, formulas: Any) -> None:
    """A formula that was never calculated would pass for an empty cell."""
    width = max(row.extent for row in rows)
    # The corner is often empty, and is no reason to read the sheet again.
    if all(rows[0].cells[1:width]) and all(all(row.cells[:width]) for row in rows[1:]):
        return
    grid = dict(rows)
    for cell in (cell for row in formulas.rows for cell in row if cell.data_type == "f"):
        empty = not any(grid.get(cell.row, [])[cell.column - 1 : cell.column])
        if empty and sheet.cell(cell.row, cell.column).data_type == "n":
            raise ValueError(
                f"{name}: row {cell.row}, column {cell.column} is a formula with no saved value; "
                "open and save the workbook"
            )


def _spell(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())
