"""The tests of an answer, and of a certificate, for an equilibrated programme.

The general test in `_core/verdict` has only x and the multiplier, so it needs a projection to see
how far they are from complementary. That distance is the square root of the duality gap, and on a
degenerate cone rounding keeps it above `tol`. Here the gap and the dual are both known to lie in
their cones. So an answer needs only small residuals in the linear equations, and a small <s, z>.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.verdict.certificates import radius
from sqp_jax._core.verdict.optimality import WORK_SHARE
from sqp_jax._core.verdict.sizes import MAX_VIOLATION, rounding_share
from sqp_jax._interior.conic.programme import Iterate, Programme
from sqp_jax._interior.conic.scales import DataSizes, Sides
from sqp_jax._jax.trees import Node, largest, positive_or, ratio
from sqp_jax._linalg import rounding

# A step can remove all but this share of a residual, so its own errors must be smaller.
_SMALL_SHARE = 1e-2


class Sizes(Node):
    """What each residual is divided by: the sum of the magnitudes of its equation's terms."""

    unknowns: Array
    rows: Array
    objective: Array
    tol: Array
    # The largest magnitudes at the point.
    spans: Sides

    @classmethod
    def at(cls, programme: Programme, data: DataSizes, at: Iterate, tol: Array) -> Self:
        terms, u, cones = programme.entries(jnp.abs), jnp.abs(at.unknowns), programme.cones
        # An entry of a cone is no more accurate than the diagonal entries that bound it.
        duals = cones.bounds(at.duals)
        by_unknown = terms.linear(u, 1) + terms.constants + terms.adjoint(duals)
        by_row = terms.offsets + terms.apply(u)
        by_row = jnp.maximum(by_row, cones.bounds(by_row))

        spans, floors = data.spans(programme, at)
        # Huge terms that cancel, as on a runaway iterate, count only for their own rounding.
        caps = jax.tree.map(lambda v: jnp.maximum(MAX_VIOLATION / tol, 1) * v, data.large)

        def bounded(size: Array, constant: Array, floor: Array, cap: Array) -> Array:
            floor = jnp.where(constant > rounding.DATA_NOISE * floor, 0, floor)
            return jnp.maximum(jnp.clip(size, floor, cap), rounding_share(tol) * size)

        sizes, constants = (by_unknown, by_row), (terms.constants, terms.offsets)
        limits = floors.of_equations(programme), caps.of_equations(programme)
        by_unknown, by_row = map(bounded, sizes, constants, *limits)

        n, first = programme.n, programme.on_x.size[0]
        x, costs = at.unknowns[:n], programme.offsets[first:]
        force = programme.J.apply(x) + programme.constants[:n]
        value = x @ force + costs @ at.duals[first:]
        work = u[:n] @ terms.constants[:n]
        work += jnp.abs(costs) @ jnp.abs(at.duals[first:]) + floors.length * floors.force
        objective = jnp.abs(value) / 2  # <x, f(x)> is twice a quadratic objective
        objective += jnp.maximum(WORK_SHARE, rounding_share(tol)) * work
        return cls(by_unknown, by_row, objective, tol, spans)

    def residual(self, programme: Programme, at: Iterate, product: Array | float) -> Array:
        """The largest relative residual at a point whose <s, z> is `product`."""
        field, violation = programme.residuals(at)
        gap = product + jnp.abs(at.unknowns @ field) + jnp.abs(at.duals @ violation)
        # Far along a ray, rounding may cancel the fall in the cost, but only in a signed sum.
        n, first = programme.n, programme.on_x.size[0]
        unbalanced = jnp.abs(at.unknowns[:n]) @ jnp.abs(field[:n])
        unbalanced += jnp.abs(at.duals[first:]) @ jnp.abs(violation[first:])
        gaps = ratio(jnp.maximum(gap, self.tol / MAX_VIOLATION * unbalanced), self.objective)
        return largest((field / self.unknowns, violation / self.rows, gaps))

    def allowed(self, at: Iterate, field: Array) -> Array:
        """The errors in the unknowns' equations that would not hold a step from this point back."""
        share = jnp.maximum(largest(field / self.unknowns), _SMALL_SHARE * self.tol)
        gap = jnp.maximum(at.gaps @ at.duals, self.tol * self.objective)
        share = jnp.fmin(share, gap / (jnp.abs(at.unknowns) @ self.unknowns))
        return _SMALL_SHARE * share * self.unknowns


class Proof(Node):
    """A direction (u, s, z) that may prove that there is no solution."""

    direction: Iterate
    # It holds if this is above 1.
    strength: Array
    # Its margin, over its largest entry.
    slope: Array


def proofs(programme: Programme, data: DataSizes, at: Iterate) -> tuple[Proof, Proof]:
    """The iterate's forces as a proof of infeasibility, and its lengths as a ray.

    Each needs s = G u, (J'x + A'y, -A x) + G'z = 0, and <constants, u> + <h, z> < 0. If the
    equations *leak*, it shows only that a solution would have to be `radius` times the data.
    """
    (x, y), first = jnp.split(at.unknowns, [programme.n]), programme.on_x.size[0]
    # Each of these sums holds only forces or only lengths, so it serves just one of the proofs.
    multiplied = jnp.concatenate([programme.A.adjoint(y), -programme.A.apply(x)])
    by_unknown = jnp.abs(multiplied + programme.adjoint(at.duals))
    by_row = jnp.abs(programme.apply(at.unknowns) - at.gaps)
    terms = programme.constants * at.unknowns, programme.offsets * at.duals
    large = data.large

    def total(*parts: Array) -> Array:
        return jnp.sum(jnp.concatenate(parts))

    def proof(is_ray: bool, leak: Array) -> Proof:
        kept = Sides(jnp.asarray(is_ray), jnp.asarray(not is_ray)).of_unknowns(programme)
        direction = jax.tree.map(lambda mask, part: jnp.where(mask, part, 0), kept, at)
        own = jnp.where(jnp.concatenate([kept.unknowns, kept.duals]), jnp.concatenate(terms), 0)
        noise, margin = rounding.of_algorithm(x.dtype) * jnp.sum(jnp.abs(own)), -jnp.sum(own)
        strength = positive_or(margin / (noise + radius(x.dtype) * leak), 0)
        return Proof(direction, strength, margin / largest(direction))

    of_forces = large.length * total(by_unknown[: programme.n], by_row[first:])
    of_lengths = large.force * total(by_unknown[programme.n :], by_row[:first])
    of_lengths += large.length * total(jnp.abs(programme.J.adjoint(x)))
    return proof(False, of_forces), proof(True, of_lengths)
