"""Matrix Market files. SciPy parses them, once each line is known to hold only what it should.

That check is needed because SciPy drops whatever follows a line's last number. It would read
`0,5` as 0.
"""

import io
import json
import re
from typing import NoReturn

import scipy

from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats.arrays import from_array, from_sparse
from sqp_jax._tables.formats.guards import limit_array, limit_entries, naming_damage
from sqp_jax._tables.sparse_table import SparseTable, repeats
from sqp_jax._tables.table import Table

BANNER = re.compile(rb"(?im)^\W*MatrixMarket\W+(matrix|vector)\b")
# The format has no labels, so ours are comments: one for each variable, with a JSON string.
LABEL = "label: "

_HEADER = re.compile(
    rb"(?i)\s*+%%?MatrixMarket[ \t]+matrix[ \t]+(?P<layout>coordinate|array)[ \t]+(?P<field>\S+)"
    rb"[ \t]+(?P<symmetry>\S+)[ \t]*\n(?P<comments>(?:[ \t]*+(?:%[^\n]*+)?\n)*+)"
)
_REAL = rb"[-+]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+]?+\d++)?+|(?i:nan|inf(?:inity)?))"
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")


def read_market(name: str, data: bytes, dialect: Dialect) -> Table | SparseTable:
    """`data` is the file's text in UTF-8, with Unix line ends."""
    if not (header := _HEADER.match(data)):
        example = "%%MatrixMarket matrix coordinate real symmetric"
        raise ValueError(f"{name}: a Matrix Market file must start with a line like {example!r}")
    layout, field, symmetry = (text.decode().lower() for text in header.groups()[:3])
    if field not in _FIELDS:
        raise ValueError(f"{name}: it must hold real numbers, but its first line says {field!r}")
    is_array, is_pattern = layout == "array", field == "pattern"
    sizes = re.compile(rb"[ \t]*(\d+)[ \t]+(\d+)" + rb"[ \t]+(\d+)" * (not is_array) + rb"\s*?\n")
    data += b"" if data.endswith(b"\n") else b"\n"
    if not (found := sizes.match(data, header.end())):
        _refuse_line(name, data, header.end(), "the size" + " and the count" * (not is_array))
    shape, start = (int(found[1]), int(found[2])), found.end()
    if is_array:
        limit_array(name, shape, dialect)
        count = shape[0] * shape[1]
        if symmetry != "general":
            count = (count + shape[0] * (-1 if symmetry == "skew-symmetric" else 1)) // 2
    else:
        limit_entries(name, shape, count := int(found[3]))
    if not min(shape) or (symmetry != "general" and shape[0] != shape[1]):
        raise ValueError(f"{name}: a {symmetry} matrix cannot have the shape {shape}")
    body = _checked_body(name, data, start, count, is_array, is_pattern)
    # Whole numbers are read as real ones, so that a fraction among them is not cut off.
    banner = f"%%MatrixMarket matrix {layout} {field if is_pattern else 'real'} {symmetry}\n"
    with naming_damage(name, "Matrix Market"):
        # The empty comments keep the numbers of the lines, for SciPy's messages.
        padding = b"%\n" * (data.count(b"\n", 0, header.end()) - 1)
        matrix = scipy.io.mmread(io.BytesIO(b"".join([banner.encode(), padding, found[0], body])))
        texts = re.findall(rf'(?m)^% ?{LABEL}(".*")$', header["comments"].decode())
        labels = list(map(json.loads, texts)) or None
    if is_array:
        return from_array(name, matrix, labels)
    return from_sparse(name, _without_repeats(name, matrix), dialect, labels)


def _checked_body(
    name: str, data: bytes, start: int, count: int, is_array: bool, is_pattern: bool
) -> bytes:
    """The lines of entries, as SciPy needs them."""
    body = data[start:]
    parts = [rb"\d++"] * (0 if is_array else 2) + [_REAL] * (not is_pattern)
    lines = re.compile(rb"(?:[ \t]*+(?:%s[ \t]*+|%%[^\n]*+)?+\n)*+" % rb"[ \t]++".join(parts))
    if (good := lines.match(body)) and good.end() < len(body):
        wanted = "a row and a column" + ", and then a number" * (not is_pattern)
        _refuse_line(name, data, start + good.end(), "one number" if is_array else wanted)
    body = re.sub(rb"%.*", b"", body) if b"%" in body else body
    # SciPy counts the lines itself, except those of a symmetric array.
    if is_array and (given := sum(1 for _ in re.finditer(rb"\S+", body))) != count:
        raise ValueError(f"{name}: its size asks for {count} numbers, but it has {given}")
    # Fortran writes its exponents with a D, and may give a number a plus sign.
    return body.translate(bytes.maketrans(b"dD", b"ee"), b"+")


def _refuse_line(name: str, data: bytes, start: int, wanted: str) -> NoReturn:
    number, text = data.count(b"\n", 0, start) + 1, data[start : start + 60].partition(b"\n")[0]
    raise ValueError(
        f"{name}: line {number} must hold {wanted}, but is {text.decode(errors='replace')!r}"
    )


def _without_repeats(name: str, matrix: "scipy.sparse.coo_array") -> "scipy.sparse.coo_array":
    """SciPy would add up an entry that is given twice, as when a symmetric file has both triangles.

    That may or may not be meant, so it is refused.
    """
    for k in repeats(matrix.row, matrix.col)[0][:1]:
        raise ValueError(
            f"{name}: it gives entry ({matrix.row[k] + 1}, {matrix.col[k] + 1}) twice; "
            "a file that lists both triangles must say 'general' in its first line"
        )
    return matrix
