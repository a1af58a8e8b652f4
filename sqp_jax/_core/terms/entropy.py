"""The negative entropy."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._core.checks import Checks, as_real, require_broadcast
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.box import Intervals, interval
from sqp_jax._core.terms.base import Term

# The first guess is within a third of the root, and each step squares the relative error.
_NEWTON_STEPS = 5


class Entropy(Term):
    """The sum of `weight * x log x`, for x >= 0. It may be combined with a box.

    Args:
        weight: a number, or an array shaped like the block.
    """

    _separable: ClassVar[bool] = True
    _is_real: ClassVar[bool] = True

    def prox(self, x: Array, step: ArrayLike) -> Array:
        """The u that minimises `step * g(u) + |u - x|^2 / 2`. A tiny u keeps all of its digits."""
        x = as_real(x)
        self._check(Checks(), "x", x.shape)
        threshold = self._times(step, x)
        # Below this the step is the projection, to more than the precision.
        counts = threshold > jnp.finfo(x.dtype).tiny ** 0.5 * jnp.abs(x)
        root = _root(jnp.where(counts, x, 1), jnp.where(counts, threshold, 1))
        return jnp.where(counts, root, jnp.where(x > 0, x, 0))

    def _within(self, domain: ConvexSet) -> ConvexSet:
        assert isinstance(domain, Intervals)
        lower, upper = domain._ends()
        xp = jnp if isinstance(lower, jax.Array) else np
        return interval(
            xp.maximum(lower, 0) if np.ndim(lower) or xp is jnp else max(lower, 0.0), upper
        )

    def _cost(self, like: Array) -> Array:
        return self._weights(like)

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        require_broadcast(name, "its weight", np.shape(self.weight), shape)
        self._check_weight(checks)


@jax.custom_jvp
def _root(x: Array, t: Array) -> Array:
    """The u > 0 with u + t (1 + log u) = x. It is t w, where w + log w = z, for the z below."""
    z = x / t - 1 - jnp.log(t)
    is_tiny = z < jnp.log(jnp.finfo(x.dtype).eps)
    w = jax.nn.softplus(jnp.where(is_tiny, 0, z))
    for _ in range(_NEWTON_STEPS):
        w *= (1 + jnp.where(is_tiny, 0, z) - jnp.log(w)) / (1 + w)
    # Where u is far below t, this form of the equation loses no digits to log t.
    return jnp.where(z < 0, jnp.exp(x / t - 1 - jnp.where(is_tiny, 0, w)), t * w)


@_root.defjvp
def _root_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    (x, t), (dx, dt) = primals, tangents
    u = _root(x, t)
    slope = 1 + jnp.log(jnp.where(u > 0, u, 1))
    return u, u / (u + t) * (dx - slope * dt)
