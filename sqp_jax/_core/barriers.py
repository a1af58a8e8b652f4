"""Steps for an operator that is infinite on a bound, as a logarithm is at 0.

Such a bound is a *barrier*. The solution is never on it, but may be nearer by any number of
decades. The operator's slope grows without limit there, so no fixed metric suits it. Two things
make an ordinary step work all the same.

- A step goes at most half of the way to a barrier. So the operator is finite wherever it is called,
  and its slope changes by only a small factor within the step.
- That slope is measured at each step, and is added to the metric.

An entry near a barrier then moves by a share of its distance, as in a step on its logarithm.
"""

import functools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._core.problem import Arrays, Block, Problem
from sqp_jax._core.scaling import magnitudes
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.box import NonNegative
from sqp_jax._core.sets.simplex import Simplex, onto_simplex
from sqp_jax._jax.control import when
from sqp_jax._jax.trees import Node, positive_or
from sqp_jax._linalg import rounding
from sqp_jax._linalg.krylov import pseudorandom

# The slope is measured over this share of the distance to the barrier.
_PROBE = 1 / 16
# Over half of that distance, the slope of a logarithm is 1.4 times its local one, and that of a
# pole is twice it.
_MARGIN = 2


def interior(problem: Problem, x: Arrays) -> Arrays:
    """A point that is moved from x into the sets, by lengths that suit the rows.

    From a start that violates the rows by far, the multiplier would overshoot by as much.
    """
    terms, shortfall = magnitudes(problem), jnp.abs(problem.violation(x))
    # Each entry gets the length that would fill its rows alone, and then shares them with the rest.
    alone = tuple(positive_or(1 / v, 0) for v in terms.adjoint(positive_or(1 / shortfall, 0)))
    shared = terms.adjoint(positive_or(terms._couple(alone) / shortfall**2, 0))

    def moved(block: Block, x: Array, length: Array) -> Array:
        way = (block.domain._interior(x) - x) / 2
        if (box := block.domain._box(x)) is None or block._is_affine(x.dtype):
            return x + way
        lower, upper = box._bounds(x)
        inset = jnp.minimum(positive_or(length, jnp.nan), (upper - lower) / 2)
        inside = jnp.clip(jnp.where(x == 0, inset, x), lower + inset, upper - inset)
        return jnp.where(jnp.isnan(inset), x + way, inside)

    return tuple(
        moved(b, part, 1 / v) for b, part, v in zip(problem.blocks, x, shared, strict=True)
    )


def _settled(domain: ConvexSet, x: Array) -> Array:
    """A point of the set near x. A projection on a simplex could round a tiny entry to 0."""
    return domain._rescaled(jnp.maximum(x, 0)) if isinstance(domain, Simplex) else domain.project(x)


def _force(block: Block, x: Array) -> Array:
    return block.operator(_settled(block.domain, x))


