"""The units that a problem's own data implies for each variable and each row.

If the user rescales a variable, a row or the objective, these units are rescaled with it. So
whatever is computed in them does not depend on the user's units. That holds by construction: each
formula here combines only quantities that have the same dimension.

The first guess at a variable's unit is a bound on it, or the length at which its cost matters.
Sweeps of geometric means then bring the entries of A, and the operators' slopes, near 1 in these
units, as in the scaling of Curtis and Reid (1972). That spreads the guesses to variables that have
no data of their own, and averages away a distant bound or a huge cost.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Arrays, Block, Problem
from sqp_jax._core.scaling import magnitudes, with_entries, written_out
from sqp_jax._core.sets.base import ConvexSet, pooled, tied_mean
from sqp_jax._jax import trees
from sqp_jax._jax.control import when, while_loop
from sqp_jax._jax.reductions import Dot, Smallest, Sum, at_once
from sqp_jax._jax.trees import Node, largest, positive_or
from sqp_jax._linalg import rounding
from sqp_jax._linalg.krylov import pseudorandom

# The sweeps end when no unit changes by more than this factor, since units need only be rough.
_SETTLED = 1.5
# Each sweep reaches one equation further from the data. On a long chain of equations, they end
# after this many, so that they cost less than the solve.
_MAX_SWEEPS = 60
# At least one unit stays within this factor below its first guess. If all sank much further, the
# operators' slopes would be lost in rounding, and a bounded problem could look like a ray.
_MAX_FALL = 10


class Units(Node):
    """A problem's units, and the magnitudes of its data. They are found once, before the loop."""

    # The *anchor* is the point of the sets nearest to the origin, and `forces` are the operators'
    # values there. For f(x) = P x + q on the orthant, they are 0 and q.
    anchor: Arrays
    forces: Arrays
    # The unit of each row of A x = b, and the start's largest entry in the units of x.
    rows: Array
    start_length: Array
    # The next four properties. Entries that a set ties together store one number for each.
    stored: tuple[Arrays, ...]

    def _spread(self, k: int) -> Arrays:
        pairs = zip(self.stored[k], self.anchor, strict=True)
        return tuple(jnp.broadcast_to(value, like.shape) for value, like in pairs)

    @property
    def lengths(self) -> Arrays:
        """The unit of each entry of x."""
        return self._spread(0)

    @property
    def constants(self) -> Arrays:
        """The magnitudes of `forces` and of the terms' slopes, or infinity if not finite."""
        return self._spread(1)

    @property
    def slopes(self) -> Arrays:
        """How much the operators change over one unit, which is |P| @ lengths, or else 0."""
        return self._spread(2)

    @property
    def nearby_costs(self) -> Arrays:
        """For each entry, a mean of the constants of the entries with which it shares a row."""
        return self._spread(3)

    @property
    def cost_lengths(self) -> Arrays:
        """How many units each entry must move for its slope to match its constant, or else 0."""
        return tuple(positive_or(v, 0) for v in trees.divide(self.constants, self.slopes))

    @classmethod
    def of(cls, problem: Problem, start: Arrays) -> Self:
        # XLA would reduce large constant arrays while compiling, and very slowly. This hides them.
        zero = jax.lax.optimization_barrier(jnp.zeros((), problem._dtype))
        anchor = tuple(x + zero for x in problem._nearest_to_origin())
        origin = _Origin(problem, anchor, tuple(f + zero for f in problem.evaluate(anchor)))
        lengths = _swept(origin, _first_guess(origin), start)
        main, slack = problem._without_slack()
        rows = magnitudes(main)._couple(lengths[: len(main.blocks)])
        rows = positive_or(rows, positive_or(row_bounds(problem), 1))
        lengths = lengths if slack is None else (*lengths[:-1], rows)
        start_length = largest(trees.divide(start, lengths))
        constants = origin.with_terms(lambda domain, k: domain._cost_over(lengths[k]))
        nearby = _nearby(problem, lengths, rows, constants)
        slopes = tuple(positive_or(slope, 0) for slope in origin.slopes(lengths))
        parts = lengths, constants, slopes, nearby
        stored = tuple(tuple(map(_compact, problem._domains, part)) for part in parts)
        return cls(anchor, origin.forces, rows, start_length, stored)


def _compact(domain: ConvexSet, values: Array) -> Array:
    return domain._metric(values)


