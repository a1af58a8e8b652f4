"""Products of matrices whose rows are split over several devices.

XLA splits entrywise work and transposes by itself. For a product it would gather one factor whole
on every device, which defeats the purpose of splitting. So the product is written out here.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import sdy
from jax.interpreters import ad, mlir
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from sqp_jax._jax import jaxprs

_plain = functools.partial(jnp.matmul, precision="highest")
# Shardy's code for a barrier that lets shardings pass only from a result to its operand.
_BACKWARD = 2


def matmul(left: Array, right: Array) -> Array:
    """Compute left @ right in full precision.

    On a mesh with automatic axes, it works by blocks of rows. A trace cannot tell there whether a
    matrix is split or is copied to each device, so it does so in both cases.
    """
    mesh = _mesh(left, right)
    if _is_automatic(mesh) and all(a.ndim > 1 and a.shape[-2] >= mesh.size for a in (left, right)):
        return _by_rows.bind(left, right, mesh=mesh)
    return _plain(left, right)


def split_as(model: Array, array: Array) -> Array:
    """Return `array`, split over devices as `model` is. The two have the same shape.

    Without this, XLA may gather the result of a branch on every device.
    """
    return _split_as.bind(model, array) if _is_automatic(_mesh(model)) else array


def is_on_mesh(tree: Any) -> bool:
    """Whether any of its arrays may be split over several devices."""
    mesh = _mesh(*jax.tree.leaves(tree))
    return bool(mesh.size > 1) and not mesh.manual_axes


def _is_automatic(mesh: Any) -> bool:
    return bool(mesh.size > 1) and set(mesh.axis_types) == {AxisType.Auto}


def _mesh(*arrays: Array) -> Any:
    return max((jax.typeof(array).sharding.mesh for array in arrays), key=lambda mesh: mesh.size)


def _round_a_ring(left: Array, right: Array, mesh: Any) -> Array:
    """Each device keeps its rows of `left`, and the blocks of `right` pass round the devices."""
    axes, count, rows = mesh.axis_names, mesh.size, left.shape[-2]
    to_previous = [(k, (k - 1) % count) for k in range(count)]

    def on_device(left: Array, block: Array) -> Array:
        own, width = jax.lax.axis_index(axes), block.shape[-2]

        def term(turn: Array, block: Array) -> Array:
            start = (own + turn) % count * width
            return _plain(jax.lax.dynamic_slice_in_dim(left, start, width, left.ndim - 1), block)

        def add(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            block = jax.lax.ppermute(carry[1], axes, to_previous)
            return carry[0] + term(turn, block), block

        first = term(jnp.int32(0), block), block
        return jax.lax.fori_loop(jnp.int32(1), jnp.int32(count), add, first)[0]

    # Zeros fill the factors out to whole blocks.
    spare_rows, spare_terms = -rows % count, -right.shape[-2] % count
    left = jnp.pad(left, [(0, 0)] * (left.ndim - 2) + [(0, spare_rows), (0, spare_terms)])
    right = jnp.pad(right, [(0, 0)] * (right.ndim - 2) + [(0, spare_terms), (0, 0)])
    ranks = left.ndim, right.ndim, max(left.ndim, right.ndim)
    *given, result = (PartitionSpec(*[None] * (rank - 2), axes, None) for rank in ranks)
    run = jax.shard_map(
        on_device, mesh=mesh, in_specs=tuple(given), out_specs=result, check_vma=False
    )
    return run(left, right)[..., :rows, :]


def _result_type(left: Any, right: Any, mesh: Any) -> Any:
    stack = jnp.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    shape, dtype = (
        (*stack, left.shape[-2], right.shape[-1]),
        jnp.promote_types(left.dtype, right.dtype),
    )
    return jax.core.ShapedArray(shape, dtype, sharding=NamedSharding(mesh, PartitionSpec()))


def _batched(arrays: Any, axes: Any, mesh: Any) -> tuple[Array, int]:
    """Under `vmap` the members are split over the devices, so each product is a plain one."""
    return jax.vmap(_plain, tuple(axes))(*arrays), 0


def _transposed(cotangent: Array, left: Any, right: Any, mesh: Any) -> list[Array | None]:
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(left):
        return [*jax.linear_transpose(lambda a: _plain(a, right), left.aval)(cotangent), None]
    return [None, *jax.linear_transpose(lambda b: _plain(left, b), right.aval)(cotangent)]


# It is a primitive so that `vmap` and `grad` can put the plain product in its place.
_by_rows = core.Primitive("matmul_by_rows")
_by_rows.def_impl(jax.jit(_round_a_ring, static_argnames="mesh"))
_by_rows.def_abstract_eval(_result_type)
mlir.register_lowering(_by_rows, mlir.lower_fun(_round_a_ring, multiple_results=False))
jaxprs.define_batching(_by_rows, _batched)
ad.primitive_transposes[_by_rows] = _transposed
ad.defjvp(
    _by_rows,
    lambda change, left, right, mesh: _plain(change, right),
    lambda change, left, right, mesh: _plain(left, change),
)


def _tied(context: Any, model: Any, array: Any) -> Any:
    """Make the sharding of `array` follow that of `model`, in XLA's partitioner Shardy.

    A barrier keeps the array's own sharding from flowing on, and an entrywise operation then gives
    it the model's. A sharding group would do too, but its number is global. It would tie together
    all the calls of one compiled function.
    """
    if jax.config.values.get("jax_use_shardy_partitioner", True):
        array = sdy.propagation_barrier(
            array, ir.IntegerAttr.get(ir.IntegerType.get_signless(32), _BACKWARD)
        )

    def second(model: Array, array: Array) -> Array:
        return jnp.where(
            jax.lax.optimization_barrier(jnp.zeros((), bool)), model.astype(array.dtype), array
        )

    return mlir.lower_fun(second, multiple_results=False)(context, model, array)


def _batched_pair(arrays: Any, axes: Any) -> tuple[Array, int]:
    return _split_as.bind(*jax.vmap(lambda *pair: pair, tuple(axes))(*arrays)), 0


# JAX has no function for this in every version that we support.
_split_as = core.Primitive("split_as")
_split_as.def_impl(lambda model, array: array)
_split_as.def_abstract_eval(lambda model, array: array)
mlir.register_lowering(_split_as, _tied)
jaxprs.define_batching(_split_as, _batched_pair)
ad.defjvp(_split_as, None, lambda change, model, array: change)


# Support for a matrix that is split over the explicit axes of a mesh of devices.

P = ParamSpec("P")
T = TypeVar("T")


def sharded_by_compiler(function: Callable[P, T]) -> Callable[P, T]:
    """Let a front end take matrices that are split over explicit axes of a mesh.

    JAX would want to be told the sharding of each transpose and product. So inside the function
    the axes are automatic, and the matrices that it returns are split as its first such argument.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        types = [jax.typeof(array) for array in arrays.values()]
        split = next((t for t in types if t.ndim == 2 and any(t.sharding.spec)), None)
        if split is None:
            return function(*arguments, **keywords)
        structures = []

        def by_rank(arrays: dict[int, Array]) -> list[dict[int, Array]]:
            given, named = jax.tree.unflatten(
                structure, [arrays.get(i, v) for i, v in enumerate(leaves)]
            )
            results, result_structure = jax.tree.flatten(function(*given, **named))
            structures.append(result_structure)
            groups: list[dict[int, Array]] = [{}, {}, {}]
            for i, result in enumerate(results):
                groups[result.ndim - 1 if result.shape[-2:] == split.shape else 0][i] = result
            return groups

        mesh, spec = split.sharding.mesh, split.sharding.spec
        specs: list[Any] = [PartitionSpec(), spec, PartitionSpec(None, *spec)]
        shardings = [NamedSharding(mesh, each) for each in specs]
        others, matrices, stacks = jax.sharding.auto_axes(by_rank, out_sharding=shardings)(arrays)
        found = sorted((others | matrices | stacks).items())
        return jax.tree.unflatten(structures[0], [result for _, result in found])

    return call
