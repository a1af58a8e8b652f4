"""The cells of an Excel workbook. It needs the `excel` extra."""

import datetime
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from sqp_jax._jax.memory import require_memory
from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.extras import need
from sqp_jax._tables.formats import cells
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.formats.guards import (
    MARGIN,
    MAX_BYTES,
    MAX_VARIABLES,
    WIDEST_LIST,
    choose,
    left_out,
    limit_cells,
    naming_damage,
)

_MAX_UNPACKED = 2 * MAX_BYTES
# A workbook with fewer bytes cannot be over the limit, whatever size it states.
_SURELY_SMALL = MAX_VARIABLES**2


def read_workbook(name: str, file: IO[bytes], dialect: Dialect) -> Grid:
    openpyxl = need("openpyxl", "excel", f"{name}: this format")
    with naming_damage(name):
        with zipfile.ZipFile(file) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > _MAX_UNPACKED:
                most = f"{_MAX_UNPACKED // 2**30} GiB"
                raise ValueError(f"{name}: unpacked, it is over the limit of {most}")
            require_memory(f"{name}: the unpacked workbook", size)
            calculated = _was_calculated(archive)
        file.seek(0)
        data = file.read()
        book, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=flag)
            for flag in (True, False)
        )
        for sheet in book.worksheets if size > _SURELY_SMALL else ():
            limit_cells(name, min(sheet.max_row or 0, sheet.max_column or 0), dialect)
        # The size that a sheet states may be wrong.
        for sheet in (*book.worksheets, *formulas.worksheets):
            sheet.reset_dimensions()
        titles = [sheet.title for sheet in book.worksheets]
        unsure = dialect.sheet is None and len(titles) > 1
        title = choose(name, dialect, titles, _candidates(book, formulas) if unsure else titles)
        rows = _read_rows(name, book[title], dialect)
        grid = Grid(name, rows, None, dialect, left_out(titles, title, "sheet"))
        if calculated is not None:
            _refuse_placeholders(grid.within_range(), book[title], formulas[title], calculated)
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
        return (_spell(value) for row in sheet.values for value in row if value is not None)

    filled = [sheet.title for sheet in book.worksheets if any(texts(formulas[sheet.title]))]
    numeric = [
        title
        for title in filled
        if any(text.startswith("=") or cells.is_number(text) for text in texts(formulas[title]))
    ]
    # A list of pairs to fix has no number.
    return numeric or filled


def _read_rows(name: str, sheet: Any, dialect: Dialect) -> list[Row]:
    """The rows, each up to its last cell that the workbook records, whether empty or not.

    Empty cells just past a table may be a variable with no data. Those far from it were formatted.
    """
    rows, wide, last = list[Row](), 0, 0
    for number, values in enumerate(sheet.values, 1):
        if not values or (number > last + MARGIN and values.count(None) == len(values)):
            continue
        texts = list(map(_spell, values))
        extent = next((k for k in range(len(texts), 0, -1) if texts[k - 1]), 0)
        between = range(rows[-1].number + 1 if rows else 1, number)
        rows += [Row(k, []) for k in between[:MAX_VARIABLES]]
        rows.append(Row(number, texts[: extent + MARGIN]))
        wide, last = wide + (extent > WIDEST_LIST), number if extent else last
        limit_cells(name, max(wide, len(texts) - texts.count("")), dialect)
    return rows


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
                    f"{grid.place(cell.row, column)} is a formula with no saved value, or "
                    "only a placeholder; open and save the workbook"
                )


def _spell(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())
