"""Reading a matrix from text, NumPy, MATLAB and Excel files. Nothing is ever unpickled."""

import contextlib
import csv
import dataclasses
import datetime
import io
import math
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from sqp_jax._host import cells
from sqp_jax._host.extras import need
from sqp_jax._host.labelled import Table, with_labels
from sqp_jax._host.layout import Dialect, Row, find_table
from sqp_jax._host.text import decode, read_bytes

MOST_VARIABLES = 12_000
_MOST_BYTES = 2**32
_MOST_CELLS = MOST_VARIABLES + 100  # in a row or a column, with room for labels and titles
# Two values with a delimiter between them, which a wrong guess at the delimiter leaves in one cell.
_JOINED = re.compile(r'(?:[\d%]|NA|NaN)"?[\t;,| ]+"?(?=[-\u2212.]?\d|NA|NaN)')


def read_table(path: str, dialect: Dialect) -> Table:
    """The matrix in a file, or on standard input for "-". The extension gives the format."""
    suffix = Path(path).suffix.lower()
    if suffix in (".xls", ".ods", ".pkl", ".pickle", ".parquet"):
        raise ValueError(f"{path}: {suffix} files are not read; save it as .xlsx, .csv or .npy")
    readers = {".npy": _read_npy, ".npz": _read_npz, ".mat": _read_mat, ".xlsx": _read_workbook}
    if suffix not in readers:
        name, rows, delimiter = read_rows(path, dialect)
        table = find_table(name, rows, dialect, doubtful=delimiter == ";")
        labels = table.labels and tuple(cells.unescape(str(label)) for label in table.labels)
        return dataclasses.replace(table, labels=labels)
    with Path(path).open("rb") as file:
        return readers[suffix](path, file, dialect)


def read_rows(path: str, dialect: Dialect) -> tuple[str, list[Row], str]:
    """A text file's name, its cells and its delimiter."""
    if path == "-":
        name, data = "standard input", sys.stdin.buffer.read()
    else:
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                _limit_text(path, file.read(2**20))
        name, data = path, read_bytes(path, _MOST_BYTES)
    _limit_text(name, data[: 2**20])
    lines = decode(data, name, dialect.encoding).split("\n")
    _limit(name, (sum(map(bool, lines)) - 100,))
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


