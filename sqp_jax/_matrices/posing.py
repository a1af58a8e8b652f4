"""Builds a `NearnessProblem` from checked arguments, in a basis and units that suit ADMM."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.operators import Distance
from sqp_jax._core.problem import Block
from sqp_jax._core.sets.box import FixedDiagonal, interval
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._jax.batching import on_own_device
from sqp_jax._jax.control import is_traced, repeat
from sqp_jax._jax.reductions import Largest, Norm, Smallest, at_once
from sqp_jax._jax.trees import Node, largest, positive_or
from sqp_jax._linalg.spectral import product, symmetrise
from sqp_jax._matrices.admm.problem import ConeCoupling, NearnessProblem
from sqp_jax._matrices.arguments import Data
from sqp_jax._matrices.fixed_blocks import HeldEntries, NullSpace, Rotation, WeightChange
from sqp_jax._matrices.linear import pose_rows
from sqp_jax._matrices.sets import PackedCone

# Units in which a nearness problem's data, and a typical weight, are near 1.

# The weights are equilibrated so that each row of h has the same mean of this power, in this many
# passes. A higher power suits heavy blocks better, and a lower one a few heavy entries.
_POWER, _PASSES = 0.75, 4
# Variables whose scales are within this factor of each other are treated as having one scale, which
# is cheaper and loses little accuracy.
_GRADED = 3


def power_of_two(size: Array) -> Array:
    """A power of two near `size`. Scaling by it is exact, so bounds are still met exactly."""
    size = positive_or(jax.lax.stop_gradient(size), 1)
    bits = jnp.int64 if size.dtype == jnp.float64 else jnp.int32
    drop = jnp.finfo(size.dtype).nmant
    return jax.lax.bitcast_convert_type(
        jax.lax.bitcast_convert_type(size, bits) >> drop << drop, size.dtype
    )


def as_matrix(bound: Array, n: int) -> Array:
    """A floor or a ceiling as a matrix. A scalar stands for a multiple of the identity."""
    if bound.ndim:
        return bound
    # An infinite bound is replaced by one that no iterate can reach, but whose square is finite.
    far = jnp.finfo(bound.dtype).eps ** -2
    return jnp.clip(bound, -far, far) * jnp.eye(n, dtype=bound.dtype)


class Weighting(Node):
    """The weights, written as H^2 = typical * h, with a vector d for which d d' is near sqrt(h).

    The cone constraint is applied to D X D, which is semidefinite when X is. In those terms the
    weights are nearly equal, and weights that are given by variable are exactly equal.
    """

    h: Array
    diagonal: Array
    typical: Array


def weighting(weights: Array | None, dtype: Any) -> Weighting:
    if weights is None:
        return Weighting(jnp.ones((), dtype), jnp.ones(1, dtype), jnp.ones((), dtype))
    top = power_of_two(largest(weights))
    w = weights / top
    h = w[:, None] * w[None, :] if w.ndim == 1 else symmetrise(w) ** 2
    fixed = jax.lax.stop_gradient(h)
    counted, logs = fixed > 0, jnp.log(positive_or(fixed, 1))
    counts = jnp.maximum(jnp.sum(counted, axis=1, dtype=dtype), 1)

    def row_means(values: Array) -> Array:
        return jnp.sum(jnp.where(counted, values, 0), axis=1) / counts

    def even_out(_: Array, s: Array) -> Array:
        means = row_means(jnp.exp(_POWER * (logs - s[:, None] - s[None, :])))
        return s + jnp.log(positive_or(means, 1)) / (2 * _POWER)

    def mean(values: Array) -> Array:
        return jnp.sum(counts * row_means(values)) / jnp.sum(counts)

    # s is the logarithm of d^2. Geometric means are exact for vector weights, but they would all
    # but miss a heavy block, which Sinkhorn's passes then find.
    s = repeat(_PASSES, even_out, row_means(logs) - mean(logs) / 2)
    s -= jnp.mean(s)
    typical, d = jnp.exp(mean(logs - s[:, None] - s[None, :])), jnp.exp(s / 2)
    return Weighting(h / typical, d, typical * top**2)


def variable_scales(upper: Any, target: Any) -> Any:
    """For each variable, how many times smaller than the largest its diagonal bound makes it.

    If the variables have about one scale, the result is None, or all ones if the data is traced.
    """
    if np.ndim(upper) != 2:
        return None
    if not is_traced(upper) and np.ptp(np.nan_to_num(np.diagonal(upper).real, posinf=-1)) == 0:
        return None
    xp: Any = jnp if is_traced(upper, target) else np
    bounds = xp.diagonal(xp.asarray(upper)).real.astype(float)
    # A bound far above the data gives no scale.
    data = xp.abs(xp.asarray(target)).max().astype(float)
    sizes = xp.minimum(bounds, xp.maximum(data, xp.where(bounds > 0, bounds, xp.inf).min()))
    usable = (sizes > 0) & xp.isfinite(sizes)
    scales = xp.sqrt(
        xp.where(usable, xp.max(xp.where(usable, sizes, 0)), 1) / xp.where(usable, sizes, 1)
    )
    graded = scales.max() > _GRADED
    if xp is jnp:
        return jax.lax.stop_gradient(jnp.where(graded, scales, 1))
    return scales if graded else None


# The problem in those units.

# For the cones, a small variable is scaled up to within this factor of the largest. Scaling it all
# the way would make the weights of its entries so small that they would not converge.
_UNSCALED = 100


class Coordinates(Node):
    """The change of basis and units between the user's problem and the one that is solved."""

    cone: PSDCone
    rotation: Rotation | None
    null_space: NullSpace | None
    # The solver's X is the user's divided by `unit`, and its objective is the user's divided by
    # `cost_unit`.
    unit: Array
    cost_unit: Array
    # The solver's multipliers for the cones and for the rows are the user's divided by these.
    forces: tuple[Array, ...]

    def forward(self, matrices: Array) -> Array:
        """Convert the user's matrices to the solver's basis."""
        packed = self.cone._point(symmetrise(matrices))
        return packed if self.rotation is None else self.rotation.forward(packed)

    def backward(self, points: Array) -> Array:
        """The inverse of `forward`."""
        points = self.cone._symmetrised(points)
        return self.cone._matrix(
            points if self.rotation is None else self.rotation.backward(points)
        )


