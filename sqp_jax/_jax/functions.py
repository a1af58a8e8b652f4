"""The user's functions as pytrees.

A function may close over arrays, tracers and numbers. Tracing it once brings those to light, and
they then become ordinary data of the solve. So `grad` reaches them, and new values need no new
compilation.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.sharding import AbstractMesh

from sqp_jax._jax import jaxprs
from sqp_jax._jax.control import is_per_device, varying_like
from sqp_jax._jax.fingerprints import Keyed, fingerprint
from sqp_jax._jax.trees import Node, static, zeros_of


class Opaque(Node):
    """Wraps a callable that is not a pytree, until it is traced."""

    function: Keyed = static()

    def __call__(self, *arguments: Any) -> Any:
        return self.function.value(*arguments)


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` if it is a pytree, or else a pytree with no leaves that calls it."""
    if not jax.tree_util.all_leaves([function]):
        return function
    # Each look-up of a method makes a new object, so a method is known by its parts.
    parts = (getattr(function, "__self__", None), getattr(function, "__func__", function))
    return Opaque(Keyed(function, tuple(map(id, parts))))


class Traced(Node):
    """A traced function. Whatever it depends on is in its fields, or in its program's key."""

    # The plain numbers in its trace, and the arrays that it closed over.
    numbers: list[Any]
    constants: list[Array]
    # Its jaxpr, which takes those two and then the function's own arguments.
    program: Keyed = static()
    # The pytree structure of its result.
    structure: Any = static()

    def __call__(self, *arguments: Any) -> Any:
        jaxpr = self.program.value
        # Nobody asked for a derivative in a plain number, and one in an exponent could be NaN.
        pairs = zip(self.numbers, jaxpr.invars, strict=False)
        numbers = [jax.lax.stop_gradient(jnp.asarray(value, v.aval.dtype)) for value, v in pairs]
        inputs = [*numbers, *self.constants, *jax.tree.leaves(arguments)]
        return jax.tree.unflatten(self.structure, jaxprs.run(jaxpr, inputs))


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Traced, Any]:
    """The function as it is now, and the shapes of its result.

    It is traced afresh each time, in case it reads a variable that has since changed. Whatever is
    compiled from it is reused for any function with the same trace, whatever numbers it holds.
    """
    jaxpr, constants, result = jaxprs.make(function, *arguments)
    jaxpr, numbers = _without_numbers(jaxpr)
    program = Keyed(jaxpr, fingerprint(jaxpr, derivatives=True))
    return Traced(numbers, constants, program, jax.tree.structure(result)), result


def _without_numbers(jaxpr: Any) -> tuple[Any, list[Any]]:
    """The jaxpr with a new leading argument in place of each literal number, and those numbers.

    Python's branches have been taken by now, so this changes no result. A number inside a nested
    `jit` or loop stays where it is, as does one that gave a shape or a whole-number exponent.
    """
    variables, numbers = [], []

    def replaced(atom: Any) -> Any:
        if not (isinstance(atom, core.Literal) and _is_plain_number(atom)):
            return atom
        variables.append(core.Var(atom.aval))
        numbers.append(np.asarray(atom.val).item())
        return variables[-1]

    equations = [eqn.replace(invars=list(map(replaced, eqn.invars))) for eqn in jaxpr.eqns]
    return jaxpr.replace(invars=[*variables, *jaxpr.invars], eqns=equations), numbers


def _is_plain_number(literal: Any) -> bool:
    """Whether a literal may become data. A NaN may not, as it would be taken for bad input."""
    kinds = (jnp.inexact, jnp.signedinteger)
    is_number = any(jnp.issubdtype(literal.aval.dtype, kind) for kind in kinds)
    return is_number and literal.aval.shape == () and not np.isnan(np.asarray(literal.val))


class Staged(Node):
    """A traced function of one array, such as an operator, a coupling or a projection."""

    traced: Traced
    # The leaves of a function that was a pytree.
    data: list[Array]
    # Inside `shard_map`, a value that differs between devices as the argument did in the trace.
    varying: Array | None
    # The shape of the result.
    shape: tuple[int, ...] = static()

    def __call__(self, x: Array, *numbers: Array) -> Array:
        arguments = varying_like((x, *numbers), self.varying)
        return jnp.asarray(self.traced(self.data, *arguments), x.dtype)


def stage(
    name: str,
    function: Callable[..., Any],
    shape: tuple[int, ...],
    dtype: Any,
    context: Any = None,
    numbers: int = 0,
) -> Staged:
    """Trace a pytree callable, so that `jit` and `grad` can see everything it depends on.

    Inside `shard_map`, `context` holds all the data that the function's argument will depend on.
    After the array, the function may take so many real `numbers`.
    """
    leaves, structure = jax.tree.flatten(function)
    is_data = [isinstance(leaf, jax.Array | np.ndarray | np.number | float) for leaf in leaves]
    data = [leaf for leaf, keep in zip(leaves, is_data, strict=True) if keep]

    def call(data: list[Any], *arguments: Array) -> Any:
        remaining = iter(data)
        merged = [next(remaining) if keep else v for v, keep in zip(leaves, is_data, strict=True)]
        return jax.tree.unflatten(structure, merged)(*arguments)

    varying = None
    number = jax.ShapeDtypeStruct((), jnp.finfo(dtype).dtype)
    arguments: Any = [jax.ShapeDtypeStruct(shape, dtype), *[number] * numbers]
    if is_per_device():
        varying = varying_like(jnp.zeros((), bool), context)
        arguments = varying_like(zeros_of(arguments), varying)
    # The trace may later run on one device's share of a batch, so it must not record a whole mesh.
    mesh = jax.sharding.get_abstract_mesh() if is_per_device() else AbstractMesh((), ())
    with jax.default_matmul_precision("highest"), jax.sharding.use_abstract_mesh(mesh):
        traced, result = trace(call, data, *arguments)
    if not isinstance(result, jax.ShapeDtypeStruct):
        raise ValueError(f"{name} must return one array, but returns {type(result).__name__}")
    if jnp.iscomplexobj(result) and not jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError(f"{name} must return real numbers, but returns {result.dtype}")
    return Staged(traced, data, varying, tuple(result.shape))


# A version of `jit` that keeps only a few compiled programmes for the user's functions.

T = TypeVar("T")

# A compiled solve holds tens of megabytes, and some 300 of the 65,530 memory maps that Linux allows
# a process. JAX's own caches keep thousands, so a loop over new functions would run out of maps.
_MAX_KEPT = 12


def bounded_jit(
    function: Callable[..., T], vet: Callable[..., None] | None = None, **options: Any
) -> Callable[..., T]:
    """Like `jax.jit`, but it forgets the user's functions that were least recently passed to it.

    JAX drops what it cached for a function when that function is garbage collected. So each
    combination of the user's functions gets a wrapper of its own, and only the latest wrappers are
    kept. `vet` sees the jitted function and its arguments before each call, and may refuse them.
    """

    def wrapper(_programs: Hashable = None) -> Callable[..., T]:
        own = functools.wraps(function)(lambda *args, **keywords: function(*args, **keywords))
        jitted: Callable[..., T] = jax.jit(own, **options)
        return jitted

    permanent, recent = wrapper(), functools.lru_cache(_MAX_KEPT)(wrapper)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Traced))
        programs = tuple(node.program for node in nodes if isinstance(node, Traced))
        jitted = recent(programs) if programs else permanent
        if vet is not None:
            vet(jitted, *arguments, **keywords)
        return jitted(*arguments, **keywords)

    return call
