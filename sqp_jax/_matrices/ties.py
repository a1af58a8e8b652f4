"""Finds the *ties* among linear constraints: the rows that say only that two entries are equal.

A user's constraint is known only as a function, so its ties are found by probing it. The shapes do
not depend on the answer, so the search is the same whether or not the data is traced.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.problem import Point
from sqp_jax._core.sets.box import interval
from sqp_jax._core.solution import Solution
from sqp_jax._jax.batching import on_own_device
from sqp_jax._jax.compiling import is_tracing
from sqp_jax._jax.control import is_traced, repeat
from sqp_jax._jax.functions import bounded_jit
from sqp_jax._jax.trees import Node, largest, positive_or, ratio
from sqp_jax._linalg import rounding
from sqp_jax._linalg.krylov import conjugate_gradients, pseudorandom
from sqp_jax._matrices.admm.problem import LinearRows, NearnessProblem
from sqp_jax._matrices.arguments import Data
from sqp_jax._matrices.linear import (
    MAX_WRITTEN,
    CheckedConstraint,
    ScaledRows,
    all_limits,
    all_rows,
    gains_within,
)
from sqp_jax._matrices.sets import Groups

# A row counts as a tie if it acts as one, to within rounding, on this many test matrices. One would
# not be enough: in float32, another row passes a single test about once in 100,000 tries.
_TESTS = 3


def may_tie(constraints: Sequence[CheckedConstraint], n: int, hermitian: bool, dtype: Any) -> bool:
    """Whether the rows may hold a long chain of ties.

    A search that finds none changes no step. So it is left out if that is known before the solve.
    """

    def may_be_zero(*bounds: Any) -> bool:
        return is_traced(bounds) or bool(np.any(sum(np.abs(np.asarray(b)) for b in bounds) == 0))

    if sum(c.size for c in constraints) <= MAX_WRITTEN:
        return False
    if not any(may_be_zero(c.lower, c.upper) for c in constraints):
        return False
    if is_traced(constraints) or is_tracing():
        return True
    return bool(_find(constraints, n=n, hermitian=hermitian, dtype=dtype).is_tie.any())


class Ties(Node):
    """For each row, whether it says that slope * (X.ravel()[first] - X.ravel()[second]) = 0.

    The rows are those of `_mixed`. Any other row has a slope of 0, and joins entry 0 to itself.
    """

    # For each entry of X, the flat index that represents it. In a real matrix, an entry and its
    # mirror image share one.
    places: Array
    first: Array
    second: Array
    slope: Array
    # The other half of a complex row, and 1 for its real part or -1 for its imaginary one.
    # A real row is its own partner, with a sign of 0.
    partner: Array
    sign: Array

    @classmethod
    def find(
        cls, constraints: Sequence[CheckedConstraint], n: int, hermitian: bool, dtype: Any
    ) -> Self:
        index = jnp.arange(n * n, dtype=jnp.int32).reshape(n, n)
        places = index if hermitian else jnp.minimum(index, index.T)
        (lower, upper), (partner, sign) = all_limits(constraints, dtype), _partners(constraints)
        sign = sign.astype(dtype)

        def probe(values: Array) -> Array:
            return _mixed(all_rows(constraints, values.astype(dtype)[places]), partner, sign)

        first, second, slope = _decode(probe, n, lower)

        def agrees(seed: Array, so_far: Array) -> Array:
            values = pseudorandom((n * n,), dtype, seed)
            miss = probe(values) - slope * (values[first] - values[second])
            return so_far & (jnp.abs(miss) <= rounding.of_formula(dtype) * jnp.abs(slope))

        is_tie = repeat(_TESTS, agrees, (lower == 0) & (upper == 0))
        return cls(places, first, second, slope, partner, sign).only(is_tie)

    @property
    def is_tie(self) -> Array:
        return self.slope != 0

    def only(self, kept: Array) -> Self:
        """The ties that are `kept`. A complex row is a tie only if both of its halves are."""
        kept &= kept[self.partner]
        names = ("first", "second", "slope")
        return self._with(**{name: jnp.where(kept, getattr(self, name), 0) for name in names})

    def groups(self) -> Groups:
        return Groups.joining(self.places, self.first, self.second)

    def multiplier(self, groups: Groups, force: Array) -> Array:
        """The smallest multipliers of the ties that balance `force`, which sums to 0 in a group.

        They are the currents in an electrical network whose wires are the ties, so they come from
        solving with its graph Laplacian.
        """
        places, labels = self.places.ravel(), groups.labels.ravel()
        zero, is_node = (
            jnp.zeros(len(places), force.dtype),
            places == jnp.arange(len(places), dtype=jnp.int32),
        )

        def total(values: Array) -> Array:
            return zero.at[labels].add(values)[labels]

        counts = total(is_node.astype(force.dtype))

        def drops(potential: Array) -> Array:
            return potential[self.first] - potential[self.second]

        def laplacian(potential: Array) -> Array:
            return zero.at[self.first].add(drops(potential)).at[self.second].add(-drops(potential))

        def centred(values: Array) -> Array:
            """Remove each group's mean, or rounding would grow in the Laplacian's null space."""
            return jnp.where(is_node, values - total(values) / counts, 0)

        size, goal = positive_or(largest(force), 1), rounding.of_algorithm(force.dtype)
        sources = centred(zero.at[places].add(force.ravel() / size))
        # Without rounding it would take at most one step for each entry of the largest group.
        most = 2 * jnp.max(groups.sizes)
        potential = conjugate_gradients(
            laplacian, sources, centred, jnp.asarray(goal), most, lambda a, b: total(a * b)
        ).x
        currents = jnp.where(self.is_tie, ratio(drops(potential), self.slope), 0)
        return size * _mixed(currents, self.partner, self.sign)


_find = bounded_jit(Ties.find, static_argnames=("n", "hermitian", "dtype"))


def _partners(constraints: Sequence[CheckedConstraint]) -> tuple[Array, Array]:
    partners, signs, start = [], [], 0
    for constraint in constraints:
        own, half = jnp.arange(constraint.size, dtype=jnp.int32), constraint.size // 2
        partners.append(start + jnp.roll(own, half * constraint.is_complex))
        signs.append(jnp.where(own < half, 1, -1) * int(constraint.is_complex))
        start += constraint.size
    return jnp.concatenate(partners), jnp.concatenate(signs)


def _mixed(rows: Array, partner: Array, sign: Array) -> Array:
    """The sum and the difference of a complex row's parts, which is how its entries are packed."""
    return rows[partner] + sign * rows


