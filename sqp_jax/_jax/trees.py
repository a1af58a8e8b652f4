"""Immutable records that are pytrees, and arithmetic on pytrees.

The most used functions are jitted, so that a solve traces them once for each shape.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.reductions import AllFinite, Largest, at_once

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that belongs to a `Node`'s structure, and is never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Node:
    """Base of frozen dataclasses that are pytrees.

    JAX rebuilds pytrees around placeholders that are not arrays, so rebuilding skips
    `__post_init__`, and a subclass is free to check its input there.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(node: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
            return children, tuple(getattr(node, name) for name in fixed)

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Any:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + traced, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _with(self, **changes: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def subtract(left: T, right: T) -> T:
    return jax.tree.map(jnp.subtract, left, right)


def add_scaled(base: T, factor: Array | float, direction: T) -> T:
    """base + factor * direction."""
    return jax.tree.map(lambda a, b: a + factor * b, base, direction)


def multiply(left: T, right: T) -> T:
    return jax.tree.map(jnp.multiply, left, right)


def divide(left: T, right: T) -> T:
    return jax.tree.map(jnp.divide, left, right)


def zeros_like(tree: T) -> T:
    return jax.tree.map(jnp.zeros_like, tree)


def zeros_of(shapes: T) -> T:
    """Zeros of the shapes and types that `jax.eval_shape` has found."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def to_float32(tree: T) -> T:
    """The tree with every leaf in single precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), tree)


def zero_stack(count: int, like: Array) -> Array:
    """A stack of `count` zero arrays, each with the shape and the sharding of `like`."""
    return jnp.broadcast_to(jnp.zeros_like(like)[None], (count, *like.shape))


def dot(left: T, right: T) -> Array:
    products = jax.tree.map(functools.partial(jnp.vdot, precision="highest"), left, right)
    return jnp.asarray(functools.reduce(jnp.add, jax.tree.leaves(products)))


def norm(tree: Any) -> Array:
    return jnp.sqrt(dot(tree, tree))


def largest(tree: Any) -> Array:
    """The largest magnitude of any entry: 0 if there is none, infinite if any is NaN."""
    return at_once(Largest(tree))[0]


def harmonic_mean(tree: Any) -> Array:
    """The harmonic mean of the positive entries, or infinity if there is none.

    A few huge entries hardly change it.
    """
    leaves = jax.tree.leaves(tree)
    count = jnp.asarray(sum(jnp.sum(leaf > 0, dtype=leaf.dtype) for leaf in leaves))
    inverses = sum(jnp.sum(jnp.where(leaf > 0, 1 / leaf, 0)) for leaf in leaves)
    return jnp.where(count > 0, count / inverses, jnp.inf)


def all_finite(tree: Any) -> Array:
    return at_once(AllFinite(tree))[0]


@jax.jit
def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient in which 0 / 0 is 0. Any other NaN or infinity is kept."""
    return jnp.where(numerator == 0, 0, numerator / denominator)


@jax.jit
def positive_or(value: Array, fallback: Array | float) -> Array:
    """`value` where it is positive and finite, and `fallback` elsewhere."""
    return jnp.where((value > 0) & jnp.isfinite(value), value, fallback)


def with_value(moving: Array, value: Array) -> Array:
    """An array that equals `value` exactly, but has the derivative of `moving`.

    The two should differ only by rounding.
    """
    return jax.lax.stop_gradient(value) + (moving - jax.lax.stop_gradient(moving))


def with_transpose(apply: Callable[[T], T], transpose: Callable[[T], T], value: T) -> T:
    """`apply(value)`, for which reverse mode calls `transpose`."""
    # A linear solve is JAX's way to state a map and its transpose separately.
    return jax.lax.custom_linear_solve(
        lambda same: same, value, lambda _, v: apply(v), lambda _, v: transpose(v)
    )


def normalised(tree: T) -> T:
    """The tree scaled so that its largest magnitude is 1. A tree of zeros is unchanged."""
    size = positive_or(largest(tree), 1)
    return jax.tree.map(lambda leaf: leaf / size.astype(leaf.dtype), tree)


# A way to say that a result has no derivative with respect to some entries of an argument.


@jax.custom_jvp
def without_derivative(value: Array, missing: Array) -> Array:
    """Return `value`, but make any derivative NaN in the entries that are `missing`.

    A gradient is NaN in just those entries. A directional derivative is NaN only if the direction
    moves one of them. Multiplying by NaN would not do, since it would also turn a zero into NaN.
    """
    return value


@without_derivative.defjvp
def _mark_missing(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    value, missing = primals
    return without_derivative(value, missing), with_transpose(
        lambda change: jnp.where(missing & (change != 0), jnp.nan, change),
        lambda gradient: jnp.where(missing, jnp.nan, gradient),
        tangents[0],
    )
