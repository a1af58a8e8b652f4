"""The size of the main programmes on a GPU, and what a solve would ask of it."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import sqp_jax as sj
from benchmarks.accelerator import instances
from benchmarks.gpu import counts
from benchmarks.gpu.compiler import compile_for_gpu
from benchmarks.gpu.front_ends import nearest, three_blocks
from benchmarks.gpu.hlo import Module
from benchmarks.output import Target

ORDER = 2000
# A CPU counts the iterations at this order, and on so many members of a batch.
_COUNTED_ORDER, _COUNTED_MEMBERS = 100, 64
_DEVICES_GB = (16, 40, 80)
# JAX takes this share of a GPU's memory. cuSOLVER's scratch space, which the compiler does not
# see, is allowed this many matrices: twice what LAPACK's routine asks for.
_USABLE, _SCRATCH = 0.75, 4


class Programme(NamedTuple):
    solve: Callable[..., sj.Solution]
    dtype: Any = np.float64
    # The number of members and their order, for a batch.
    batch: tuple[int, int] | None = None
    # The most kernels that it should have, and the most working memory in units of Q's.
    targets: tuple[int, int] | None = None

    def data(self) -> list[np.ndarray]:
        arrays = (
            instances(_COUNTED_MEMBERS, self.batch[1])
            if self.batch
            else instances(1, _COUNTED_ORDER)
        )
        return [np.asarray(array if self.batch else array[0], self.dtype) for array in arrays]

    def arguments(self) -> tuple:
        shape = (*self.batch, self.batch[1]) if self.batch else (ORDER, ORDER)
        return (jax.ShapeDtypeStruct(shape, self.dtype),) * 4


PROGRAMMES = {
    "nearest_matrix": Programme(nearest, targets=(290, 32)),
    "the same in float32": Programme(nearest, np.float32),
    "1024 at n = 32, float32": Programme(jax.vmap(nearest), np.float32, (1024, 32), (230, 50)),
    "InexactSQP()": Programme(functools.partial(three_blocks, sj.InexactSQP()), targets=(220, 36)),
    "AdaptiveSQP(mu=0.01)": Programme(
        functools.partial(three_blocks, sj.AdaptiveSQP(mu=0.01)), targets=(350, 60)
    ),
    "nearest_correlation": Programme(lambda C, *_: sj.nearest_correlation(C)),
}


def tables() -> dict[str, list[dict]]:
    rows = [_rows(name, programme) for name, programme in PROGRAMMES.items()]
    sizes, work, largest = ([row for row in part if row] for part in zip(*rows, strict=True))
    return {"size": sizes, "one solve": work, "largest n": largest}


def _rows(name: str, programme: Programme) -> tuple[dict, dict, dict]:
    start, arguments = time.perf_counter(), programme.arguments()
    with counts.named_sites():
        compiled = compile_for_gpu(programme.solve, arguments)
    seconds, module = time.perf_counter() - start, Module(compiled.as_text())
    memory, unit = compiled.memory_analysis(), arguments[0].size * arguments[0].dtype.itemsize
    size = {
        "kernels": sum(i.opcode == "fusion" for _, i in module.scheduled()),
        "memory": memory.temp_size_in_bytes / unit,
    }
    if programme.targets:
        size = {
            k: Target(v, most) for (k, v), most in zip(size.items(), programme.targets, strict=True)
        }

    runs, solution = counts.count_runs(programme.solve, programme.data())
    assert np.all(solution.converged)
    found = counts.totals(module, runs)
    members = programme.batch[0] if programme.batch else 1
    assert found["decompositions"] > 2 * members, "the main loop was not found in the compiled text"
    work = {
        "iterations": int(np.max(solution.iterations)),
        **{key: found[key] for key in ("launches", "reads", "decompositions")},
        "GB moved": found["bytes"] / 1e9,
        # In units of one product of two whole matrices.
        "products": found["flops"] / (2 * arguments[0].shape[-1] ** 3),
    }

    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    per_entry = (held + _SCRATCH * unit) / ORDER**2
    fits = {
        f"{gb} GB": 100 * math.isqrt(int(_USABLE * gb * 1e9 / per_entry / 1e4))
        for gb in _DEVICES_GB
    }
    title = {"programme": name}
    return (
        title | size | {"compile s": seconds},
        title | work,
        {} if programme.batch else title | fits,
    )
