"""A matrix with its labels, as the bytes of a file."""

import codecs
import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from sqp_jax._tables.extras import need
from sqp_jax._tables.formats import cells
from sqp_jax._tables.formats.guards import MAX_VARIABLES
from sqp_jax._tables.formats.market import LABEL
from sqp_jax._tables.layouts.names import CORNER
from sqp_jax._tables.layouts.programs import NONZEROS
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".txt": " ", ".dat": " "}
TABLE_FORMATS = (*_DELIMITERS, ".npy", ".npz", ".mat", ".mtx", ".xlsx")
_ONLY_DENSE = (".npy", ".xlsx")
# A list is turned into text this many rows at a time, which bounds the memory.
_ROWS_AT_ONCE = 2**16
PICTURE_FORMATS = (".png", ".pdf", ".svg")


def check_destination(path: str, formats: tuple[str, ...], force: bool) -> None:
    """Refuse, before any work is done, a file that could not or must not be written."""
    if path == "-" and ".csv" in formats:
        return
    target = Path(path)
    if target.suffix.lower() not in formats:
        raise ValueError(f"{path}: the extension must be one of {', '.join(formats)}")
    if not target.parent.is_dir() or target.is_dir():
        raise ValueError(
            f"{path}: " + ("this is a folder" if target.is_dir() else "there is no such folder")
        )
    if os.path.lexists(target) and not force:
        raise ValueError(f"{path}: the file exists; --force replaces it")
    if target.suffix.lower() == ".xlsx":
        need("openpyxl", "excel", f"{path}: this format")
    if target.suffix.lower() in PICTURE_FORMATS:
        need("matplotlib", "plot", "plotting")


def check_destinations(paths: dict[str, str | None]) -> None:
    """Refuse two results that would go to one place. The keys are the flags that name them."""
    seen: dict[str | Path, str] = {}
    for flag, path in paths.items():
        if path and seen.setdefault(path if path == "-" else Path(path).resolve(), flag) != flag:
            raise ValueError(f"{path}: {flag} must not name the same file as another result")


def encode_table(
    path: str, table: Table, decimals: int | None = None, heads: list[str] | None = None
) -> bytes:
    """The file's bytes, in the format of its extension. Standard output gets CSV.

    Numbers have all their digits, unless they have been rounded to `decimals`. `heads` are the
    columns' labels, if they are not those of the rows.
    """
    suffix, buffer = Path(path).suffix.lower() or ".csv", io.BytesIO()
    labels = _texts(table)
    heads = labels and (heads or labels)
    if suffix in _DELIMITERS:
        lines = _table_lines(table.values, labels, heads, _DELIMITERS[suffix], decimals)
        return _encode_lines(lines, labels)
    if suffix == ".npy":
        np.save(buffer, table.values)
    elif suffix == ".npz":
        extra = {} if labels is None else {"labels": np.array(labels)}
        np.savez_compressed(buffer, allow_pickle=False, matrix=table.values, **extra)
    elif suffix == ".mat":
        _save_mat(buffer, table.values, labels)
    elif suffix == ".mtx":
        _save_market(buffer, table.values, labels)
    else:
        _save_workbook(buffer, table.values, labels, heads, decimals)
    return buffer.getvalue()


def require_holds(path: str, n: int) -> None:
    """Refuse, before any work is done, a dense format for a sparse table that is too large."""
    if n > MAX_VARIABLES and Path(path).suffix.lower() in _ONLY_DENSE:
        raise ValueError(
            f"{path}: this format would hold all {n} x {n} entries; write .mtx, .npz, .mat or .csv"
        )


def encode_sparse(path: str, table: SparseTable, decimals: int | None, as_list: bool) -> bytes:
    """The same for a symmetric sparse table, which stays sparse if the format allows.

    Text is a list of the nonzeros if `as_list` is true, and otherwise a table.
    """
    suffix, buffer, matrix = Path(path).suffix.lower() or ".csv", io.BytesIO(), table.matrix()
    labels = _texts(table.names)
    if suffix in _ONLY_DENSE or (suffix in _DELIMITERS and not as_list):
        return encode_table(path, table.dense(), decimals)
    if suffix in _DELIMITERS:
        return _encode_lines(_list_lines(table, _DELIMITERS[suffix], decimals), labels)
    if suffix == ".mtx":
        _save_market(buffer, matrix, labels)
    elif suffix == ".mat":
        _save_mat(buffer, matrix.tocsc(), labels)
    else:
        scipy.sparse.save_npz(buffer, matrix.tocsr())
        if labels:  # `load_npz` passes over a further array
            with (
                zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive,
                archive.open("labels.npy", "w") as member,
            ):
                np.save(member, np.array(labels))
    return buffer.getvalue()


