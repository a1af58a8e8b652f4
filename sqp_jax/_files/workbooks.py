"""The cells of an Excel workbook. It needs the `excel` extra."""

import datetime
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from sqp_jax._files import cells
from sqp_jax._files.extras import need
from sqp_jax._files.grid import Dialect, Grid, Row
from sqp_jax._files.guards import MOST_BYTES, WIDEST_LIST, choose, limit_cells, naming_damage

_MOST_UNPACKED = 2 * MOST_BYTES


def read_workbook(name: str, file: IO[bytes], dialect: Dialect) -> Grid:
    openpyxl = need("openpyxl", "excel", f"{name}: this format")
    with naming_damage(name):
        with zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
                most = f"{_MOST_UNPACKED // 2**30} GiB"
                raise ValueError(f"{name}: unpacked, it is over the limit of {most}")
            calculated = _was_calculated(archive)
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
        grid = Grid(name, _read_rows(name, book[title]), None)
        if calculated is not None:
            _refuse_placeholders(
                grid.within(dialect.range), book[title], formulas[title], calculated
            )
    return grid


def _was_calculated(archive: zipfile.ZipFile) -> bool | None:
    """Whether a spreadsheet saved the workbook after calculating it; None if it has no formulas."""
    paths = archive.namelist()
    if not any(re.search(rb"<(\w+:)?f[ >/]", archive.read(p)) for p in paths if "worksheets/" in p):
        return None
    about = b"".join(archive.read(p) for p in paths if p.endswith(("workbook.xml", "app.xml")))
    # Libraries that cannot calculate ask the spreadsheet to. Excel keeps the order in which it did.
    asked = re.search(rb'fullCalcOnLoad="(1|true)"', about)
    return not asked and (any("calcChain" in path for path in paths) or b"LibreOffice" in about)


def _candidates(book: Any, formulas: Any) -> list[str]:
    """The sheets that may hold a matrix: not those that are empty, or have only notes."""

    def texts(sheet: Any) -> Iterator[str]:
        return (_spell(value) for row in sheet.values for value in row)

    filled = [sheet.title for sheet in book.worksheets if any(texts(formulas[sheet.title]))]
    numeric = [
        title
        for title in filled
        if any(text.startswith("=") or cells.is_number(text) for text in texts(formulas[title]))
    ]
    # A list of pairs to fix has no number.
    return numeric or filled


def _read_rows(name: str, sheet: Any) -> list[Row]:
    """The rows, each up to its last cell that the workbook records, whether empty or not."""
    rows, filled = [], 0
    for number, row in enumerate(sheet.rows, 1):
        rows.append(Row(number, [_spell(cell.value) for cell in row]))
        filled += rows[-1].extent > WIDEST_LIST
        limit_cells(name, max(filled, rows[-1].extent))
    return rows[: max((k + 1 for k, row in enumerate(rows) if len(row)), default=0)]


def _refuse_placeholders(grid: Grid, sheet: Any, formulas: Any, calculated: bool) -> None:
    """A formula that was never calculated would pass for an empty cell, or for 0."""
    rows = {row.number: row for row in grid.rows}
    for stored_row, formula_row in zip(sheet.rows, formulas.rows, strict=True):
        for stored, cell in zip(stored_row, formula_row, strict=True):
            if cell.data_type != "f" or cell.row not in rows:
                continue
            column = cell.column - 1 - grid.margin
            empty = stored.value is None and (stored.data_type == "n" or not calculated)
            if 0 <= column < len(rows[cell.row]) and (
                empty or (not calculated and stored.value in (0, "0"))
            ):
                grid.fail(
                    f"{grid.place(rows[cell.row], column)} is a formula with no saved value, or "
                    "only a placeholder; open and save the workbook"
                )


def _spell(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())
