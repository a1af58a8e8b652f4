"""A matrix with its labels, as the bytes of a file."""

import io
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sqp_jax._files.extras import need
from sqp_jax._files.formats import cells
from sqp_jax._files.layouts.names import CORNER
from sqp_jax._files.table import Table

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".txt": " ", ".dat": " "}
TABLE_FORMATS = (*_DELIMITERS, ".npy", ".npz", ".mat", ".xlsx")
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
    labels = None if table.labels is None else [str(label) for label in table.labels]
    heads = labels and (heads or labels)
    if suffix in _DELIMITERS:
        return _encode_text(table.values, labels, heads, _DELIMITERS[suffix], decimals)
    if suffix == ".npy":
        np.save(buffer, table.values)
    elif suffix == ".npz":
        extra = {} if labels is None else {"labels": np.array(labels)}
        np.savez_compressed(buffer, allow_pickle=False, matrix=table.values, **extra)
    elif suffix == ".mat":
        import scipy.io

        extra = {} if labels is None else {"labels": np.array(labels, object)}
        scipy.io.savemat(buffer, {"matrix": table.values, **extra})
    else:
        _save_workbook(buffer, table.values, labels, heads, decimals)
    return buffer.getvalue()


def encode_figure(path: str, figure: Any) -> bytes:
    figure.savefig(picture := io.BytesIO(), format=Path(path).suffix[1:].lower(), dpi=110)
    return picture.getvalue()


def _corner(labels: list[str]) -> str:
    return "" if all(map(cells.is_text, labels)) else CORNER


def _encode_text(
    values: np.ndarray,
    labels: list[str] | None,
    heads: list[str] | None,
    delimiter: str,
    decimals: int | None,
) -> bytes:
    spell = repr if decimals is None else f"{{:z.{decimals}f}}".format

    def quoted(label: str) -> str:
        safe = cells.escape(label)
        # Another program may split at another delimiter, and find a formula inside the label.
        plain = safe and not set(safe) & set(',;\t |"\r\n')
        return safe if plain else '"' + safe.replace('"', '""') + '"'

    def lines() -> Iterator[str]:
        names = [quoted(label) for label in labels or ()]
        if labels:
            yield delimiter.join(
                [_corner(labels) or '""' * (delimiter == " "), *map(quoted, heads or ())]
            )
        for i, row in enumerate(values):
            yield delimiter.join([*names[i : i + 1], *map(spell, row.tolist())])

    text = "\n".join(lines()) + "\n"
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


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
