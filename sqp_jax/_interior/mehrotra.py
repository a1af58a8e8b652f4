"""Mehrotra's (1992) predictor and corrector, on any cone.

Newton's method is applied to the optimality conditions, with the product of the gap and the dual
set to an *aim*. The predictor aims for 0. How far it gets shows how low the corrector may aim.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._interior.cones.base import Pair
from sqp_jax._jax import trees
from sqp_jax._jax.trees import Node, ratio


class Direction(Protocol):
    """A Newton step. It holds the changes in the gap and in the dual, in their pair's frame."""

    @property
    def gaps(self) -> Any: ...
    @property
    def duals(self) -> Any: ...


D = TypeVar("D", bound=Direction)


class Path(Node):
    """The central path: the products that the iterates follow."""

    # The products are kept near a multiple of this. It is the cone's unit, times any weights.
    unit: Any
    # The mean product is the sum of `counted` * gaps * duals, over `count`.
    counted: Any
    count: Array
    # No step aims lower than this, if it is given.
    least: Any


def predict_and_correct(
    pair: Pair,
    path: Path,
    towards: Callable[[Any, Array | int], D],
    only_centre: Array | bool = False,
) -> tuple[D, Array]:
    """The corrector, and its *centring*, which is the share of the mean product that it aims for.

    `towards(aim, centring)` solves Newton's equations. With `only_centre`, the step keeps the mean
    product, and moves towards the central path.
    """

    def total(gaps: Any, duals: Any) -> Array:
        products = jax.tree.map(lambda c, g, d: jnp.sum(c * (g * d)), path.counted, gaps, duals)
        return jnp.asarray(sum(jax.tree.leaves(products)))

    predictor = towards(trees.zeros_like(path.unit) if path.least is None else path.least, 0)
    reach = jnp.minimum(pair.longest_prediction(predictor.gaps, predictor.duals), 1)
    here, change = (pair.gaps, pair.duals), (predictor.gaps, predictor.duals)
    now, then = total(*here), total(*trees.add_scaled(here, reach, change))
    centring = jnp.where(only_centre, 1, jnp.minimum(ratio(then, now), 1) ** 3)  # Mehrotra's rule
    mean = centring * ratio(now, path.count)
    aim = jax.tree.map(lambda unit: mean * unit, path.unit)
    aim = aim if path.least is None else jax.tree.map(jnp.maximum, aim, path.least)
    # The second-order term is that of a full step. After a short one it can cause a cycle.
    share = jnp.where(only_centre, 0, jnp.minimum(2 * reach, 1))
    return towards(trees.add_scaled(aim, -share, pair.product(*change)), centring), centring
