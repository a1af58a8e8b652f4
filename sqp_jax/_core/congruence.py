"""Units for the variables of a matrix that has a log-determinant.

A spectral step has one length for all entries, but a covariance in raw units has entries of every
size. Writing X = D Y D, for a diagonal D, changes the log-determinant only by a constant, and keeps
the semidefinite cone. So the default method solves for Y, with the D that brings its diagonal near
a constant. Blocks on boxes need no such help, as each of their entries has its own step length.
Where the data does not show that D, the block keeps the user's units.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.operators import Operator, Zero
from sqp_jax._core.problem import Arrays, Block, Point, Problem
from sqp_jax._core.scaling import magnitudes
from sqp_jax._jax.trees import Node, add_scaled, normalised, positive_or

# An entry counts as alone in its rows if they are filled fewer times than this. That allows for a
# row that holds an entry and its mirror image.
_ALONE = 2.5


class Congruence(Node):
    """The entries d_i d_j for each block that is rescaled, and None for the others."""

    scales: tuple[Array | None, ...]

    @classmethod
    def none(cls, problem: Problem) -> Self:
        return cls((None,) * len(problem.blocks))

    @classmethod
    def of(cls, problem: Problem) -> Self:
        problem = jax.lax.stop_gradient(problem)
        domains, zero = problem._domains, problem._zeros().x
        works = [domain._work(x) for domain, x in zip(domains, zero, strict=True)]
        if all(work is None for work in works):
            return cls.none(problem)
        terms = magnitudes(problem)
        forces, bounds = _forces(problem, terms), jnp.abs(problem.rhs)

        def own(i: int, work: Array) -> Array | None:
            """X is as large as its rows state, or else its inverse meets the costs."""
            is_unstated = jnp.all(terms._adjoint(i, bounds) == 0)
            by_costs = _by_costs(problem.blocks[i], work, forces[i])
            return _graded(domains[i], jnp.where(is_unstated, by_costs, _by_rows(terms, i, bounds)))

        found = [None if work is None else own(i, work) for i, work in enumerate(works)]
        # Any other cone takes the units of the rows that it shares with those matrices.
        rows = terms._couple(tuple(x if s is None else s for x, s in zip(zero, found, strict=True)))
        for i, domain in enumerate(domains):
            if found[i] is None:
                found[i] = _graded(domain, _by_rows(terms, i, rows))
        return cls(tuple(found))

    def problem(self, problem: Problem) -> Problem:
        blocks = list(problem.blocks)
        for i, (block, scales) in enumerate(zip(problem.blocks, self.scales, strict=True)):
            if scales is not None:
                is_zero = isinstance(block.operator, Zero)
                blocks[i] = block._with(
                    operator=block.operator if is_zero else _Rescaled(block.operator, scales),
                    coupling=block.coupling.mapped(lambda part, s: part.scaled(s), scales),
                )
        return problem._with(blocks=tuple(blocks))

    def start(self, point: Point) -> Point:
        pairs = zip(point.x, self.scales, strict=True)
        return point._with(x=tuple(x if s is None else x / s for x, s in pairs))

    def restored(self, point: Point) -> Point:
        pairs = zip(point.x, self.scales, strict=True)
        return point._with(x=tuple(x if s is None else x * s for x, s in pairs))

    def restored_ray(self, certificate: Point) -> Point:
        if all(scales is None for scales in self.scales):
            return certificate
        return certificate._with(x=normalised(self.restored(certificate).x))


def _forces(problem: Problem, terms: Problem) -> Arrays:
    """Each entry's own cost, plus the mean price that blocks without a cone put on its rows.

    For the graphical lasso, the diagonal of this is exactly that of the answer's inverse.
    """
    pairs = zip(problem._domains, problem.evaluate(problem._nearest_to_origin()), strict=True)
    costs = tuple(positive_or(jnp.abs(f), 0) + domain._cost(f) for domain, f in pairs)

    def by_row(values: Arrays) -> Array:
        parts = zip(problem._domains, values, strict=True)
        return terms._couple(tuple(0 * v if domain._is_spectral else v for domain, v in parts))

    prices = positive_or(by_row(costs) / by_row(terms.adjoint(jnp.ones_like(problem.rhs))), 0)
    return add_scaled(costs, 1, terms.adjoint(prices))


def _by_costs(block: Block, work: Array, forces: Array) -> Array:
    """The lengths at which the inverse of X meets the forces, or 0 where f changes much by then."""
    inverse, zero = block.domain._congruence(forces), jnp.zeros_like(forces)
    lengths = positive_or(work / inverse, 0)
    near, far = block.operator(zero), block.operator(lengths * block.domain._interior(zero))
    return jnp.where(jnp.abs(far - near) <= jnp.maximum(near, 0), lengths, 0)


def _by_rows(terms: Problem, i: int, rows: Array) -> Array:
    """The lengths at which the entries of block i fill rows of these sizes.

    A row says little about any one of several entries in it, so their lengths are 0.
    """
    inverses = positive_or(1 / rows, 0)
    lengths = positive_or(1 / terms._adjoint(i, inverses), 0)
    # Each row is filled this many times over, and this is the mean of that over an entry's rows.
    sharing = lengths * terms._adjoint(i, terms._apply(i, lengths) * inverses * inverses)
    return jnp.where(sharing < _ALONE, lengths, 0)


def _graded(domain: Any, lengths: Array) -> Array | None:
    """The scales for these lengths. They are all 1 if one on the diagonal is unknown."""
    scales: Array | None = domain._congruence(lengths)
    if scales is None:
        return None
    return jnp.where(jnp.all(positive_or(scales, 0) > 0), scales, 1)


class _Rescaled(Operator):
    operator: Any
    scales: Array

    def __call__(self, y: Array) -> Array:
        return jnp.asarray(self.scales * self.operator(self.scales * y))