def _decode(probe: Callable[[Array], Array], n: int, like: Array) -> tuple[Array, Array, Array]:
    """Find p, q and c for each row, supposing that the row is c (values[p] - values[q]).

    Some binary digit of p differs from that of q. A probe that is zero wherever that digit is 0
    sees only one of the two entries, so probing with the coordinates reads off its row and column.
    """
    index = jnp.arange(n * n, dtype=jnp.int32)
    coordinates = jnp.stack([index // n, index % n])

    def try_digit(digit: Array, best: Array) -> Array:
        mask = (index >> digit.astype(jnp.int32)) & 1
        seen = jax.vmap(probe)(jnp.concatenate([mask[None], mask[None] * coordinates]))
        return jnp.where(jnp.abs(seen[:1]) > jnp.abs(best[:1]), seen, best)

    best = repeat((n * n - 1).bit_length(), try_digit, jnp.zeros((3, len(like)), like.dtype))
    slope, own = best[:1], best[1:]
    ends = jnp.stack([own, own - jax.vmap(probe)(coordinates)], axis=1) / slope[None]
    rows, columns = jnp.round(jnp.nan_to_num(ends)).clip(0, n - 1).astype(jnp.int32)
    first, second = rows * n + columns
    return first, second, slope[0]


# Solves a nearness problem with its ties removed from the linear constraints.
#
# A *tie* says that two entries are equal. As linear constraints, a chain of k ties has a condition
# number of about k, and slows ADMM at least as much. Here the tied entries form groups instead, and
# the step for X takes each group's mean.


def search_with_groups(
    search: Callable[[NearnessProblem, Point], Solution],
    data: Data,
    problem: NearnessProblem,
    init: Point,
) -> Solution:
    """Solve with the ties as groups, and then find the multipliers of their rows."""
    data, problem, init = jax.lax.stop_gradient((data, problem, init))
    rows, box = problem.given_rows, problem.box
    lower, upper = box.domain._bounds(init.x[0])
    ties, groups = on_own_device(_ties_with_room)(data, lower, upper)
    assert isinstance(rows.coupling, ScaledRows), "so many rows are never written out"
    scale = rows.coupling.scale
    others = rows.coupling._with(scale=jnp.where(ties.is_tie, 0, scale))
    # If there is no tie, the solve must be the one that `may_tie` would have chosen.
    gains = jnp.where(groups.has_ties, gains_within(groups, others, problem.metric), 1)
    remaining = LinearRows(
        others._with(scale=gains * others.scale),
        interval(*(gains * end for end in rows.limits._ends())),
        gains * rows.norms,
        jnp.where(jnp.any(others.scale != 0), rows.share, 0),
    )
    low, high = groups.largest(lower), -groups.largest(-upper)
    tied_box = box._with(domain=interval(low, high))
    grouped = problem._with(blocks=(tied_box,), rows=remaining, groups=groups)

    def completed(multiplier: Any, force: Array | int) -> tuple[Array, Array]:
        """The multipliers of all the rows, including the ties.

        The ties balance whatever the other constraints leave of `force`. They cannot balance its
        sum over a group, which is borne by the entries whose bounds limit that group.
        """
        of_cones, of_others = multiplier[0], gains * multiplier[1]
        left = force - box.coupling.adjoint(of_cones) - others.adjoint(of_others)
        mean = groups.mean(left)
        holds = jnp.where(mean > 0, lower == low, upper == high).astype(left.dtype)
        balanced = left - mean * holds / groups.mean(holds)
        of_ties = on_own_device(Ties.multiplier)(ties, groups, balanced)
        of_ties = jnp.where(scale > 0, ratio(of_ties, scale), 0)
        return of_cones, jnp.where(ties.is_tie, of_ties, of_others)

    start = init.multiplier
    start = start and (start[0], jnp.where(ties.is_tie, 0, start[1] / gains))
    found = search(grouped, Point((groups.mean(init.x[0]),), start))
    return found._with(
        multiplier=completed(found.multiplier, box.operator(found.x[0])),
        certificate=found.certificate._with(multiplier=completed(found.certificate.multiplier, 0)),
    )


def _ties_with_room(data: Data, lower: Array, upper: Array) -> tuple[Ties, Groups]:
    """Find the ties and their groups.

    Ties between entries whose bounds conflict stay as rows, so that a certificate can use them.
    """
    ties = Ties.find(data.constraints, len(lower), data.hermitian, lower.dtype)
    groups = ties.groups()
    has_room = groups.largest(lower) <= -groups.largest(-upper)
    ties = ties.only(has_room.ravel()[ties.first])
    return ties, ties.groups()