def encode_figure(path: str, figure: Any) -> bytes:
    figure.savefig(picture := io.BytesIO(), format=Path(path).suffix[1:].lower(), dpi=110)
    return picture.getvalue()


def _texts(table: Table) -> list[str] | None:
    return None if table.labels is None else [str(label) for label in table.labels]


def _corner(labels: list[str]) -> str:
    return "" if all(map(cells.is_text, labels)) else CORNER


def _quoted(label: str) -> str:
    safe = cells.escape(label)
    # Another program may split at another delimiter, and find a formula inside the label.
    plain = safe and not set(safe) & set(',;\t |"\r\n')
    return safe if plain else '"' + safe.replace('"', '""') + '"'


def _speller(decimals: int | None) -> Callable[[float], str]:
    return repr if decimals is None else f"{{:z.{decimals}f}}".format


def _encode_lines(lines: Iterator[str], labels: list[str] | None) -> bytes:
    buffer = io.BytesIO()
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    buffer.write(b"" if all(map(str.isascii, labels or ())) else codecs.BOM_UTF8)
    buffer.writelines(f"{line}\n".encode() for line in lines)
    return buffer.getvalue()


def _table_lines(
    values: np.ndarray,
    labels: list[str] | None,
    heads: list[str] | None,
    delimiter: str,
    decimals: int | None,
) -> Iterator[str]:
    names, spell = [_quoted(label) for label in labels or ()], _speller(decimals)
    if labels:
        corner = _corner(labels) or '""' * (delimiter == " ")
        yield delimiter.join([corner, *map(_quoted, heads or ())])
    for i, row in enumerate(values):
        yield delimiter.join([*names[i : i + 1], *map(spell, row.tolist())])


def _list_lines(table: SparseTable, delimiter: str, decimals: int | None) -> Iterator[str]:
    """The whole diagonal, which names the variables in their order, and then the upper triangle."""
    names = np.array([_quoted(str(table.names.label(i))) for i in range(len(table))], object)
    spell, upper = _speller(decimals), np.flatnonzero(table.rows < table.columns)
    yield delimiter.join(NONZEROS)
    yield from map(
        delimiter.join, zip(names, names, map(spell, table.diagonal().tolist()), strict=True)
    )
    for start in range(0, len(upper), _ROWS_AT_ONCE):
        part = upper[start : start + _ROWS_AT_ONCE]
        values = map(spell, table.values[part].tolist())
        rows = zip(names[table.rows[part]], names[table.columns[part]], values, strict=True)
        yield "\n".join(map(delimiter.join, rows))


def _save_mat(buffer: io.BytesIO, matrix: Any, labels: list[str] | None) -> None:
    extra = {} if labels is None else {"labels": np.array(labels, object)}
    scipy.io.savemat(buffer, {"matrix": matrix, **extra})


def _save_market(buffer: io.BytesIO, matrix: Any, labels: list[str] | None) -> None:
    is_symmetric = matrix.shape[0] == matrix.shape[1] and not (matrix != matrix.T).sum()
    comment = "\n".join(f" {LABEL}{json.dumps(label)}" for label in labels or ())
    scipy.io.mmwrite(buffer, matrix, comment, symmetry="symmetric" if is_symmetric else "general")


def _save_workbook(
    buffer: io.BytesIO,
    values: np.ndarray,
    labels: list[str] | None,
    heads: list[str] | None,
    decimals: int | None,
) -> None:
    openpyxl = need("openpyxl", "excel", "an .xlsx file")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("matrix")

    def cell(text: str, kind: str) -> object:
        if openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(text):
            raise ValueError(f"a workbook cannot hold the control character in the label {text!r}")
        # Left to itself, openpyxl makes formulas of labels and rounds numbers to 16 digits.
        made = openpyxl.cell.WriteOnlyCell(sheet, text)
        made.data_type = kind
        if kind == "n" and decimals is not None:
            made.number_format = f"{0:.{decimals}f}"
        return made

    if labels:
        sheet.append([_corner(labels) or None, *(cell(label, "s") for label in heads or ())])
    for i, row in enumerate(values):
        names = [cell(labels[i], "s")] if labels else []
        sheet.append(
            [
                *names,
                *(
                    cell(repr(value), "n" if math.isfinite(value) else "s")
                    for value in row.tolist()
                ),
            ]
        )
    book.save(buffer)
