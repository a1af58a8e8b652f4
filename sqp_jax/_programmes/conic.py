"""Conic programmes, in the standard form of SCS."""

import collections
import functools
import numbers
import reprlib
from collections.abc import Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, working_dtype
from sqp_jax._core.couplings import Matrix, SparseMatrix, as_matrix
from sqp_jax._core.driver import Options
from sqp_jax._core.gradients import with_derivative
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Solution
from sqp_jax._interior.cones.exponential import Exponential
from sqp_jax._interior.cones.orthant import Orthant
from sqp_jax._interior.cones.product import Cones
from sqp_jax._interior.cones.second_order import SecondOrder
from sqp_jax._interior.cones.semidefinite import Semidefinite
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.control import is_traced
from sqp_jax._jax.trees import Node, normalised, static
from sqp_jax._programmes.choice import form_for_derivative, is_brief_programme
from sqp_jax._programmes.hessian import inspected, read_hessian
from sqp_jax._programmes.options import SolveOptions, read_options, read_start
from sqp_jax._programmes.qp import solve_qp
from sqp_jax._programmes.rows import Folding
from sqp_jax._programmes.slacks import SlackProblem
from sqp_jax._programmes.solve import cast, search

# So many more rows cost a step less than one more stack of cones does.
_FEW_ROWS = 32


def solve_conic(
    c: Any, A: Any, b: Any, cones: Mapping[str, Any], P: Any = None, **options: Unpack[SolveOptions]
) -> Solution:
    """Minimise `x @ P @ x / 2 + c @ x` subject to `b - A @ x` lying in the cones.

    The data are those that SCS takes.

    Args:
        c: a vector.
        A: a dense or sparse matrix.
        b: a vector, with one entry for each row of A.
        cones: a dict with any of these keys, whose rows come in this order: `z`, the number of
            equalities; `l`, the number of inequalities; `q`, the sizes of second-order cones; `s`,
            the orders of semidefinite cones; and `ep`, the number of exponential cones. A
            semidefinite cone is its lower triangle by columns, with the entries off the diagonal
            times the root of 2.
        P: a positive semidefinite matrix, dense or sparse, or its upper triangle. None is 0.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` is the minimiser. Its `multiplier` y lies in the dual cones, and has
        `P @ x + c + A.T @ y = 0`.
    """
    checks, sizes = Checks(), _read_cones(cones)
    c, b, matrix = _read_vector(checks, "c", c), _read_vector(checks, "b", b), as_matrix("A", A)
    m, n = len(b), len(c)
    if n == 0:
        raise ValueError("c must not be empty")
    if matrix.size != (m, n):
        raise ValueError(
            f"A must have shape {(m, n)}, as b has {m} entries and c has {n}, but has {matrix.size}"
        )
    _require_rows(sizes, m)
    matrix._check(checks, "A")
    hessian = read_hessian(checks, P, n, upper_too=True)
    if sizes.z + sizes.l == m:
        lower = np.where(np.arange(m) < sizes.z, 0, -np.inf).astype(working_dtype(b))
        return solve_qp(hessian, c, matrix, b + lower if sizes.z else None, b, **options)
    settings, init = read_options(checks, **options)
    start, data = read_start(checks, init, (n,), (m,)), (hessian, c, matrix, b)
    solution: Solution = _solve(
        data,
        sizes,
        start,
        settings,
        checks.passed,
        dtype=working_dtype(data),
        brief=is_brief_programme(settings.method, n, m),
        order=max(n, *sizes.s, 0),
    )
    return solution


def _read_vector(checks: Checks, name: str, value: Any) -> Any:
    vector = as_array(name, value)
    if np.ndim(vector) != 1:
        raise ValueError(f"{name} must be a vector, but has shape {np.shape(vector)}")
    checks.finite(name, vector)
    return vector


