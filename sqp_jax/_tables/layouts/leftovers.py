"""The cells that a layout does not use. Each is named in the report, or the file is refused."""

from sqp_jax._tables.account import Skipped
from sqp_jax._tables.formats.cells import BLANK, NUMBER
from sqp_jax._tables.formats.grid import Grid, Row, consecutive
from sqp_jax._tables.layouts.frame import Frame

_LONGEST_TEXT = 60
# A block of fewer columns of numbers than this, beside a larger matrix, describes its variables.
_NARROWEST_TABLE = 4


def account_for_the_rest(grid: Grid, frame: Frame) -> tuple[Skipped, ...]:
    """What was left out: first the columns beside the table, and then the rest by rows."""
    left, own = _unused(grid, frame), {row.number for row, _ in frame.used_cells()}
    _refuse_other_tables(grid, frame, left, own)
    skipped = []
    for column in sorted(frame.aside_columns):
        if rows := [row for row in left if row.number in own and row.kind(column) != BLANK]:
            texts = [row.cell(column) for row in rows]
            skipped.append(summary(grid.span(rows, column, column), texts))
    for row in left:
        aside = frame.aside_columns if row.number in own else ()
        if columns := [column for column in row.filled() if column not in aside]:
            texts = [row.cell(column) for column in columns]
            skipped.append(summary(grid.span([row], columns[0], columns[-1]), texts))
    return tuple(skipped)


def summary(span: str, texts: list[str]) -> Skipped:
    first, _, last = span.partition(":")
    text = " ".join(texts[:_LONGEST_TEXT])
    text = text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."
    return Skipped(first if first == last else span, text)


def _unused(grid: Grid, frame: Frame) -> list[Row]:
    """Each row that has cells which are neither values nor labels, with only those cells."""
    kinds = {row.number: bytearray(row.kinds, "ascii") for row in grid.rows}
    for row, columns in frame.used_cells():
        own = kinds.get(row.number, bytearray())
        for run in [columns] if isinstance(columns, range) else (range(c, c + 1) for c in columns):
            own[run.start : run.stop] = BLANK.encode() * len(own[run.start : run.stop])
    return [
        Row(row.number, [row.cell(c) if kind != BLANK else "" for c, kind in enumerate(left)])
        for row in grid.rows
        if (left := kinds[row.number].decode().rstrip(BLANK))
    ]


def _refuse_other_tables(grid: Grid, frame: Frame, left: list[Row], own: set[int]) -> None:
    """A block of numbers that nothing explains may be the table that was wanted.

    `own` has the numbers of the table's rows, in which a column that was set aside is explained.
    """

    def unexplained(row: Row) -> int:
        aside = frame.aside_columns if row.number in own else ()
        count = row.numbers - sum(row.kind(column) == NUMBER for column in aside)
        return 0 if row.number in frame.aside_rows else count

    others = []
    for run in consecutive(left, lambda row: row.number):
        numeric = [row for row in run if unexplained(row)]
        narrowest = max(min(len(numeric) - 1, frame.size, _NARROWEST_TABLE), 2)
        if len(numeric) > 1 and max(map(unexplained, numeric)) >= narrowest:
            # A header stands just above, and a title above that has one cell.
            top = next(k for k, row in enumerate(run) if row is numeric[0] or len(row.filled()) > 1)
            others.append(run[top : run.index(numeric[-1]) + 1])
    if others:
        ours = [part for row, columns in frame.used_cells() if (part := row.only(columns)).extent]
        grid.fail_for_several([ours, *others])
