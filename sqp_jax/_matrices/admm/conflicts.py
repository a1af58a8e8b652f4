"""Proofs that the constraints of a nearness problem cannot all hold.

Take semidefinite matrices y for the cones, and any multiplier m for the linear constraints. Their
*pressure* on X is a y + A'm. By Farkas's lemma the problem is infeasible if

    <b, y> + inf <m, s> > sup <a y + A'm, X>,

where s runs over the limits of the linear constraints, and X over the box. The supremum is infinite
if the pressure pushes an entry in a direction in which it has no bound. That part of the pressure
is the *leak*, and a proof must remove it.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.verdict.certificates import radius
from sqp_jax._jax.reductions import Dot, Largest, Norm, at_once
from sqp_jax._jax.trees import dot, select, zeros_like
from sqp_jax._linalg import rounding
from sqp_jax._matrices.admm.problem import NearnessProblem


def certify(problem: NearnessProblem, x: Array, rays: Sequence[Array]) -> tuple[Array, Any]:
    """Whether the multipliers' directions of growth prove infeasibility, and that proof."""
    y, *rest = rays
    proof = (_without_leak(problem, y, rest), *rest)
    proved = _proves(problem, x, proof, exactly=True)
    if rest:
        # If X's diagonal is unbounded, the leak of linear constraints cannot be cancelled exactly.
        # So a second candidate is tried, which is allowed a tiny leak.
        leak = problem.box.domain._support(_pressure(problem, y, rest))[1]
        moved = problem.cone._symmetrised(y[0] - leak / problem.box.coupling.scale[0])
        other = (y.at[0].set(problem.cone._dual_projected(moved)), *rest)
        proof = select(proved, proof, other)
        proved |= _proves(problem, x, other, exactly=False)
    return proved, problem.joined(select(proved, proof, zeros_like(proof)))


def _pressure(problem: NearnessProblem, y: Array, rest: Sequence[Array]) -> Array:
    pressure: Array = problem.box.coupling.adjoint(y)
    if problem.rows is not None:
        pressure += problem.rows.coupling.adjoint(rest[0])
    return problem.pooled(pressure)


def _without_leak(problem: NearnessProblem, y: Array, rest: Sequence[Array]) -> Array:
    """Cancel the leak by adding diagonally dominant matrices to y, which keeps it semidefinite."""
    box, identity = problem.box.domain, jnp.eye(y.shape[-1], dtype=y.dtype)
    a, (lower, upper) = problem.box.coupling.scale, box._bounds(identity)
    sign = jnp.sign(a[:, :1, :1])
    if len(a) == 1:
        # A variable whose diagonal entry is free to grow takes no part in any conflict.
        held = jnp.isfinite(jnp.diagonal(jnp.where(sign[0] > 0, upper, lower)))
        y = jnp.where((held[:, None] & held[None, :])[None], y, 0)
    leak = box._support(_pressure(problem, y, rest))[1] * (1 - identity)
    radii = jnp.sum(jnp.maximum(jnp.abs(leak), jnp.abs(leak.T)), axis=1, keepdims=True)
    y = y.at[0].add((identity * radii - sign[0] * leak) / jnp.abs(a[0]))
    leak = box._support(_pressure(problem, y, rest))[1] * identity
    return y + jnp.maximum(-sign * leak[None], 0) / jnp.abs(a)


def margin(problem: NearnessProblem, proof: Sequence[Array]) -> Array:
    """By how much Farkas's inequality holds, leaving out any leak."""
    support, limits, _ = _supports(problem, proof)
    return dot(problem.rhs, proof[0]) - limits - support


def _supports(problem: NearnessProblem, proof: Sequence[Array]) -> tuple[Array, Any, Array]:
    """The suprema over the box and over the limits of the linear constraints, and the leak."""
    y, *rest = proof
    support, leak = problem.box.domain._support(_pressure(problem, y, rest))
    limits = 0.0 if problem.rows is None else problem.rows.limits._support(-rest[0])[0]
    return support, limits, leak


def _proves(problem: NearnessProblem, x: Array, proof: Sequence[Array], exactly: bool) -> Array:
    (y, *rest), a, noise = proof, problem.box.coupling.scale, rounding.of_sum(x.dtype)
    support, limits, leak = _supports(problem, proof)
    sizes = jnp.abs(a * x[None]) + jnp.abs(problem.rhs)
    value, pairs, leak_norm, leak_top, pressure_top, x_top = at_once(
        Dot(problem.rhs, y),
        [(Norm(part), Norm(size)) for part, size in zip(y, sizes, strict=True)],
        Norm(leak),
        *map(Largest, (leak, (a * y, rest), x)),
    )
    terms = sum(part * size for part, size in pairs) + jnp.abs(support) + jnp.abs(limits)
    sealed = leak_top <= noise * pressure_top
    # With a leak, the margin shows only that any feasible X would be enormous. The problem has been
    # scaled so that its data is about 1.
    doubt = jnp.inf if exactly else radius(x.dtype) * jnp.maximum(x_top, 1) * leak_norm
    return value - limits - support > noise * terms + jnp.where(sealed, 0, doubt)
