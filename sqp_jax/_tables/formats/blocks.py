"""Splits many rows of a list into columns, with the far faster Arrow if that is installed."""

import collections
import csv
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from sqp_jax._tables.formats.cells import has_arrow


class Labels(NamedTuple):
    """A column's distinct cells in order of appearance, and which of them each row has."""

    distinct: list[str]
    codes: np.ndarray


class Block(Protocol):
    """Some rows of a list, stored by column. A short row has blank cells in the last columns."""

    @property
    def numbers(self) -> np.ndarray:
        """Each row's place in the file."""

    @property
    def width(self) -> int: ...

    def labels(self, column: int) -> Labels: ...

    def texts(self, column: int) -> list[str]: ...

    def joined(self, column: int) -> str:
        """A column's cells with tabs between them."""


class ListBlock:
    def __init__(self, numbers: Sequence[int], columns: Sequence[Sequence[str]]) -> None:
        self.numbers, self.width, self._columns = np.array(numbers, int), len(columns), columns

    @classmethod
    def of_rows(cls, numbers: Sequence[int], rows: Sequence[Sequence[str]]) -> "ListBlock":
        return cls(numbers, list(itertools.zip_longest(*rows, fillvalue="")))

    def labels(self, column: int) -> Labels:
        index = collections.defaultdict[str, int]()
        index.default_factory = index.__len__  # a new label takes the next code
        codes = np.fromiter(map(index.__getitem__, self.texts(column)), np.int32)
        return Labels(list(index), codes)

    def texts(self, column: int) -> list[str]:
        if column >= self.width:
            return [""] * len(self.numbers)
        return list(map(str.strip, self._columns[column]))

    def joined(self, column: int) -> str:
        return "\t".join(self.texts(column))


class _ArrowBlock:
    def __init__(self, numbers: range, table: Any) -> None:
        self.numbers, self.width = np.arange(numbers.start, numbers.stop), table.num_columns
        self._table = table

    def _column(self, column: int) -> Any:
        import pyarrow

        if column >= self.width:
            return pyarrow.repeat("", len(self.numbers))
        return self._table.column(column).combine_chunks()

    def labels(self, column: int) -> Labels:
        coded = self._column(column).dictionary_encode()
        return Labels(list(map(str.strip, coded.dictionary.to_pylist())), coded.indices.to_numpy())

    def texts(self, column: int) -> list[str]:
        return list(map(str.strip, self._column(column).to_pylist()))

    def joined(self, column: int) -> str:
        import pyarrow.compute

        cells = pyarrow.compute.ascii_trim_whitespace(self._column(column))
        whole = pyarrow.ListArray.from_arrays([0, len(cells)], cells)
        return str(pyarrow.compute.binary_join(whole, "\t")[0].as_py())


def split_block(text: str, numbers: range, delimiter: str) -> Block:
    """The lines of `text`, which have these `numbers` in the file, less those that are blank."""
    # A line of delimiters is blank too. After a space, only `csv` takes a quote for a quote.
    has_blank_row = f"\n{delimiter * 2}" in text and re.search(rf"(?m)^[{delimiter}]+$", text)
    has_spaced_quote = delimiter != " " and '"' in text and f'{delimiter} "' in text
    split = _split_with_arrow if has_arrow() else _split_evenly
    if not (has_blank_row or has_spaced_quote) and (block := split(text, numbers, delimiter)):
        return block
    reader = csv.reader(text.split("\n"), delimiter=delimiter, skipinitialspace=True)
    kept, records = [], []
    for record in reader:
        if any(record):
            kept.append(numbers[reader.line_num - 1])
            records.append(tuple(record))
    return ListBlock.of_rows(kept, records)


def _split_with_arrow(text: str, numbers: range, delimiter: str) -> Block | None:
    """Split with Arrow. It gives None unless each line is one row, and all are equally long."""
    import pyarrow
    import pyarrow.csv

    names = [f"f{k}" for k in range(text[: text.find("\n")].count(delimiter) + 1)]
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(autogenerate_column_names=True),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string())),
        )
    except ValueError:
        return None
    return _ArrowBlock(numbers, table) if table.num_rows == len(numbers) else None


def _split_evenly(text: str, numbers: range, delimiter: str) -> Block | None:
    """The same without Arrow, for text with no quotes."""
    if '"' in text:
        return None
    # Each line break becomes a cell of its own, which shows whether the lines are alike.
    flat = (text + "\n").replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)[:-1]
    step = flat.index("\n") + 1
    if flat[step - 1 :: step] != ["\n"] * len(numbers):
        return None
    return ListBlock(numbers, [flat[c::step] for c in range(step - 1)])