class _Statement(NamedTuple):
    """The problem's data in the solver's basis, before it is scaled."""

    target: Array
    lower: Array
    upper: Array
    floor: Any
    cone: PSDCone
    # The squared weights, and the diagonal of D, where the cone is applied to D X D.
    h: Array
    diagonal: Array
    # These are set only if fixed entries may make X singular.
    null_space: NullSpace | None = None
    rotation: Rotation | None = None
    magnifier: Array | None = None


def pose(data: Data, valid: Array, dtype: Any) -> tuple[NearnessProblem, Coordinates]:
    """Build the problem for `data`, which is in the working precision.

    If the data is not `valid`, the search for singular blocks is skipped.
    """
    cone, weights = PackedCone() if data.hermitian else PSDCone(), weighting(data.weights, dtype)
    lower, upper = data.entry_bounds()
    stated = _Statement(
        cone._point(data.target), lower, upper, data.floor, cone, weights.h, weights.diagonal
    )
    if data.may_be_singular:
        stated = _on_its_face(data, stated, valid)
    problem, unit = _scaled(data._with(floor=stated.floor), stated, dtype)
    if stated.rotation is not None and data.weights is not None:
        change = WeightChange(stated.rotation, weights.h - stated.h, problem.distance.centre)
        problem = problem._with(extra_force=change)
    metric = problem.box.coupling.metric
    forces = [unit * weights.typical * metric[None]]
    if data.constraints:
        rows, row_scale = pose_rows(data.constraints, stated.cone, metric, len(data.target), unit)
        # As in `solve_qp`, the user's multiplier is positive at an upper bound.
        problem, forces = problem._with(rows=rows), [*forces, -unit * weights.typical * row_scale]
    basis = stated.cone, stated.rotation, stated.null_space
    return problem, Coordinates(*basis, unit, unit**2 * weights.typical, tuple(forces))


