"""The solver that `problem.solve` takes."""

import time
from typing import Any, Unpack

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse

from sqp_jax._core.checks import Checks
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Solution, Status
from sqp_jax._cvxpy.data import without_infinities
from sqp_jax._cvxpy.internals import Interface, Result, cones_of, pass_on_our_methods
from sqp_jax._programmes.conic import solve_conic
from sqp_jax._programmes.options import SolveOptions, read_options

_STATUSES = {
    Status.CONVERGED: cp.OPTIMAL,
    Status.MAX_ITERATIONS: cp.USER_LIMIT,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}
# A solve that ends early with at most this residual is "optimal_inaccurate", as in Clarabel.
_INACCURATE = 1e-4

pass_on_our_methods()


class Solver(Interface):
    """A solver for CVXPY: `problem.solve(solver=Solver())`.

    It takes LPs, QPs, and second-order, semidefinite and exponential cones. It computes in float64,
    whatever JAX's setting. `problem.solver_stats.extra_stats` is the `Solution` of `solve_conic`.

    Args:
        **options: as for `solve`. Those that are given to `problem.solve` take their place.
    """

    def __init__(self, **options: Unpack[SolveOptions]) -> None:
        super().__init__()
        read_options(Checks(), **options)
        self._options = options

    def __eq__(self, other: object) -> bool:
        # CVXPY keeps its compiled model, and our warm start, only while the solver stays equal.
        if not isinstance(other, Solver) or type(other) is not type(self):
            return False
        ours, its = dict(self._options), dict(other._options)
        return ours.keys() == its.keys() and all(_is_same(v, its[k]) for k, v in ours.items())

    def __hash__(self) -> int:
        return hash(self.name())

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> Result:
        """CVXPY calls this with the canonical form."""
        options: dict[str, Any] = {**self._options, **(solver_opts or {})}
        options.pop("use_quad_obj", None)  # CVXPY has acted on it
        c, P, cones, cache = data["c"], data.get("P"), cones_of(data), solver_cache
        kept, b = without_infinities(data["b"], cones)
        A = scipy.sparse.csr_array(data["A"], copy=True)
        A.data *= np.repeat(kept, np.diff(A.indptr))

        # A cold start is given as a point too, so that both starts share one compiled programme.
        start = Point(np.zeros(len(c)), np.zeros(len(b)))
        last = cache.get(self.name()) if warm_start and cache else None
        if last is not None and (len(last.x), len(last.multiplier)) == (len(c), len(b)):
            start = last
        options.setdefault("init", start)
        if verbose:
            print(f"sqp_jax: {len(c)} variables, {len(b)} rows, {A.nnz} entries; cones {cones}")
        began = time.perf_counter()
        with jax.enable_x64(True):
            found = jax.device_get(solve_conic(c, A, b, cones, P, **options))
        seconds = time.perf_counter() - began
        if verbose:
            print(found)

        x, y = np.array(found.x), np.array(found.multiplier)
        if found.converged and cache is not None:
            cache[self.name()] = Point(x.copy(), y.copy())
        if found.status == Status.INFEASIBLE:
            y = np.array(found.certificate.multiplier)
        value = float(c @ x + (0 if P is None else x @ (P @ x) / 2))
        return Result(_status(found), value, x, y, seconds, int(found.iterations), found)


def _is_same(a: object, b: object) -> bool:
    return a is b or (isinstance(a, int | float | str) and type(a) is type(b) and a == b)


def _status(found: Solution) -> str:
    if found.status == Status.MAX_ITERATIONS and found.residual <= _INACCURATE:
        return cp.OPTIMAL_INACCURATE
    return _STATUSES.get(Status(int(found.status)), cp.SOLVER_ERROR)