def _nearby(problem: Problem, lengths: Arrays, rows: Array, constants: Arrays) -> Arrays:
    """The mean work of the constants in each entry's rows, as a force on that entry."""
    terms = magnitudes(problem)
    works = tuple(positive_or(c * u, 0) for c, u in zip(constants, lengths, strict=True))
    by_row = terms._couple(trees.multiply(lengths, works)) / rows
    means = trees.divide(terms.adjoint(by_row / rows), terms.adjoint(1 / rows))
    return tuple(positive_or(v, 0) for v in trees.divide(means, lengths))


def row_bounds(problem: Problem) -> Array:
    """The magnitude of each row's own bound: its entry of b, or its slack's limit, or else 0."""
    slack = problem._without_slack()[1]
    limits = 0 if slack is None else positive_or(slack._extent(problem.rhs), 0)
    bounds: Array = jnp.abs(problem.rhs) + limits
    return bounds


def known_slope_terms(block: Block, lengths: Array) -> Array | None:
    """|J| @ lengths, if the operator's Jacobian J is constant and known."""
    return block.operator.slope_terms(lengths) if isinstance(block.operator, Operator) else None


def scattered(block: Block, x: Array, lengths: Array) -> Array:
    """A point of the block's set about `lengths` from x, in a direction that looks random."""
    domain, step = block.domain, pseudorandom(x.shape, x.dtype) * lengths
    if domain._separable:
        # The step turns back from a bound, where the operator may be undefined.
        step = jnp.where(domain.project(x + step) == x + step, step, -step)
    result: Array = domain.project(x + step)
    return result


def _logarithm(sizes: Array) -> Array:
    """The logarithm of each positive, finite size. Any other size is unknown, and gives NaN."""
    return jnp.log(positive_or(sizes, jnp.nan))


def _mean(logarithms: Any) -> Array:
    """The mean of those that are known, or NaN."""
    known = jax.tree.map(_is_known, logarithms)
    return jnp.divide(*at_once(Sum(jax.tree.map(_or_zero, logarithms)), Sum(known)))


def geometric_mean(sizes: Any) -> Array:
    """The geometric mean of the positive, finite sizes, or 0 if there is none."""
    return positive_or(jnp.exp(_mean(jax.tree.map(_logarithm, sizes))), 0)


def _or_zero(logarithm: Array) -> Array:
    return _or_else(logarithm, 0)


def _or_else(logarithm: Array, fallback: Array | float) -> Array:
    return jnp.where(jnp.isnan(logarithm), fallback, logarithm)


class _Origin(Node):
    """The operators at the anchor."""

    problem: Problem
    anchor: Arrays
    forces: Arrays

    @property
    def constants(self) -> Arrays:
        """The magnitudes of the forces, with those of the terms that need no length."""
        return self.with_terms(lambda domain, k: domain._cost(self.forces[k]))

    def with_terms(self, cost: Callable[[ConvexSet, int], Array]) -> Arrays:
        domains = self.problem._domains
        sizes = tuple(jnp.where(jnp.isfinite(f), jnp.abs(f), jnp.inf) for f in self.forces)
        pairs = enumerate(zip(domains, pooled(domains, sizes)[0], strict=True))
        return tuple(size + cost(d, k) if d._has_term else size for k, (d, size) in pairs)

    @property
    def implied(self) -> list[Array | None]:
        """The logarithm of the length at which a log-determinant's slope meets its cost."""
        works = [d._work(f) for d, f in zip(self.problem._domains, self.forces, strict=True)]
        if all(work is None for work in works):
            return works
        pairs = zip(works, self.constants, strict=True)
        return [None if work is None else _logarithm(work / cost) for work, cost in pairs]

    def changes(self, lengths: Arrays) -> Arrays:
        """How much the operators change over these lengths. It is infinite if they overflow."""
        return tuple(map(_change, self.problem.blocks, self.anchor, self.forces, lengths))

    def slopes(self, lengths: Arrays) -> Arrays:
        """The same changes, pooled. A second, long step finds those that are lost in rounding."""
        long = float(jnp.finfo(self.problem._dtype).eps) ** -0.5

        def slope(block: Block, anchor: Array, force: Array, length: Array) -> Array:
            def over(steps: float) -> Array:
                return _change(block, anchor, force, steps * length) / steps

            if block._is_affine(force.dtype):
                # Its slope is the same over any step, and this one is long enough for any unit.
                return over(float(jnp.finfo(force.dtype).max) ** 0.25)
            near = over(1)
            # Except on a box, a distant point would lie in the set only to its own rounding.
            return (
                jnp.where(near > 0, near, positive_or(over(long), 0))
                if block.domain._separable
                else near
            )

        slopes = tuple(map(slope, self.problem.blocks, self.anchor, self.forces, lengths))
        return pooled(self.problem._domains, slopes)[0]


