"""Whether a problem on which the method stalls is infeasible, or is unbounded.

A direction of unbounded descent does not settle that, since an infeasible problem may have one too.
So once such a *ray* is found, the operators are set to zero, and the method goes on to find whether
any point is feasible.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import RUNNING, status_if
from sqp_jax._core.operators import Operator, Zero
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._core.verdict.certificates import certify
from sqp_jax._core.verdict.optimality import Residuals
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax import trees
from sqp_jax._jax.control import when
from sqp_jax._jax.sharding import split_as
from sqp_jax._jax.trees import Node, select


class _Muted(Operator):
    """An operator that can be switched off inside the loop."""

    operator: Callable[[Array], Array]
    off: Array

    def __call__(self, x: Array) -> Array:
        return jnp.where(self.off, 0, self.operator(x))

    @property
    def slope(self) -> Array | None:
        own = self.operator.slope if isinstance(self.operator, Operator) else None
        return None if own is None else jnp.where(self.off, 0, own)

    def slope_terms(self, lengths: Array) -> Array | None:
        own = self.operator.slope_terms(lengths) if isinstance(self.operator, Operator) else None
        return None if own is None else jnp.where(self.off, 0, own)

    @property
    def is_monotone(self) -> bool:
        return isinstance(self.operator, Operator) and self.operator.is_monotone

    def proves_infeasible(self, x: Array, lengths: Array) -> Array | bool:
        return isinstance(self.operator, Operator) and self.operator.proves_infeasible(x, lengths)


class UnboundedRay(Node):
    """A direction of unbounded descent. It is zero until found, and None if none can exist."""

    direction: Arrays | None
    found: Array

    @classmethod
    def none_yet(cls, problem: Problem) -> "UnboundedRay":
        return cls(None if problem._is_projection else problem._zeros().x, jnp.zeros((), bool))

    def remaining_problem(self, problem: Problem) -> Problem:
        """The problem that is left to solve: once a ray is found, only its constraints."""
        if self.direction is None:
            return problem
        off = self.found
        problem = problem._with_domains([domain._muted(off) for domain in problem._domains])
        return problem._with(
            blocks=tuple(
                b if isinstance(b.operator, Zero) else b._with(operator=_Muted(b.operator, off))
                for b in problem.blocks
            )
        )

    def examined(
        self,
        problem: Problem,
        units: Units,
        residuals: Residuals,
        drift: Point,
        stalled: Array,
        tol: Array,
    ) -> tuple["UnboundedRay", Array, Point, Array]:
        """If the method has `stalled`, try its last step (`drift`) as a certificate.

        Returns what is now known of a ray, the status, the certificate of that status, and the
        relative error of the step as a certificate.
        """

        def look(_: object) -> tuple[Array, Point, Array]:
            return certify(problem, units, residuals.point, drift, stalled)

        nothing = Point(trees.zeros_like(self.direction), problem._zeros().multiplier)
        untried = jnp.array(RUNNING, jnp.int32), nothing, jnp.full_like(tol, jnp.inf)
        status, certificate, error = when(stalled, look, untried)
        # XLA would otherwise gather the branch's result on every device.
        proof = split_as(residuals.point.multiplier, certificate.multiplier)
        found = status == int(Status.UNBOUNDED)
        known = UnboundedRay(select(found, certificate.x, self.direction), self.found | found)
        unbounded = self.found & (residuals.primal <= tol)
        infeasible = status_if(status == int(Status.INFEASIBLE), Status.INFEASIBLE)
        ray = select(unbounded, self.direction, nothing.x)
        status = status_if(unbounded, Status.UNBOUNDED, infeasible)
        return known, status, Point(ray, proof), error
