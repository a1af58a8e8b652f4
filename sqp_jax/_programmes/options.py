"""The options that `solve` and every front end share."""

from typing import Any, TypedDict

import numpy as np

from sqp_jax._core.checks import Checks, as_array, require_count, require_flag, require_shape
from sqp_jax._core.driver import Options
from sqp_jax._core.method import Method
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Solution
from sqp_jax._jax.control import is_traced
from sqp_jax._programmes.choice import AdaptiveSQP


class SolveOptions(TypedDict, total=False):
    """The types of the `**options` that every front end takes. `solve` explains each."""

    method: Method
    init: Point | Solution | None
    tol: Any
    max_iterations: int | None
    criterion: str
    history: bool
    progress: bool
    differentiate_unconverged: bool


def read_options(
    checks: Checks,
    *,
    method: Method = AdaptiveSQP(),
    init: Point | Solution | None = None,
    tol: Any = None,
    max_iterations: int | None = None,
    criterion: str = "kkt",
    history: bool = False,
    progress: bool = False,
    differentiate_unconverged: bool = False,
    **unknown: Any,
) -> tuple[Options, Point | Solution | None]:
    """Check the options. The start is returned apart, as each front end reads it in its own way."""
    for name in unknown:
        raise TypeError(f"unexpected keyword argument {name!r}")
    if not isinstance(method, Method):
        raise ValueError(f"method must be an instance such as AdaptiveSQP(), but is {method!r}")
    if not (init is None or isinstance(init, Point | Solution)):
        raise ValueError(f"init must be a Point or a Solution, but is {type(init).__name__}")
    if criterion not in ("kkt", "step"):
        raise ValueError(f"criterion must be 'kkt' or 'step', but is {criterion!r}")
    if tol is not None:
        tol = as_array("tol", tol)
        require_shape("tol", tol, ())
        checks.between("tol", tol, 0, 1)
    if max_iterations is not None:
        max_iterations = min(require_count("max_iterations", max_iterations), 2**31 - 1)
    method._check(checks, None)
    saved, length = _read_saved(init, max_iterations)
    flags = require_flag("history", history), require_flag("progress", progress)
    always = require_flag("differentiate_unconverged", differentiate_unconverged)
    return Options(method, tol, max_iterations, criterion, *flags, saved, length, always), init


def _read_saved(init: Point | Solution | None, limit: int | None) -> tuple[Any, int | None]:
    """The fields `saved` and `saved_length` of `Options`."""
    # A state is several times the size of x, so it is saved only if the user expects to run out.
    length = None if limit else 1
    if not isinstance(init, Solution) or np.ndim(init._saved) != 1:
        return None, length
    if is_traced(init._saved):  # it may be the carry of a loop, whose shapes must not change
        length = len(init._saved)
    return (None if len(init._saved) == 1 else init._saved), length


def read_start(
    checks: Checks, init: Point | Solution | None, shape: tuple[int, ...], rows: tuple[int, ...]
) -> Point | None:
    """A front end's start: one array, and a multiplier that is zero if it is not given."""
    if init is None:
        return None
    multiplier = np.zeros(rows, np.float32) if init.multiplier is None else init.multiplier
    return Point(
        checks.array("init.x", init.x, shape), checks.array("init.multiplier", multiplier, rows)
    )