def _change(block: Block, anchor: Array, force: Array, lengths: Array) -> Array:
    if (known := known_slope_terms(block, lengths)) is not None:
        return known
    if block._is_affine(force.dtype):  # it is defined outside its set too
        probe = anchor + pseudorandom(anchor.shape, anchor.dtype) * lengths
    else:
        probe = scattered(block, anchor, lengths)
    found = jnp.nan_to_num(jnp.abs(block.operator(probe) - force), nan=jnp.inf, posinf=jnp.inf)
    is_lost = found <= rounding.of_algorithm(force.dtype) * jnp.abs(force)
    return jnp.where(is_lost | ~jnp.isfinite(force), 0, found)


def _first_guess(origin: _Origin) -> Arrays:
    """Logarithms of lengths from the bounds and from b, or else from the costs, or else NaN."""
    problem, constants = origin.problem, origin.constants
    domains = problem._domains
    bounds = tuple(_logarithm(d._extent(x)) for d, x in zip(domains, origin.anchor, strict=True))
    guess = _Means.of(problem).over_columns(_logarithm(row_bounds(problem)), bounds)
    # A cost implies a length once there is a typical *work*, which is a length times a force.
    costs = tuple(map(_logarithm, constants))
    work = _mean(trees.add_scaled(guess, 1, costs))
    works = [d._work(x) for d, x in zip(domains, origin.anchor, strict=True)]
    if any(own is not None for own in works):
        work = _or_else(work, _mean(jax.tree.map(_logarithm, works)))
    needed = jnp.isnan(work) & ~jnp.isnan(_mean(costs))
    work = when(needed, lambda _: _work_of_operators(origin, needed), work)
    return tuple(_or_else(length, work - cost) for length, cost in zip(guess, costs, strict=True))