class _Sizes(Node):
    """The checked `cones`."""

    z: int = static()
    l: int = static()  # noqa: E741  (the key's own name)
    q: tuple[int, ...] = static()
    s: tuple[int, ...] = static()
    ep: int = static()

    @property
    def rows(self) -> dict[str, int]:
        semidefinite = sum(order * (order + 1) // 2 for order in self.s)
        return {"z": self.z, "l": self.l, "q": sum(self.q), "s": semidefinite, "ep": 3 * self.ep}

    def stacked(self) -> tuple[Cones, np.ndarray]:
        """The cones in stacks, and the new place of each row. Other places hold 0."""
        padded = _padded_sizes(self.q)
        given = [Orthant(self.l), *(SecondOrder(1, padded[size]) for size in self.q)]
        given += [Semidefinite(1, order) for order in self.s] + [Exponential(self.ep)]
        cones, order = Cones.stacking(given)
        lengths = [self.l, *self.q, *(cone.rows for cone in given[1 + len(self.q) :])]
        is_given = [np.arange(cone.rows) < k for cone, k in zip(given, lengths, strict=True)]
        within = np.argsort(order)[np.concatenate(is_given)]
        return cones, np.concatenate([np.arange(self.z), self.z + within]).astype(np.int32)


def _padded_sizes(sizes: tuple[int, ...]) -> dict[int, int]:
    """For each size of second-order cone, the size to which rows of zeros bring it.

    Each size is compiled apart. So cones join the next larger stack if that at most doubles their
    rows, or adds only a few.
    """
    padded, top = {0: 0, 1: 1}, 0
    for size, count in sorted(collections.Counter(sizes).items(), reverse=True):
        if top == 0 or count * (top - size) > max(count * size, _FEW_ROWS):
            top = size
        padded.setdefault(size, top)
    return padded


# SCS's other cones. Programs that write its data often list them, empty.
_UNSUPPORTED = {"ed": "dual exponential", "p": "power", "cs": "complex semidefinite"}
_UNSUPPORTED |= dict.fromkeys(("bl", "bu", "bsize"), "box")


def _read_cones(cones: Any) -> _Sizes:
    if not isinstance(cones, Mapping):
        kind = type(cones).__name__
        raise ValueError(f"cones must be a dict, such as {{'l': 2, 's': [3]}}, but is {kind}")
    for key, value in cones.items():
        if key not in ("z", "l", "q", "s", "ep", *_UNSUPPORTED):
            raise ValueError(f"cones has the unknown key {key!r}; use 'z', 'l', 'q', 's' or 'ep'")
        is_empty = value is None or np.size(value) == 0 or (np.ndim(value) == 0 and value == 0)
        if key in _UNSUPPORTED and not is_empty:
            raise ValueError(
                f"cones[{key!r}] asks for a {_UNSUPPORTED[key]} cone, which is not supported"
            )

    def count(name: str, value: Any) -> int:
        if is_traced(value):
            raise ValueError(
                f"{name} must not be traced: close over cones, and do not pass it to jit"
            )
        value = value.item() if isinstance(value, np.ndarray | Array) and value.ndim == 0 else value
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 0:
            raise ValueError(f"{name} must be an integer, 0 or more, but is {reprlib.repr(value)}")
        return int(value)

    def counts(key: str) -> tuple[int, ...]:
        value = cones.get(key, ())
        if not isinstance(value, list | tuple | range) and np.ndim(value) == 0:
            return (count(f"cones[{key!r}]", value),)
        return tuple(count(f"cones[{key!r}][{k}]", size) for k, size in enumerate(value))

    z, inequalities, ep = (count(f"cones[{k!r}]", cones.get(k, 0)) for k in ("z", "l", "ep"))
    return _Sizes(z, inequalities, counts("q"), counts("s"), ep)


def _require_rows(sizes: _Sizes, m: int) -> None:
    total = sum(sizes.rows.values())
    if total != m:
        parts = " + ".join(f"{rows} for {key!r}" for key, rows in sizes.rows.items() if rows)
        place = f"row {total} is the first in no cone" if total < m else f"row {m} is missing"
        hint = "; a semidefinite cone of order n takes n (n + 1) / 2 rows" * bool(sizes.s)
        raise ValueError(
            f"A and b have {m} rows, but the cones take {total} ({parts or 'none'}): {place}{hint}"
        )


@functools.partial(compiled, plain_sums=True)
def _solve(
    data: Any, sizes: _Sizes, start: Point | None, options: Options, valid: Array, dtype: Any
) -> Solution:
    (hessian, c, matrix, b), (cones, places) = data, sizes.stacked()
    c, b, start = cast((c, b, start), dtype, jnp.generic)
    hessian, symmetric, convex = inspected(hessian.astype(dtype), valid)
    m = sizes.z + cones.rows
    is_in_order = np.array_equal(places, np.arange(m))
    if not is_in_order:
        b, matrix = _placed(b, places, m), _with_rows_placed(matrix, places, m)
        start = start and start._with(multiplier=_placed(start.multiplier, places, m))
    problem = SlackProblem.of(hessian, c, matrix.astype(dtype), b, sizes.z, cones)
    init = start and problem.point(start.x, -start.multiplier)
    found = search(problem, init, options, valid & symmetric & convex)
    x = jnp.where(found.converged, _within_bounds(problem, found.x[0]), found.x[0])
    found = found._with(x=(x, *found.x[1:]))
    found = with_derivative(form_for_derivative(problem), problem, found, options)

    def restored(point: Point) -> Point:
        # Subtracting from 0 leaves no -0.
        return Point(
            point.x[0], 0 - (point.multiplier if is_in_order else point.multiplier[places])
        )

    found = found._mapped(restored)
    return found._with(
        certificate=Point(
            normalised(found.certificate.x), normalised(found.certificate.multiplier)
        ),
        _not_monotone=found._not_monotone | (symmetric & ~convex),
    )


def _within_bounds(problem: SlackProblem, x: Array) -> Array:
    """x, moved by the little that it takes to meet its simple bounds exactly.

    Those come from rows with one entry, whose slack cannot be negative. Beyond them, a model's
    objective may be undefined, as an entropy is at -1e-12.
    """
    matrix, b, x = jax.lax.stop_gradient((problem.blocks[0].coupling, problem.rhs, x))
    is_signed = np.pad(problem.cones.unit(b.dtype) > 0, (problem.equalities, 0))
    free = jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)
    limits = jnp.full_like(b, -jnp.inf), jnp.where(is_signed, b, jnp.inf)
    # Without the barrier, XLA would fold constant data while compiling, and very slowly.
    return jnp.clip(x, *Folding.of(*jax.lax.optimization_barrier((matrix, free, limits))).box)


def _placed(rows: Array, places: np.ndarray, m: int) -> Array:
    """An array of m rows, with these at their `places`, and zeros elsewhere."""
    sources = np.full(m, len(places), np.int32)
    sources[places] = np.arange(len(places))
    return jnp.take(rows, sources, axis=0, mode="fill", fill_value=0)


def _with_rows_placed(matrix: Matrix, places: np.ndarray, m: int) -> Matrix:
    if not isinstance(matrix, SparseMatrix):
        return Matrix(_placed(matrix.values, places, m))
    rows = jnp.take(places, matrix.rows, mode="fill", fill_value=m)
    return matrix._with(rows=rows, dimensions=(m, matrix.size[1]))
