"""The eigenbases that a first-order method keeps from step to step, and the error it allows them.

A step on a large semidefinite cone is taken by matrix products, unless its estimated error is more
than is allowed. Such a step is only nearly in the cone. docs/method.md shows why the methods still
converge.
"""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.problem import Arrays, Problem
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.product import map_sets
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._jax.trees import Node
from sqp_jax._linalg.kept_basis import KeptBasis

# A step's error may be this share of the length of the last iteration's step. From about three
# times this, the iterations grow.
ERROR_SHARE = 0.1
# The share for the methods in the paper's tables. With it their iterations, which the step rule
# makes sensitive to the smallest change, stay within one of those with exact steps.
PAPER_ERROR_SHARE = 0.01
# In iteration k, the error is also at most (this / k)^2 times the size of the matrix. The errors
# then have a finite sum, which the proof of convergence needs.
_PATIENCE = 10
# Once the steps stop looking like a certificate, their errors may grow by this factor at a check.
# One check alone says little, as a restart disturbs the steps.
_RELAXATION = 10


class _Kept(Node):
    """One block's basis, the error allowed in its next steps, and the iterations so far."""

    basis: KeptBasis
    allowed: Array
    iterations: Array
    # A factor of at most 1 on the allowed error, while the steps may become a certificate.
    fineness: Array

    def allowing(self, allowed: Array) -> Self:
        iterations = self.iterations + 1
        most = (_PATIENCE / iterations.astype(allowed.dtype)) ** 2 * jnp.max(self.basis.size)
        return self._with(allowed=jnp.minimum(self.fineness * allowed, most), iterations=iterations)


class Bases(Node):
    """What each block keeps, by the block's index. Most blocks keep nothing."""

    kept: dict[int, _Kept]

    @classmethod
    def none(cls) -> Self:
        """No basis for any block, so that every step is exact."""
        return cls({})

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The bases before the first step, which is exact.

        Only a block with an affine operator keeps one. Any other operator might be undefined just
        outside the cone.
        """
        kept, zero = {}, jnp.zeros((), problem._dtype)
        for i, (block, like) in enumerate(zip(problem.blocks, problem._zeros().x, strict=True)):
            basis = block.domain._first_basis(like) if isinstance(block.domain, PSDCone) else None
            if basis is not None and block._is_affine(problem._dtype):
                kept[i] = _Kept(basis, zero, jnp.zeros((), jnp.int32), zero + 1)
        return cls(kept)

    def allowing(self, error: Array, metric: Sequence[Array]) -> Self:
        """End an iteration, and set the error that each step of the next may have.

        That is measured in a norm in which the square of each block has the weight in `metric`.
        """
        errors = {i: error / jnp.sqrt(jnp.max(metric[i])) for i in self.kept}
        return self._with(kept={i: own.allowing(errors[i]) for i, own in self.kept.items()})

    def finer_than(self, flaw: Array, unless: Array) -> Self:
        """Scale the allowed errors by the square of `flaw`, the step's error as a certificate.

        If the problem has no solution, the steps tend to a proof of that, but are no more accurate
        than they are computed. With the flaw itself as the factor, it would stop falling.
        """

        def refined(own: _Kept) -> _Kept:
            fineness = jnp.fmin(flaw**2, _RELAXATION * own.fineness).clip(
                jnp.finfo(flaw.dtype).eps, 1
            )
            return own._with(fineness=jnp.where(unless, own.fineness, fineness))

        return self._with(kept={i: refined(own) for i, own in self.kept.items()})

    def idle_unless(self, running: Array) -> Self:
        """Under `vmap`, a member that has ended must not ask for decompositions."""
        allowed = {i: jnp.where(running, own.allowed, jnp.inf) for i, own in self.kept.items()}
        return self._with(kept={i: own._with(allowed=allowed[i]) for i, own in self.kept.items()})

    def steps(
        self, problem: Problem, x: Arrays, forces: dict[int, Array], mu: Array | None
    ) -> tuple[Arrays, Self]:
        """The SQP steps with r = 1 of the blocks in `forces`. With no `mu`, projections."""

        def plain(centre: Array, force: Array) -> Array:
            return centre - 2 * force / (1 if mu is None else 1 + mu)

        def exact(domain: ConvexSet, centre: Array, force: Array) -> Array:
            if mu is None:
                return domain.project(plain(centre, force))
            return domain._step(centre, force, 1, mu)

        others = [i for i in forces if i not in self.kept]
        domains = [problem._domains[i] for i in others]
        parts = map_sets(exact, domains, [x[i] for i in others], [forces[i] for i in others])
        found, bases = dict(zip(others, parts, strict=True)), self
        for i in forces:
            if i in self.kept:
                found[i], bases = bases._step(problem, i, x[i], plain(x[i], forces[i]), mu)
        return tuple(found[i] for i in forces), bases

    def project(self, problem: Problem, i: int, v: Array) -> tuple[Array, Self]:
        """The projection on the set of block i."""
        if i in self.kept:
            return self._step(problem, i, v, v, None)
        return problem._domains[i].project(v), self

    def _step(
        self, problem: Problem, i: int, centre: Array, plain: Array, mu: Array | None
    ) -> tuple[Array, Self]:
        own, cone = self.kept[i], problem.blocks[i].domain
        point, basis = cone._kept_step(own.basis, own.allowed, centre, plain, mu)
        return point, self._with(kept=self.kept | {i: own._with(basis=basis)})

    def nearly_projected(self, problem: Problem, x: Arrays, otherwise: Arrays) -> Arrays:
        """`problem.project(x)`, but with no decomposition where a basis is kept.

        A block whose basis is still blank gets its value from `otherwise`.
        """
        found = list(self._others_projected(problem, x))
        for i, own in self.kept.items():
            near = problem.blocks[i].domain._nearly_projected(own.basis, x[i])
            found[i] = jnp.where(jnp.isfinite(near), near, otherwise[i])
        # Without the barrier, a GPU fuses this with the caller's sums, and stores all their terms.
        return jax.lax.optimization_barrier(tuple(found)) if self.kept else tuple(found)

    def projected(self, problem: Problem, x: Arrays) -> Arrays:
        """`problem.project(x)`, by true decompositions."""
        return self.in_sets(problem, self._others_projected(problem, x))

    def in_sets(self, problem: Problem, x: Arrays) -> Arrays:
        """x with the blocks that keep a basis put in their cones, by true decompositions."""
        for i in self.kept:
            # The barrier makes the cones take turns, so that they share their working memory.
            x = jax.lax.optimization_barrier(problem._project_some(x, [i]))
        return x

    def _others_projected(self, problem: Problem, x: Arrays) -> Arrays:
        return problem._project_some(x, [i for i in range(len(x)) if i not in self.kept])
