"""What every reader of a matrix refuses: a file that is too large, damaged or ambiguous."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

MOST_VARIABLES = 12_000
MOST_BYTES = 2**32
# The rows or columns that a grid of cells may have beside its matrix, for titles and labels.
MARGIN = 100


def limit(name: str, shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MOST_VARIABLES or math.prod(shape) > MOST_VARIABLES**2:
        raise ValueError(
            f"{name}: the table is over the limit of {MOST_VARIABLES} rows and columns"
        )


def limit_cells(name: str, count: int) -> None:
    limit(name, (count - MARGIN,))


@contextlib.contextmanager
def naming_damage(name: str) -> Iterator[None]:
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


def choose(name: str, candidates: list[str], wanted: str | None) -> str:
    if wanted in candidates or (wanted is None and len(candidates) == 1):
        return wanted or candidates[0]
    if not candidates:
        raise ValueError(f"{name}: there is no matrix in it")
    raise ValueError(
        f"{name}: it holds {', '.join(map(repr, candidates))}; choose one with --sheet"
    )