def _on_its_face(data: Data, stated: _Statement, valid: Array) -> _Statement:
    """Restate a correlation problem whose fixed blocks may be singular, or nearly.

    The cone gives way to its face that the null vectors of singular blocks leave. A nearly singular
    block is rotated into its own eigenvectors and rescaled, which makes it well conditioned.
    """
    known, box = jax.lax.stop_gradient((data, (stated.lower, stated.upper)))
    held = on_own_device(HeldEntries.of)(*box, known.floor, valid)
    null_space = on_own_device(NullSpace.of)(held, valid)
    lower, upper, floor = null_space.marked(held, stated.lower, stated.upper, data.floor)
    stated = stated._replace(lower=lower, upper=upper, floor=floor, null_space=null_space)
    null_vectors, is_rotated = null_space.basis, jnp.asarray(False)
    if not data.constraints:  # they are stated in the user's basis
        rotation = on_own_device(Rotation.of)(known, *box, null_space, valid)
        target, lower, upper = rotation.rotated(stated.target, lower, upper)
        stated = stated._replace(
            target=target,
            lower=lower,
            upper=upper,
            h=jax.lax.stop_gradient(stated.h),  # `WeightChange` carries the weights' derivative
            diagonal=stated.diagonal * rotation.scales,
            rotation=rotation,
        )
        null_vectors, is_rotated = product(rotation.basis.T, null_vectors), rotation.blocks
    return stated._replace(
        # A rotated block has been rescaled already, so the residual need not magnify it.
        magnifier=on_own_device(HeldEntries.magnifier)(held, is_rotated),
        # The cone sees D X D, whose null vectors are those of X over D.
        cone=on_own_device(NullSpace.face)(null_space, null_vectors / stated.diagonal[:, None]),
    )


def _scaled(data: Data, stated: _Statement, dtype: Any) -> tuple[NearnessProblem, Array]:
    """The problem in units in which X is near 1, and the user's value of that unit."""
    target, lower, upper, cone = stated.target, stated.lower, stated.upper, stated.cone
    diagonal, n = stated.diagonal, len(data.target)
    scales = None if data.scales is None else jnp.asarray(data.scales, dtype)
    if scales is not None:
        diagonal = diagonal * jnp.maximum(scales / _UNSCALED, 1)
    cones = [(sign, cone._point(b) if b.ndim else b) for sign, b in data.cones]
    # X is as large as Q, or as a bound that pushes it away from 0. A loose bound does not count.
    pushes = [jnp.where(jnp.isfinite(b), jnp.maximum(sign * b, 0), 0) for sign, b in cones]
    unit = power_of_two(largest((target, jnp.clip(target, lower, upper), pushes)))
    couple = ConeCoupling(jnp.array([sign for sign, _ in cones], dtype), diagonal)
    rhs = couple.scale * jnp.stack([as_matrix(bound / unit, n) for _, bound in cones])
    domain = FixedDiagonal(1 / unit, n) if data.plain else interval(lower / unit, upper / unit)
    block = Block(Distance(stated.h, target / unit), couple, domain, (n, n))
    problem = NearnessProblem(block, rhs, cone)._with(
        scales=scales, magnifier=stated.magnifier, largest_metric=jnp.max(diagonal) ** 2
    )
    return problem._with(**_sizes(jax.lax.stop_gradient(problem))), unit


def _sizes(problem: NearnessProblem) -> dict[str, Array]:
    """The problem's `least_scale` and `extent`, which the residual needs if X is small beside Q."""
    box, target = problem.box.domain, problem.distance.centre
    couple, (lower, upper) = problem.box.coupling.scale, box._bounds(target)
    bounds = problem.rhs / couple
    offset, target_size, clipped_size, bound_sizes = at_once(
        Largest(box.project(jnp.zeros_like(target))),
        Norm(target),
        Norm(box.project(target)),
        [Norm(bound) for bound in bounds],
    )
    # Within a cone, a matrix is no larger than its trace.
    ends = jnp.where(couple > 0, upper[None], lower[None]) - bounds
    traces = jnp.sum(jnp.abs(jnp.diagonal(ends, axis1=1, axis2=2)), axis=1)
    sizes = [clipped_size, *(trace + size for trace, size in zip(traces, bound_sizes, strict=True))]
    sizes += [jnp.hypot(*bound_sizes)] if len(bounds) == 2 else []
    (extent,) = at_once(Smallest([positive_or(size, jnp.inf) for size in sizes]))
    return {"least_scale": jnp.where(offset == 0, target_size, 0), "extent": extent}
