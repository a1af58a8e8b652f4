"""Pytrees that differ only in their arrays, joined into one, and maps over its members."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sqp_jax._jax import jaxprs
from sqp_jax._jax.functions import Traced

T = TypeVar("T")

# Two like things compile in little more time than one, and run faster apart.
MIN_MEMBERS = 3

# A callback need not have a rule for `vmap`. And on a CPU, two batched factorisations that run side
# by side can wait on each other forever.
_UNVECTORISED = frozenset(
    [
        "pure_callback",
        "io_callback",
        "ffi_call",
        "cholesky",
        "lu",
        "qr",
        "geqrf",
        "eig",
        "eigh",
        "svd",
        "schur",
        "triangular_solve",
    ]
)


def kind(tree: Any) -> tuple[Any, ...]:
    """A key that is equal for pytrees that can be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)


def stack(trees: Sequence[T]) -> T:
    """The pytree whose arrays have one more leading axis. Data on the host stays there."""

    def joined(*leaves: Any) -> Any:
        on_device = any(isinstance(leaf, jax.Array) for leaf in leaves)
        return jnp.stack([jnp.asarray(v) for v in leaves]) if on_device else np.stack(leaves)

    return jax.tree.map(joined, *trees)


def member(stacks: T, k: Any) -> T:
    """Member k of each stack, as a stack of one. A single number is shared by all the members."""
    return jax.tree.map(
        lambda v: jax.lax.dynamic_slice_in_dim(v, k, 1) if jnp.ndim(v) else v, stacks
    )


def with_member(stacks: T, k: Any, new: T) -> T:
    return jax.tree.map(
        lambda v, one: jax.lax.dynamic_update_slice_in_dim(v, one, k, 0), stacks, new
    )


def needs_turns(tree: Any) -> bool:
    """Whether a user's function in the tree should not be vectorised."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    programs = (node.program.value for node in nodes if isinstance(node, Traced))
    return any(_UNVECTORISED.intersection(jaxprs.names_in(program)) for program in programs)


def map_stack(function: Callable[..., Any], *stacks: Any, in_turn: bool) -> Any:
    """Apply the function to each member of the stacks, at once or else one after another."""
    if in_turn:
        return jax.lax.map(lambda members: function(*members), stacks)
    return jax.vmap(function)(*stacks)