class _Ends(Node):
    """One block's barriers. Where there is none on a side, that end is infinite."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, block: Block, x: Array) -> Self | None:
        """Put each entry of x on each of its bounds, and see where the operator is not finite.

        Only every other entry is moved at a time. A price that is infinite only if nobody produces
        anything is no barrier.
        """
        box = NonNegative() if isinstance(block.domain, Simplex) else block.domain._box(x)
        if box is None or block._is_affine(x.dtype):
            return None
        lower, upper = box._bounds(x)
        is_odd = (jnp.arange(x.size, dtype=jnp.int32) % 2 == 1).reshape(x.shape)
        moved = jnp.stack(
            [jnp.isfinite(end) & half for end in (lower, upper) for half in (is_odd, ~is_odd)]
        )
        trials = jnp.where(moved, jnp.stack([lower, lower, upper, upper]), x[None])
        forces = jax.lax.map(functools.partial(_force, block), jnp.concatenate([trials, x[None]]))
        fails = moved & ~jnp.isfinite(forces[:-1]) & jnp.isfinite(forces[-1:])
        return cls(
            jnp.where(fails[0] | fails[1], lower, -jnp.inf),
            jnp.where(fails[2] | fails[3], upper, jnp.inf),
        )

    def distance(self, x: Array) -> Array:
        """The distance to the nearer barrier, or 0 if there is none."""
        return positive_or(jnp.minimum(x - self.lower, self.upper - x), 0)

    def halfway(self, x: Array) -> tuple[Array, Array]:
        """The bounds of one step from x. They stay a representable distance from the barriers."""

        def limit(end: Array, inwards: int) -> Array:
            gap = jnp.maximum(inwards * (x - end) / 2, rounding.least_gap(end))
            return jnp.where(jnp.isfinite(end), end + inwards * gap, end)

        return limit(self.lower, 1), limit(self.upper, -1)


class _Narrowed(ConvexSet):
    """The part of a box that one step may reach."""

    _separable: ClassVar[bool] = True

    box: ConvexSet
    lower: Array
    upper: Array

    @property
    def _has_term(self) -> bool:  # type: ignore[override]
        return self.box._has_term

    def project(self, x: Array) -> Array:
        return jnp.clip(self.box.project(x), self.lower, self.upper)

    def _prox(self, x: Array, step: ArrayLike) -> Array:
        return jnp.clip(self.box._prox(x, step), self.lower, self.upper)

    def _step(self, centre: Array, q: Array, r: ArrayLike, mu: ArrayLike) -> Array:
        return jnp.clip(self.box._step(centre, q, r, mu), self.lower, self.upper)


class _NarrowedSimplex(ConvexSet):
    """The part of a simplex that one step may reach. It projects in the norm sum(d^2 / ease)."""

    simplex: Simplex
    lower: Array
    ease: Array

    def _tied_axes(self, ndim: int) -> int:
        return 1

    def project(self, x: Array) -> Array:
        lower, ease = jnp.maximum(self.lower, 0), jnp.broadcast_to(self.ease, x.shape)
        rest = self.simplex._totals(x) - jnp.sum(lower, axis=-1, keepdims=True)
        # Shifting all entries along `ease` changes nothing, and keeps a huge x from hiding `rest`.
        above = x - lower
        above -= ease * jnp.max(above / ease, axis=-1, keepdims=True)
        return lower + onto_simplex(above, rest, ease)


class Barriers(Node):
    """The barriers of each block, or None for a block that cannot have any."""

    ends: tuple[_Ends | None, ...]

    @classmethod
    def of(cls, problem: Problem, start: Arrays) -> Self:
        """Find them, from a start at which the operators are finite."""
        return cls(tuple(map(_Ends.of, problem.blocks, start)))

    @property
    def are_possible(self) -> bool:
        return any(ends is not None for ends in self.ends)

    def distances(self, x: Arrays) -> Arrays:
        """Each entry's distance to its nearer barrier, or 0 if it has none."""
        pairs = zip(self.ends, x, strict=False)
        return tuple(jnp.zeros((), v.dtype) if e is None else e.distance(v) for e, v in pairs)

    def within_reach(self, x: Arrays, last: Arrays) -> Arrays:
        """The point nearest to x that is at most half of the way from `last` to each barrier."""
        parts = zip(self.ends, x, last, strict=False)
        return tuple(v if e is None else jnp.clip(v, *e.halfway(old)) for e, v, old in parts)

    def narrowed(self, problem: Problem, x: Arrays, metric: Arrays) -> Problem:
        """The problem with the sets that one step from x, in this metric, may reach."""
        blocks = list(problem.blocks)
        for i, (ends, part) in enumerate(zip(self.ends, x, strict=False)):
            if ends is not None:
                domain, (lower, upper) = blocks[i].domain, ends.halfway(part)
                if isinstance(domain, Simplex):
                    domain = _NarrowedSimplex(domain, lower, 1 / metric[i])
                else:
                    domain = _Narrowed(domain, lower, upper)
                blocks[i] = blocks[i]._with(domain=domain)
        return problem._with(blocks=tuple(blocks))

    def curvature(self, problem: Problem, x: Arrays, bracket: Array) -> Arrays:
        """What to add to the metric for a step from x against f(x) - A' bracket."""

        def added(i: int, ends: _Ends) -> Array:
            block, distance = problem.blocks[i], ends.distance(x[i])

            def measured(_: Array) -> Array:
                here = _settled(block.domain, x[i])
                step = _PROBE * distance * pseudorandom(here.shape, here.dtype)
                step = _settled(block.domain, here + step) - here
                force, nearby = jax.lax.map(block.operator, jnp.stack([here, here + step]))
                gradient = block.domain._tangential(here, force - problem._adjoint(i, bracket))
                # With this much, the step goes only half of the way to the barrier ahead of it.
                ahead = jnp.where(gradient > 0, here - ends.lower, ends.upper - here)
                braking = positive_or(2 * jnp.abs(gradient) / ahead, 0)
                return jnp.maximum(positive_or(_MARGIN * abs((nearby - force) / step), 0), braking)

            return when(jnp.any(distance > 0), measured, jnp.zeros_like(distance))

        zero = jnp.zeros((), problem._dtype)
        return tuple(zero if ends is None else added(i, ends) for i, ends in enumerate(self.ends))
