"""Support for a matrix that is split over the explicit axes of a mesh of devices."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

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
