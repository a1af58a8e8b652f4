"""What a solve returns."""

import enum
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax import Array

from sqp_jax._core.problem import Point
from sqp_jax._jax.control import is_traced
from sqp_jax._jax.trees import Node


class Status(enum.IntEnum):
    """How a solve ended. It is an integer enumeration, so it compares equal to `Solution.status`.

    Attributes:
        CONVERGED: the residual is within `tol`.
        MAX_ITERATIONS: the solve stopped before that, so `x` is not accurate.
        INFEASIBLE: the constraints cannot all hold.
        UNBOUNDED: the problem is feasible, but has no solution.
        INVALID_INPUT: traced input broke a rule, or the problem is not convex.
        NUMERICAL_FAILURE: an operator was not finite, or the iterates overflowed.
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    INVALID_INPUT = 4
    NUMERICAL_FAILURE = 5


_ADVICE = {
    Status.MAX_ITERATIONS: "x is not accurate to tol. Go on with init=solution, raise "
    "max_iterations, or loosen tol; in float32, try float64.",
    Status.INFEASIBLE: "The constraints cannot all hold. The nonzero entries of "
    "certificate.multiplier mark those that conflict: relax one.",
    Status.UNBOUNDED: "There is no solution: the cost falls forever along certificate.x. "
    "Add a bound in that direction.",
    Status.INVALID_INPUT: "Some traced input breaks a rule (a NaN, say, or lower above upper). "
    "Call again outside jit and vmap for an error that names the entry.",
    Status.NUMERICAL_FAILURE: "An operator returned NaN or infinity, or the iterates overflowed. "
    "Check the operator on its whole set, or give an init at which it is finite.",
}
_BAD_COST = (
    "NUMERICAL_FAILURE: A link cost was negative or not finite, or the iterates overflowed. Check "
    "the cost at all flows that are not negative."
)
# The most blocks whose shapes fit on a line or two.
_MOST_SHOWN = 8
_NOT_MONOTONE = "The likely cause: an operator is not monotone."
_NOT_CONVEX = (
    "INVALID_INPUT: The problem is not convex. In solve_qp, P is not positive semidefinite. In "
    "solve_game, a cost is not convex in its player's own strategy; negate a payoff to get a cost."
)


def has_values(result: Any) -> bool:
    """Whether a result can be printed. JAX also builds results around tracers and placeholders."""
    return not is_traced(result) and isinstance(result.status, Array | np.ndarray | np.generic)


class Solution(Node):
    """The result of a solve. It is a pytree, so under `vmap` every field gains an axis.

    Attributes:
        x: the answer: one array a block from `solve`, and one array from a front end.
        multiplier: the multiplier of the linear constraints. It is a dict if `rhs` is.
        status: a `Status`, as an integer array.
        iterations: how many iterations were made.
        residual: the last value of the stopping criterion.
        history: with `history=True`, the residual after each iteration. It is NaN for one that was
            not measured, and after the last.
        certificate: a `Point` that proves `INFEASIBLE` (its multiplier) or `UNBOUNDED` (its x),
            and is zero otherwise.
        average: from `InexactSQP` and `ExactSQP`, the weighted average of Theorem 5.3.
        relative_gap: from `solve_traffic`, the relative gap of the flows.
    """

    x: Any
    multiplier: Any
    status: Array
    iterations: Array
    residual: Array
    history: Array | None
    certificate: Point
    average: Point | None
    relative_gap: Array | None
    # Whether the solve met evidence that an operator is not monotone.
    _not_monotone: Array
    # Variables that a warm start needs, but that are not part of `x`.
    _hidden: Any
    # The method's state, from which a solve that ran out of iterations can go on.
    _saved: Any

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Open a pickle too that holds no saved state."""
        vars(self).update({"_saved": np.zeros(1, np.int32)} | fields)

    def _mapped(self, change: Callable[[Point], Point]) -> Self:
        """The solution with each of its points changed."""
        point, average = (
            change(Point(self.x, self.multiplier)),
            self.average and change(self.average),
        )
        certificate = change(self.certificate)
        return self._with(
            x=point.x, multiplier=point.multiplier, certificate=certificate, average=average
        )

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        if not has_values(self):
            return f"Solution(status={self.status}, x={self.x})"
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        found = [Status(code) for code in codes]
        iterations, residual = np.asarray(self.iterations), np.asarray(self.residual)
        if self.status.ndim == 0:
            head = f"{found[0].name} after {iterations} iterations, residual {residual:.1e}"
        else:
            tally = ", ".join(f"{k} {s.name}" for k, s in zip(counts, found, strict=True))
            head = f"batch of {self.status.size}: {tally}"
            head += f"; at most {iterations.max(initial=0)} iterations"
        if self.relative_gap is not None and self.status.ndim == 0:
            head += f", relative gap {float(self.relative_gap):.1e}"
        parts = self.x if isinstance(self.x, tuple) else (self.x,)
        kinds = [f"{part.dtype}{list(part.shape)}" for part in parts]
        shapes = ", ".join(kinds[:_MOST_SHOWN]) + f", ... ({len(kinds)} blocks)" * (
            len(kinds) > _MOST_SHOWN
        )
        return "\n  ".join([f"Solution: {head}", f"x: {shapes}", *self._advice()])

    def _advice(self) -> list[str]:
        status, caught = np.asarray(self.status), np.asarray(self._not_monotone)
        refused = caught & (status == Status.INVALID_INPUT)
        others = np.unique(status[~refused & (status != Status.CONVERGED)])
        lines = [f"{Status(code).name}: {_ADVICE[Status(code)]}" for code in others]
        if self.relative_gap is not None:
            lines = [_BAD_COST if line.startswith("NUMERICAL") else line for line in lines]
        if refused.any():
            lines.append(_NOT_CONVEX)
        if np.any(caught & ~refused & (status != Status.CONVERGED)):
            lines.append(_NOT_MONOTONE)
        return lines
