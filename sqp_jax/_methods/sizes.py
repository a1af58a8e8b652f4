"""The size against which each entry of a residual is judged.

It is made of that entry's own terms and, as these may vanish, a share of the others'. One huge
term must not excuse the rest, be it a penalty in the data or an iterate that runs off. So the
share is taken from a typical term that the data vouches for, and not from the largest.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.patterns import pattern
from sqp_jax._base.trees import Node, largest, positive_or
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._methods.scaling import squared
from sqp_jax._methods.units import DATA_NOISE, Units

_PROBE = 1 / 16  # how far towards the anchor the operators' slope is sampled
_JITTER = 1e-3  # the share of that probe which points at random, to catch terms that cancel
_CAP = 1e3  # terms may exceed the data's own size by this factor before they stop counting
# By bits of precision: the most of the largest term that each entry's size includes.
_SHARES = {64: 1e-2, 32: 1e-1}
_ULPS = 32  # an error within this many roundings of the largest term at work is always excused


class Sizes(Node):
    problem: Problem
    units: Units
    tol: Array

    @property
    def share(self) -> float:
        return _SHARES[jnp.finfo(self.problem._dtype).bits]

    def rows(self, x: Arrays) -> Array:
        units, unit = self.units, 1 / self.units.scaling.rows
        own = _root_sum_squares(squared(self.problem)._couple, x)
        terms = jnp.maximum(own, jnp.abs(self.problem.rhs))
        top = jnp.minimum(_envelope(terms, unit), _CAP * units.longest * unit)
        if terms.ndim < 2:  # a constraint on matrices is judged as a whole, as their cones are
            stated = jnp.maximum(jnp.maximum(terms, jnp.abs(units.violation)), self.share**2 * top)
            top = self._typical(top, jnp.where(units.violation == 0, 0, stated), top, unit)
        sizes = terms + self.share * top + units.least_length * unit
        # A huge x in the null space of A must not excuse a violation of the data's size.
        cap = positive_or(_CAP * _envelope(units.violation, unit), jnp.inf)
        rounding = jnp.finfo(terms.dtype).eps ** 0.5
        sizes = jnp.minimum(sizes, jnp.maximum(cap, rounding * sizes))
        return jnp.where(jnp.isfinite(sizes), sizes, 0)

    def lengths(self, x: Arrays) -> Arrays:
        parts = zip(x, self._grain(x), strict=True)
        return self._uniform(tuple(jnp.abs(v) + grain for v, grain in parts))

    def _grain(self, x: Arrays) -> Arrays:
        """Every entry counts as this long, so that the tails of a smooth x need not be exact.

        It is shorter in a box, whose entries are judged one by one.
        """
        units, d = self.units, self.units.scaling.columns
        least = jnp.maximum(units.least_length, jnp.finfo(self.problem._dtype).tiny ** 0.5)
        shares = [self.share**2 if s._separable else self.share for s in self.problem._domains]
        return tuple(
            share * jnp.minimum(top, _CAP * units.natural_length * u) + least * u
            for share, top, u in zip(shares, _envelope(x, d), d, strict=True)
        )

    def slopes(self, x: Arrays, forces: Arrays) -> Arrays:
        """For f(x) = P x + q, about |P x|: at a solution it may cancel q and leave f no size."""
        probes, stretches = [], []
        for domain, part, anchor, grain in zip(
            self.problem._domains, x, self.units.anchor, self._grain(x), strict=True
        ):
            probe, stretch = part + _PROBE * (anchor - part), jnp.ones((), part.dtype)
            if domain._separable:
                jitter = _PROBE * pattern(part.shape, part.dtype) * (_JITTER * part + grain)
                # It turns back from a bound, where the operator may be undefined.
                blocked = domain.project(probe + jitter) != probe + jitter
                probe = domain.project(probe + jnp.where(blocked, -jitter, jitter))
            else:  # a projection may be dear, so a probe shorter than the grain is scaled up
                stretch = jnp.maximum(largest(grain) / largest(anchor - part), 1)
            probes.append(probe)
            stretches.append(stretch / _PROBE)
        changes = trees.subtract(self.problem.evaluate(tuple(probes)), forces)
        slopes = jax.tree.map(
            lambda c, s: positive_or(s * jnp.abs(c), 0), changes, tuple(stretches)
        )
        return self._capped(slopes, self.units.force)

    def forces(self, point: Point, forces: Arrays, slopes: Arrays) -> Arrays:
        units, unit, domains = self.units, self._force_unit, self.problem._domains
        terms = jax.tree.map(lambda f, slope: jnp.maximum(jnp.abs(f), slope), forces, slopes)
        stated = jax.tree.map(lambda f, term: jnp.maximum(jnp.abs(f), term), units.force, terms)
        # A force that presses an entry against its bound moves nothing, and leaves no rounding.
        working = tuple(
            jnp.where(domain._holds(x), 0, term)
            for domain, x, term in zip(domains, point.x, terms, strict=True)
        )
        # If the operators vanish at the solution, the start's force is the only scale.
        least = tuple(units.least_force / self.share * u for u in unit)
        tops = jax.tree.map(jnp.maximum, _envelope(terms, unit), least)
        at_work = self._capped(_envelope(working, unit), units.natural_force)
        typicals = jax.tree.map(jnp.maximum, self._typical(tops, stated, at_work, unit), least)
        reactions = _root_sum_squares(squared(self.problem).adjoint, point.multiplier)
        sizes = []
        for domain, term, own, reaction, top, typical in zip(
            domains, terms, working, reactions, tops, typicals, strict=True
        ):
            # The multiplier may drift where it is not unique, so it counts only up to a limit.
            most = typical if domain._separable else top
            others = jnp.minimum(reaction + self.share * typical, most)
            sizes.append(jnp.maximum(own, jnp.minimum(term, typical)) + others)
        return self._uniform(tuple(sizes))

    @property
    def _force_unit(self) -> Arrays:
        return tuple(1 / d for d in self.units.scaling.columns)

    def _capped(self, forces: Arrays, data: Arrays) -> Arrays:
        """Forces far beyond the data's are those of an iterate that has run off."""
        parts = zip(forces, _envelope(data, self._force_unit), strict=True)
        return tuple(jnp.minimum(f, positive_or(_CAP * top, jnp.inf)) for f, top in parts)

    def _typical(self, tops: Any, stated: Any, at_work: Any, unit: Any) -> Any:
        """`tops`, lowered until their share is the harmonic mean of the nonzero `stated` terms.

        That mean follows the small terms even if they are few. It leaves out those that are noise
        beside the largest term `at_work`, and asks for no more than rounding in that term allows.
        """
        rounding = _ULPS * jnp.finfo(self.problem._dtype).eps

        def counted(term: Array, big: Array, u: Array) -> Array:
            return jnp.where(term > max(DATA_NOISE, rounding) * big, term / u, 0)

        mean = trees.harmonic_mean(jax.tree.map(counted, stated, at_work, unit))

        def lowered(top: Array, big: Array, u: Array) -> Array:
            return jnp.minimum(top, jnp.maximum(mean * u, rounding / self.tol * big) / self.share)

        return jax.tree.map(lowered, tops, at_work, unit)

    def _uniform(self, sizes: Arrays) -> Arrays:
        """One size for all the entries of a set that ties them together."""

        def root_mean_square(values: Array) -> Array:
            top = positive_or(largest(values), 1)
            return top * jnp.sqrt(jnp.mean((values / top) ** 2))

        pairs = zip(self.problem._domains, sizes, strict=True)
        return tuple(domain._metric(size, root_mean_square) for domain, size in pairs)


def _envelope(terms: Any, unit: Any) -> Any:
    """The largest term as each entry sees it: in the user's units or equilibrated, if less."""
    plain, scaled = largest(terms), largest(trees.over(terms, unit))
    return jax.tree.map(lambda u: jnp.minimum(plain, scaled * u), unit)


def _root_sum_squares(apply: Any, v: Any) -> Any:
    """sqrt(sum_j A_ij^2 v_j^2), given the product with the squared entries."""
    size = positive_or(largest(v), 1)
    sums = apply(jax.tree.map(lambda part: (part / size) ** 2, v))
    return jax.tree.map(lambda total: size * jnp.sqrt(total), sums)