def _work_of_operators(origin: _Origin, needed: Array) -> Array:
    """The logarithm of the work over which the operators change by as much as their constants.

    It is a power of two that is found by bisection, so it needs no first guess.
    """
    inverses = tuple(positive_or(1 / constant, 0) for constant in origin.constants)
    count, info = at_once(Sum(jax.tree.map(jnp.sign, inverses)))[0], jnp.finfo(inverses[0].dtype)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.floor((ends[0] + ends[1]) / 2)
        changes = origin.changes(tuple(jnp.exp2(middle) * inverse for inverse in inverses))
        is_short = at_once(Dot(changes, inverses))[0] < count
        return jnp.where(is_short, middle, ends[0]), jnp.where(is_short, ends[1], middle)

    widest = jnp.full_like(count, info.maxexp // 2)
    _, high = while_loop(lambda e: needed & (e[1] - e[0] > 1), halve, (-widest, widest))
    # Constant operators imply no work. The problem is then a cone, which has no scale to find.
    return jnp.where(high < widest, high, 0) * jnp.log(jnp.full_like(count, 2))


class _Means(Node):
    """Geometric means over the nonzero entries of A, as arithmetic means of logarithms."""

    problem: Problem
    # A with 1, and with log|a|, in place of each nonzero entry a. They are None for a large linear
    # function. Its entries are unknown, so sums of magnitudes stand in for the means.
    pattern: Problem | None
    logarithms: Problem | None

    @classmethod
    def of(cls, problem: Problem) -> Self:
        explicit = written_out(problem)
        pattern = with_entries(explicit, lambda a: (a != 0).astype(a.dtype))
        return cls(problem, pattern, with_entries(explicit, lambda a: _or_zero(_logarithm(abs(a)))))

    def _sums(self, apply: Any, values: Any) -> tuple[Any, Any]:
        """The sums of log|a| + value over the known values, and the counts of their terms."""
        if self.pattern is None:
            sizes = jax.tree.map(lambda v: _or_zero(jnp.exp(v)), values)
            sums = jax.tree.map(_logarithm, apply(magnitudes(self.problem), sizes))
            return jax.tree.map(_or_zero, sums), jax.tree.map(_is_known, sums)
        known, values = jax.tree.map(_is_known, values), jax.tree.map(_or_zero, values)
        sums = trees.add_scaled(apply(self.logarithms, known), 1, apply(self.pattern, values))
        return sums, apply(self.pattern, known)

    def over_rows(self, lengths: Arrays) -> Array:
        """The size of a typical term in each row."""
        return jnp.divide(*self._sums(Problem._couple, lengths))

    def over_columns(self, rows: Array, own: Arrays) -> Arrays:
        """The mean of the lengths that a variable's rows imply, and of one of its `own`."""
        parts = zip(self.problem._domains, *self._sums(Problem.adjoint, -rows), own, strict=True)
        return tuple(
            tied_mean(domain, _or_zero(length) - total)
            / tied_mean(domain, count + _is_known(length))
            for domain, total, count, length in parts
        )


def _is_known(logarithm: Array) -> Array:
    return (~jnp.isnan(logarithm)).astype(logarithm.dtype)


def _for_work(block: Block, old: Array, slope: Array, work: Array, is_coupled: Array) -> Array:
    """The logarithm of a unit over which the `slope` at the `old` one comes nearer to the `work`.

    An affine operator's work is quadratic in the unit, so half of the correction is right. Any
    other may be far steeper or flatter than it is at the anchor. So it corrects by at most a
    factor of e, and only a variable that is in no row.
    """
    wanted = work - jnp.log(jnp.where(slope > 0, slope, jnp.nan))
    change = (wanted - old) / 2
    if not block._is_affine(old.dtype):
        change = jnp.where(is_coupled, jnp.nan, jnp.clip(change / 2, -1, 1))
    return jnp.where(jnp.isnan(old) & jnp.isfinite(wanted), wanted, old + change)


class _Sweeps(Node):
    # The logarithms of the units, their last change, and the logarithm of the typical work.
    lengths: Arrays
    moves: Arrays
    work: Array
    count: Array


def _swept(origin: _Origin, guess: Arrays, start: Arrays) -> Arrays:
    """The units, from the logarithms of a first guess."""
    problem, means, domains = origin.problem, _Means.of(origin.problem), origin.problem._domains
    # Without the barrier, XLA would reduce large constant arrays while compiling, and very slowly.
    one, start = jax.lax.optimization_barrier((jnp.ones((), problem._dtype), start))
    column_sums = magnitudes(problem).adjoint(jnp.full_like(problem.rhs, one))
    coupled = [total > 0 for total in pooled(domains, column_sums)[0]]
    implied = origin.implied

    def sweep(last: _Sweeps) -> _Sweeps:
        # Nesterov's momentum lets k sweeps even out about k^2 / 4 times as much as one.
        momentum = jnp.maximum(last.count - 1, 0) / (last.count + 2)
        old = trees.add_scaled(last.lengths, momentum, last.moves)
        slopes = origin.slopes(tuple(_or_zero(jnp.exp(v)) for v in old))
        # The typical work never rises. If it did, one unit could raise it, and follow it, for ever.
        work = jnp.fmin(last.work, _mean(trees.add_scaled(old, 1, tuple(map(_logarithm, slopes)))))
        own = tuple(map(_for_work, problem.blocks, old, slopes, [work] * len(old), coupled))
        own = tuple(v if u is None else _or_else(u, v) for u, v in zip(implied, own, strict=True))
        new = means.over_columns(means.over_rows(old), own)
        # Sampled sums are too noisy to iterate on, so they only fill in what is unknown.
        new = tuple(map(_or_else, *((old, new) if means.pattern is None else (new, old))))
        # Nothing above holds the units' common level, and noise in the slopes only ever lowers it.
        falls = jax.tree.map(lambda fall: _or_else(fall, jnp.inf), trees.subtract(guess, new))
        lift = positive_or(at_once(Smallest(falls))[0] - math.log(_MAX_FALL), 0)
        new, work = tuple(length + lift for length in new), work + 2 * lift
        reached = largest(trees.subtract(*jax.tree.map(_is_known, (new, last.lengths))))
        moves = tuple(map(_or_zero, trees.subtract(new, last.lengths)))
        is_settled = (reached == 0) & (jnp.exp(largest(moves)) < _SETTLED)
        return _Sweeps(new, moves, work, jnp.where(is_settled, _MAX_SWEEPS, last.count + 1))

    zero = jnp.zeros((), problem._dtype)
    first = _Sweeps(guess, trees.zeros_like(guess), zero + jnp.nan, zero)
    found = while_loop(lambda state: state.count < _MAX_SWEEPS, sweep, first).lengths
    # A variable that no datum reaches has only its start, or else the user's own units.
    typical, (sizes,) = _or_zero(_mean(found)), pooled(domains, tuple(map(jnp.abs, start)))
    rest = (_or_else(_logarithm(size), typical) for size in sizes)
    return tuple(jnp.exp(_or_else(*pair)) for pair in zip(found, rest, strict=True))
