"""The direction of one interior-point step on boxes.

Each bound has a *gap*, the distance to it, and a *dual*, its multiplier. Newton's method is applied
to these equations, while the `aim` of the complementarity products falls to 0.

    f(x) - A' multiplier = duals[0] - duals[1]   for x
              multiplier = duals[0] - duals[1]   for s
             A x - s - b = 0
            gaps * duals = aim
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._interior.flat import Flat, is_quadratic
from sqp_jax._interior.iterate import Iterate, Scales
from sqp_jax._interior.mehrotra import Path, predict_and_correct
from sqp_jax._jax.control import when
from sqp_jax._jax.trees import Node
from sqp_jax._linalg.dense import by_cholesky, by_lu

# The linear system of a Newton step, factorised once and then solved for several right sides.
#
#     (J + diag(diagonal)) dx - A' dy = force
#            weights * (A dx) +    dy = target
#
# Eliminating dy leaves the normal equations, which are small. But a row with a huge weight, such as
# an equality, would swamp J with its rounding. So the stiffest rows may stay in the system.

# From `force` and `target`, to dx and dy.
Solver = Callable[[Array, Array], tuple[Array, Array]]


class System(Node):
    J: Array
    A: Array
    diagonal: Array
    weights: Array

    def normal_equations(self) -> Solver:
        """Eliminate every row. J must be symmetric. The result is NaN if it is too indefinite."""
        solve = by_cholesky(self._with_rows(self.J + jnp.diag(self.diagonal), self.weights))

        def both(force: Array, target: Array) -> tuple[Array, Array]:
            dx = solve(force + target @ self.A)
            return dx, target - self.weights * (self.A @ dx)

        return both

    def augmented(self, kept: Array, lengths: Array, prices: Array) -> Solver:
        """Eliminate all rows but those `kept`. `lengths` and `prices` scale dx and dy."""
        (m, n), count = self.A.shape, len(kept)
        corner, rows, weights = self.J + jnp.diag(self.diagonal), self.A, self.weights
        eliminated = jnp.ones(m, bool).at[kept].set(False)
        if count < m:
            soft = jnp.where(eliminated, weights, 0)
            corner = when(jnp.any(soft > 0), lambda corner: self._with_rows(corner, soft), corner)
            rows, weights, prices = rows[kept], weights[kept], prices[kept]
        identity = jnp.eye(count, dtype=rows.dtype)
        matrix = jnp.block([[corner, -rows.T], [weights[:, None] * rows, identity]])
        solve = by_lu(matrix, jnp.concatenate([lengths, prices]))

        def both(force: Array, target: Array) -> tuple[Array, Array]:
            if count == m:
                dx, dy = jnp.split(solve(jnp.concatenate([force, target])), [n])
                return dx, dy
            force += jnp.where(eliminated, target, 0) @ self.A
            dx, dy = jnp.split(solve(jnp.concatenate([force, target[kept]])), [n])
            return dx, (target - self.weights * (self.A @ dx)).at[kept].set(dy)

        return both

    def _with_rows(self, corner: Array, weights: Array) -> Array:
        return corner + jax.lax.dot(self.A.T * weights[None, :], self.A)


# Newton's equations, for Mehrotra's predictor and corrector.

# The linear system is singular if the solution is not unique, or if some rows depend on others. A
# small proximal term on its diagonal cures that. For each precision in bits, this is the share of
# an equation's size that the term may change: more than rounding does, and far less than `tol`.
_PROXIMAL = {64: 1e-12, 32: 5e-7}
# A row that is eliminated from the system is divided by its term, which magnifies rounding. So its
# term must be larger.
_PROXIMAL_IF_ELIMINATED = {64: 1e-9, 32: 1e-4}
# A step leaves up to this share of the residuals, so that they fall no faster than the products. If
# they fell first, the iterates would blow up on a problem with no strictly feasible point. In
# float32, an unbounded QP could then pass the stopping test.
_MAX_LEFT = 0.1


class Linearisation(Node):
    """The optimality conditions near an iterate."""

    z: Iterate
    J: Array
    # The residuals of the first and the third equation, without the duals.
    field: Array
    violation: Array
    scales: Scales


def find_direction(
    flat: Flat, at: Linearisation, weights: Array, accounted: Array, damping: Array
) -> tuple[Iterate, Array]:
    """The direction, and whether any complementarity product is still above rounding.

    The products are kept in the proportions of `weights`. `accounted` is the share of each
    multiplier that the operator's values explain. `damping` multiplies the proximal term on x.
    """
    z, towards = at.z, _newton_step(flat, at, accounted, damping)
    products = z.gaps * z.duals
    # A gap and its dual are finished once either is lost in rounding. They are then left out of the
    # mean product, so that parts of the problem in much smaller units can converge too.
    lost = jnp.maximum(z.duals * at.scales.lengths[None], z.gaps * at.scales.forces[None])
    lost *= jnp.finfo(products.dtype).eps
    unfinished, least = products > lost, jnp.minimum(products, lost / 10)

    counted = jnp.where(unfinished, (1 / weights)[None], 0)
    path = Path(weights[None], counted, jnp.sum(unfinished, dtype=counted.dtype), least)
    return predict_and_correct(z.pair, path, towards)[0], path.count > 0


def _newton_step(
    flat: Flat, at: Linearisation, accounted: Array, damping: Array
) -> Callable[[Array, Array | int], Iterate]:
    """Factorise the system, and return a function that solves it.

    That function takes the products to aim for, and their share of the present ones.
    """
    z, n, fixed = at.z, flat.n, flat.lower == flat.upper
    barrier, stiffness = jnp.add(*z.pair.dual_for(z.duals)), at.scales.forces / at.scales.lengths
    # The inverse of each row's barrier term, in that row's own scale. It is 0 for an equality.
    softness = jnp.where(fixed[n:], 0, stiffness[n:] / barrier[n:])
    solve, proximal = _factorised(flat, at, barrier, softness, damping)
    weights, share = stiffness[n:] / (softness + proximal), 1 / (1 + proximal / softness)
    give = proximal / stiffness[n:]
    # The proximal term is centred on the part of the multiplier that the operator explains. Where
    # multipliers are not unique, this draws them towards small ones.
    violation = at.violation + give * (1 - accounted) * z.multiplier
    residual = jnp.concatenate([at.field, z.multiplier])

    def towards(products: Array, centring: Array | int) -> Iterate:
        pulls = z.pair.dual_for(products)
        left = centring if isinstance(centring, int) else jnp.minimum(centring, _MAX_LEFT)
        force = jnp.subtract(*(pulls - left * z.duals)) - (1 - left) * residual
        dx, dy = solve(force[:n], share * force[n:] - (1 - left) * weights * violation)
        # Either of the slack's two equations gives its step. The one that cancels less is used.
        by_row = flat.matrix @ dx + (1 - left) * violation + give * dy
        ds = jnp.where(softness < 1, (force[n:] - dy) / barrier[n:], by_row)
        values = jnp.where(fixed, 0, jnp.concatenate([dx, ds]))
        gaps = jnp.where(flat.bounded, jnp.stack([values, -values]), 0)
        return Iterate(values, dy, gaps, pulls - z.duals - z.pair.weighted(gaps))

    return towards


def _factorised(
    flat: Flat, at: Linearisation, barrier: Array, softness: Array, damping: Array
) -> tuple[Solver, Array]:
    """The solver of the linear system, and the proximal term of each row."""
    (m, n), info, scales = flat.matrix.shape, jnp.finfo(barrier.dtype), at.scales
    count = flat.stiff_rows
    kept = (
        jax.lax.top_k(-softness, count)[1] if 0 < count < m else jnp.arange(count, dtype=jnp.int32)
    )
    small, large = _PROXIMAL[info.bits], _PROXIMAL_IF_ELIMINATED[info.bits]
    proximal = jnp.full(m, small if count == m else large, barrier.dtype)
    proximal = proximal if count in (0, m) else proximal.at[kept].set(small)
    stiffness = scales.forces / scales.lengths
    # A fixed variable gets so large a diagonal term that it moves by less than rounding.
    springs = jnp.where((flat.lower == flat.upper)[:n], info.eps**-2, damping * small)
    diagonal = barrier[:n] + springs * stiffness[:n]
    system = System(at.J, flat.matrix, diagonal, stiffness[n:] / (softness + proximal))
    if count == 0 and is_quadratic(flat.source):
        return system.normal_equations(), proximal
    return system.augmented(kept, scales.lengths[:n], scales.forces[n:]), proximal