def _limit(name: str, shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MOST_VARIABLES or math.prod(shape) > MOST_VARIABLES**2:
        raise ValueError(
            f"{name}: the table is over the limit of {MOST_VARIABLES} rows and columns"
        )


def _limit_text(name: str, start: bytes) -> None:
    for line in re.split(rb"[\r\n]", start):
        if len(line) > _MOST_CELLS:
            marks = [line.count(mark) for mark in (b";", b",")]
            _limit(name, ((marks[0] or max(len(line.split()), marks[1])) - 100,))


@contextlib.contextmanager
def _damage(name: str) -> Iterator[None]:
    """Libraries raise all manner of errors on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        if isinstance(error, ValueError | ImportError) and str(error).startswith(name):
            raise
        raise ValueError(
            f"{name}: the file cannot be read as {Path(name).suffix}: {error}"
        ) from None


def _choose(name: str, candidates: list[str], wanted: str | None) -> str:
    if wanted in candidates or (wanted is None and len(candidates) == 1):
        return wanted or candidates[0]
    if not candidates:
        raise ValueError(f"{name}: there is no matrix in it")
    raise ValueError(
        f"{name}: it holds {', '.join(map(repr, candidates))}; choose one with --sheet"
    )


def _array_shape(name: str, file: IO[bytes]) -> tuple[int, ...]:
    """The shape in an .npy header, once it is known to be safe to load."""
    layout = np.lib.format
    read = (
        layout.read_array_header_1_0
        if layout.read_magic(file) == (1, 0)
        else layout.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    file.seek(0)
    _limit(name, shape)
    if dtype.hasobject or math.prod(shape) * dtype.itemsize > _MOST_BYTES:
        raise ValueError(f"{name}: it holds Python objects or huge records, which are never loaded")
    return shape


def _from_array(name: str, values: np.ndarray, labels: list[str] | None = None) -> Table:
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name}: it must hold real numbers, but holds {values.dtype}")
    if labels is not None and (len(labels),) != values.shape[:1]:
        raise ValueError(
            f"{name}: it has {len(labels)} labels for a matrix of shape {values.shape}"
        )
    return with_labels(name, values.astype(float), None, labels, origin=1)


def _read_npy(name: str, file: IO[bytes], dialect: Dialect) -> Table:
    with _damage(name):
        _array_shape(name, file)
        return _from_array(name, np.load(file, allow_pickle=False))


def _read_npz(name: str, file: IO[bytes], dialect: Dialect) -> Table:
    with _damage(name), zipfile.ZipFile(file) as archive:
        members = {
            member.removesuffix(".npy"): archive.open(member) for member in archive.namelist()
        }
        matrices = [key for key, member in members.items() if len(_array_shape(name, member)) == 2]
        values = np.lib.format.read_array(
            members[_choose(name, matrices, dialect.sheet)], allow_pickle=False
        )
        labels = (
            np.lib.format.read_array(members["labels"], allow_pickle=False)
            if "labels" in members
            else None
        )
        return _from_array(name, values, None if labels is None else labels.astype(str).tolist())


def _read_mat(name: str, file: IO[bytes], dialect: Dialect) -> Table:
    import scipy.io

    with _damage(name):
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise ValueError(f"{name}: version 7.3 files are not read; save it with -v7")
        contents = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(file)}
        arrays = {
            k: shape
            for k, (shape, kind) in contents.items()
            if kind not in ("char", "cell", "struct")
        }
        matrices = [key for key, shape in arrays.items() if min(shape) > 1] or list(arrays)
        keys = [_choose(name, matrices, dialect.sheet), *({"labels"} & set(contents))]
        for key in keys:
            _limit(name, contents[key][0])
        loaded = scipy.io.loadmat(file, variable_names=keys)
        values = loaded[keys[0]].toarray() if contents[keys[0]][1] == "sparse" else loaded[keys[0]]
        labels = (
            ["".join(map(str, np.ravel(v))).strip() for v in loaded["labels"].ravel()]
            if keys[1:]
            else None
        )
        return _from_array(name, values, labels)


def _read_workbook(name: str, file: IO[bytes], dialect: Dialect) -> Table:
    openpyxl = need("openpyxl", "excel", f"{name}: this format")
    with _damage(name):
        with zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > 2 * _MOST_BYTES:
                raise ValueError(
                    f"{name}: unpacked, it is over the limit of {_MOST_BYTES // 2**29} GiB"
                )
        file.seek(0)
        data = file.read()
        book, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=flag)
            for flag in (True, False)
        )
        for sheet in book.worksheets:
            _limit(name, (min(sheet.max_row or 0, sheet.max_column or 0) - 100,))
        for sheet in (*book.worksheets, *formulas.worksheets):
            sheet.reset_dimensions()
        filled = [
            s.title for s in book.worksheets if any(any(v is not None for v in r) for r in s.values)
        ]
        title, rows = _choose(name, filled, dialect.sheet), list[Row]()
        for number, values in enumerate(book[title].values, 1):
            if (row := Row(number, list(map(_spell, values)))).extent:
                rows.append(row)
                _limit(name, (len(rows) - 100, row.extent - 100))
        width = max(row.extent for row in rows)
        grid = {row.number: (row.cells + [""] * width)[: width + 1] for row in rows}
        # A formula that was never calculated would pass for an empty cell.
        if any("" in row[1:width] for row in grid.values()) or any(
            not row[0] for row in list(grid.values())[1:]
        ):
            for cell in (
                cell for row in formulas[title].rows for cell in row if cell.data_type == "f"
            ):
                if (
                    not "".join(grid.get(cell.row, [])[cell.column - 1 : cell.column])
                    and book[title].cell(cell.row, cell.column).data_type == "n"
                ):
                    raise ValueError(
                        f"{name}: row {cell.row}, column {cell.column} is a formula with no "
                        "saved value; open and save the workbook"
                    )
    return find_table(name, [Row(number, row) for number, row in grid.items()], dialect)


def _spell(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value).strip()
