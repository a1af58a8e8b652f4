"""Newton's equations at an iterate on cones, solved to the accuracy that a step needs."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._interior.cones.product import Pairs
from sqp_jax._interior.conic.programme import Programme
from sqp_jax._jax import trees
from sqp_jax._jax.control import while_loop
from sqp_jax._jax.trees import Node, largest, ratio
from sqp_jax._linalg.krylov import Linear

# Conjugate gradients take at most this many steps. Only the last few iterates of a problem with no
# interior, or with a nearly singular solution, need more than three.
_MAX_REFINEMENTS = 30


class Change(Node):
    """A change in u, and those in s and z in the pair's frame. That in z is also given as rows."""

    unknowns: Array
    gaps: Any
    duals: Any
    dual_rows: Array


class _Refinement(Node):
    change: Change
    # What it leaves of the unknowns' equations.
    error: Array
    # The best change so far, and its error over the one that is allowed.
    best: Change
    least: Array
    # The last search direction, and the error's product with its preconditioned self.
    search: Array
    energy: Array
    count: Array


class Newton(Node):
    programme: Programme
    pair: Pairs
    # The residuals of the unknowns' equations, and those of the rows, also in the frame.
    field: Array
    violation: Array
    framed_violation: Any

    @classmethod
    def of(cls, programme: Programme, pair: Pairs, field: Array, violation: Array) -> Self:
        framed = pair.framed(programme.cones.unpacked(violation))
        return cls(programme, pair, field, violation, framed)

    def work(self, change: Change) -> Array:
        """The work of the residuals over a change."""
        return trees.dot((self.field, self.framed_violation), (change.unknowns, change.duals))

    def gap_rows(self, change: Change, share: Array) -> Array:
        """The change in s, as rows."""
        return self.programme.apply(change.unknowns) + share * self.violation

    def first_guess(self, share: Array, duals: Any) -> Change:
        """A change that satisfies all equations but those of the unknowns, which it leaves alone.

        It removes this `share` of the residuals. If s stood still, z would change by `duals`.
        """
        gaps = jax.tree.map(lambda v: share * v, self.framed_violation)
        duals = trees.subtract(duals, self.pair.weighted(gaps))
        return self._change(jnp.zeros_like(self.field), gaps, duals)

    def following(self, unknowns: Array) -> Change:
        """The further change that goes with one in the unknowns."""
        gaps = self.pair.framed(self.programme.cones.unpacked(self.programme.apply(unknowns)))
        return self._change(unknowns, gaps, jax.tree.map(jnp.negative, self.pair.weighted(gaps)))

    def error(self, change: Change, share: Array) -> Array:
        """What a change leaves of the unknowns' equations."""
        return -self._image(change) - share * self.field

    def solved(self, solve: Linear, share: Array, duals: Any, allowed: Array) -> Change:
        """`first_guess`, completed by conjugate gradients until its errors are those `allowed`.

        Their first step is usually enough. But near a solution, rounding hides the smallest
        eigenvalues of the Schur complement from `solve`, and only products in the frame see them.
        Each change in z is added as it was computed, so its rounding is removed by the next.
        """
        # These signs make the system symmetric, if J is.
        signs = np.where(self.programme.is_x, 1, -1).astype(share.dtype)

        def is_unfinished(now: _Refinement) -> Array:
            return (now.count == 0) | ((now.least > 1) & (now.count < _MAX_REFINEMENTS))

        def refine(now: _Refinement) -> _Refinement:
            guess = solve(now.error)
            energy = guess @ (signs * now.error)
            search = guess + jnp.where(now.count > 1, ratio(energy, now.energy), 0) * now.search
            more = self.following(search)
            length = jnp.where(now.count > 0, energy / (search @ (signs * self._image(more))), 1)
            change = trees.add_scaled(now.change, length, more)
            error = self.error(change, share)
            size = largest(error / allowed)
            is_best = (now.count == 0) | (size < now.least)
            best, least = trees.select(is_best, (change, size), (now.best, now.least))
            return _Refinement(change, error, best, least, search, energy, now.count + 1)

        change, one = self.first_guess(share, duals), jnp.ones_like(share)
        error, count = self.error(change, share), jnp.zeros((), jnp.int32)
        first = _Refinement(change, error, change, one, change.unknowns, one, count)
        return while_loop(is_unfinished, refine, first).best

    def _change(self, unknowns: Array, gaps: Any, duals: Any) -> Change:
        return Change(unknowns, gaps, duals, self.programme.cones.packed(self.pair.unframed(duals)))

    def _image(self, change: Change) -> Array:
        return self.programme.linear(change.unknowns) - self.programme.adjoint(change.dual_rows)
