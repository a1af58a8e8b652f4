"""Reading a matrix or a column: text here, and other formats by their extension."""

import csv
import dataclasses
import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sqp_jax._host import cells
from sqp_jax._host.arrays import read_mat, read_npy, read_npz
from sqp_jax._host.guards import MOST_BYTES, MOST_VARIABLES, limit_cells
from sqp_jax._host.labelled import Table
from sqp_jax._host.layout import Dialect, Row, find_table
from sqp_jax._host.text import decode, read_bytes
from sqp_jax._host.workbooks import read_workbook

_READERS = {".npy": read_npy, ".npz": read_npz, ".mat": read_mat, ".xlsx": read_workbook}
# Two values with a delimiter between them, which a wrong guess at the delimiter leaves in one cell.
_JOINED = re.compile(r'(?:[\d%]|NA|NaN)"?[\t;,| ]+"?(?=[-\u2212.]?\d|NA|NaN)')


def read_table(path: str, dialect: Dialect) -> Table:
    """The matrix in a file, or on standard input for "-". The extension gives the format."""
    suffix = Path(path).suffix.lower()
    if suffix in (".xls", ".ods", ".pkl", ".pickle", ".parquet"):
        raise ValueError(f"{path}: {suffix} files are not read; save it as .xlsx, .csv or .npy")
    if suffix not in _READERS:
        name, rows, delimiter = _read_rows(path, dialect)
        table = find_table(name, rows, dialect, doubtful=delimiter == ";")
        labels = table.labels and tuple(cells.unescape(str(label)) for label in table.labels)
        return dataclasses.replace(table, labels=labels)
    with Path(path).open("rb") as file:
        return _READERS[suffix](path, file, dialect)


def read_column(path: str) -> list[tuple[str, float]]:
    """Rows of a number, or of a label and a number, under an optional heading."""
    name, rows, _ = _read_rows(path, Dialect())
    rows = [row for row in rows if row.extent]
    pairs = []
    for row in rows[1:] if rows and cells.is_text(rows[0].cells[rows[0].extent - 1]) else rows:
        *label, last = row.cells[: row.extent]
        value = cells.parse(last, "," if "," in last else ".")
        if value is None or len(label) > 1 or math.isnan(value) or row.extent != rows[-1].extent:
            raise ValueError(
                f"{name}: row {row.number} must hold a number, or a label and a number"
            )
        pairs.append(("".join(label), value))
    return pairs


def read_weights(path: str | None) -> Any:
    """A table of weights, a weight for each label, or a list of them."""
    if path is None:
        return None
    try:
        return read_table(path, Dialect())
    except ValueError as not_a_table:
        try:
            pairs = read_column(path)
        except ValueError:
            raise not_a_table from None
    if pairs and pairs[0][0] and len(dict(pairs)) < len(pairs):
        raise ValueError(f"{path}: a label has two weights")
    return dict(pairs) if pairs and pairs[0][0] else [value for _, value in pairs]


def _read_rows(path: str, dialect: Dialect) -> tuple[str, list[Row], str]:
    """A text file's name, its cells and its delimiter."""
    if path == "-":
        name, data = "standard input", sys.stdin.buffer.read()
    else:
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                _limit_text(path, file.read(2**20))
        name, data = path, read_bytes(path, MOST_BYTES)
    _limit_text(name, data[: 2**20])
    lines = decode(data, name, dialect.encoding).split("\n")
    limit_cells(name, sum(map(bool, lines)))
    delimiter = dialect.delimiter
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's own note of the delimiter
        delimiter, lines[0] = delimiter or hint[1], ""
    if delimiter is None:
        filled = [line[:2000] for line in lines if re.search(r"\d", line)]
        sample = filled if len(filled) < 20 else filled[:10] + filled[-10:]
        delimiter = max("\t;,| ", key=lambda d: _fit(sample, d))
    try:
        return name, list(_split(lines, delimiter)), delimiter
    except csv.Error as error:
        raise ValueError(f"{name}: {error}") from None


def _fit(lines: list[str], delimiter: str) -> tuple[bool, int]:
    """Whether a delimiter parts numbers on these lines, and minus the cells it leaves joined."""
    rows = [row.cells for line in lines for row in _split([line], delimiter)]
    parts = any(len(row) > 1 and any(map(cells.is_number, row)) for row in rows)
    text = (cell for row in rows for cell in row if cells.is_text(cell))
    return parts, -sum(len(_JOINED.findall(cell)) for cell in text)


def _split(lines: list[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield Row(reader.line_num, [cell.strip() for cell in row])


def _limit_text(name: str, start: bytes) -> None:
    for line in re.split(rb"[\r\n]", start):
        if len(line) > MOST_VARIABLES:
            marks = [line.count(mark) for mark in (b";", b",")]
            limit_cells(name, marks[0] or max(len(line.split()), marks[1]))
