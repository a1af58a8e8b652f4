"""The eigenbases that a first-order method keeps from step to step, and the error it allows them.

A step on a large semidefinite cone is taken by matrix products, unless its estimated error is more
than is allowed. Such a step is only nearly in the cone. docs/method.md shows why the methods still
converge.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.problem import Arrays, Problem
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.box import Free
from sqp_jax._core.sets.product import map_sets
from sqp_jax._jax.trees import Node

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

    basis: Any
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
            basis = block.domain._first_basis(like)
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

    def basis_of(self, i: int) -> Any:
        return self.kept[i].basis if i in self.kept else None

    def with_basis(self, i: int, basis: Any) -> Self:
        if basis is None:
            return self
        return self._with(kept=self.kept | {i: self.kept[i]._with(basis=basis)})

    def alone(self, i: int, basis: Any) -> Self:
        """The bases for a problem whose one block is a part of block i, and has this basis."""
        return self._with(kept={} if basis is None else {0: self.kept[i]._with(basis=basis)})

    def steps(
        self,
        problem: Problem,
        x: Arrays,
        forces: dict[int, Array],
        steps: dict[int, Array],
        mu: Array | None,
    ) -> tuple[Arrays, Self]:
        """The SQP steps with r = 1 of the blocks in `forces`. With no `mu`, proximal steps.

        `steps` holds the factor that each force includes, by which a term is scaled too.
        """
        length = 2 if mu is None else 2 / (1 + mu)

        def exact(domain: ConvexSet, centre: Array, force: Array) -> Array:
            if mu is None:
                return domain.project(centre - length * force)
            return domain._step(centre, force, 1, mu)

        others = [i for i in forces if i not in self.kept and not problem._domains[i]._has_term]
        domains = [problem._domains[i] for i in others]
        parts = map_sets(exact, domains, [x[i] for i in others], [forces[i] for i in others])
        found, bases = dict(zip(others, parts, strict=True)), self
        for i in sorted(forces.keys() - others):
            plain = x[i] - length * forces[i]
            found[i], bases = bases.step(problem, i, plain, length * steps[i], x[i], mu)
        return tuple(found[i] for i in forces), bases

    def step(
        self,
        problem: Problem,
        i: int,
        plain: Array,
        step: Array,
        centre: Array | None = None,
        mu: Array | None = None,
    ) -> tuple[Array, Self]:
        """The prox of block i at `plain`. With `mu`, a cone that keeps a basis takes the root."""
        domain = problem._domains[i]
        if i not in self.kept:
            return domain._prox(plain, step), self
        own, centre = self.kept[i], plain if centre is None else centre
        point, basis = domain._kept_step(own.basis, own.allowed, centre, plain, step, mu)
        return point, self.with_basis(i, basis)

    def nearly_prox(self, otherwise: Arrays, problem: Problem, x: Arrays, steps: Arrays) -> Arrays:
        """`problem.prox(x, steps)`, but with no decomposition where a basis is kept.

        A block whose basis is still blank gets its value from `otherwise`.
        """
        found, kept = list(self._others(problem).prox(x, steps)), self._cones(problem)
        for i in kept:
            near = problem._domains[i]._nearly_projected(self.kept[i].basis, x[i])
            found[i] = jnp.where(jnp.isfinite(near), near, otherwise[i])
        # Without the barrier, a GPU fuses this with the caller's sums, and stores all their terms.
        return jax.lax.optimization_barrier(tuple(found)) if kept else tuple(found)

    def prox(self, problem: Problem, x: Arrays, steps: Arrays) -> Arrays:
        """`problem.prox(x, steps)`, by true decompositions."""
        x = self._others(problem).prox(x, steps)
        for i in self._cones(problem):
            # The barrier makes the cones take turns, so that they share their working memory.
            x = jax.lax.optimization_barrier(problem._project_some(x, [i]))
        return x

    def in_sets(self, problem: Problem, x: Arrays) -> Arrays:
        """x with the blocks that keep a basis put in their cones, by true decompositions."""
        for i in self.kept:
            polished = problem._domains[i]._polished(x[i])
            x = jax.lax.optimization_barrier((*x[:i], polished, *x[i + 1 :]))
        return x

    def _cones(self, problem: Problem) -> list[int]:
        """The blocks that keep a basis, but for a log-determinant, which the verdict sets free."""
        return [i for i in self.kept if problem._domains[i]._is_spectral]

    def _others(self, problem: Problem) -> Problem:
        pairs = enumerate(problem._domains)
        return problem._with_domains([Free() if i in self.kept else domain for i, domain in pairs])
