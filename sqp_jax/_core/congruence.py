"""Units for the variables of a matrix that has a log-determinant.

A spectral step has one length for all entries, but a covariance in raw units has entries of every
size. Writing X = D Y D, for a diagonal D, changes the log-determinant only by a constant, and keeps
the semidefinite cone. So the default method solves for Y, with the D that brings its diagonal near
a constant. Blocks on boxes need no such help, as each of their entries has its own step length.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.operators import Operator, Zero
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.scaling import magnitudes
from sqp_jax._jax.trees import Node, add_scaled, normalised, positive_or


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
        forces, stated = _forces(problem, terms), _over_columns(terms, jnp.abs(problem.rhs))

        def own(i: int, work: Array) -> Array | None:
            """The inverse of X balances the forces. With none, X is as large as its rows ask."""
            inverse = domains[i]._congruence(forces[i])
            assert inverse is not None
            lengths = positive_or(work / inverse, 0)
            return _graded(domains[i], jnp.where(jnp.all(lengths > 0), lengths, stated[i]))

        found = [None if work is None else own(i, work) for i, work in enumerate(works)]
        # Any other cone takes the units of the rows that it shares with those matrices.
        rows = terms._couple(tuple(x if s is None else s for x, s in zip(zero, found, strict=True)))
        others = zip(domains, found, _over_columns(terms, rows), strict=True)
        return cls(tuple(_graded(domain, v) if s is None else s for domain, s, v in others))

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


def _over_columns(terms: Problem, rows: Array) -> Arrays:
    """About the least length at which each entry fills one of its rows, or 0 if it fills none."""
    return tuple(positive_or(1 / v, 0) for v in terms.adjoint(positive_or(1 / rows, 0)))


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
