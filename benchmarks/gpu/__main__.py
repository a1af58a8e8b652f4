"""Compile every front end for an A100, and check what the compiler emits.

Run by `make check-gpu-build`. The exit code is 1 if a programme has a fault.
"""

import argparse
import itertools
import sys
from collections.abc import Iterator

import jax
import numpy as np

from benchmarks import output
from benchmarks.gpu import faults, lean
from benchmarks.gpu.compiler import compile_for_gpu
from benchmarks.gpu.front_ends import FRONT_ENDS, FrontEnd
from benchmarks.gpu.hlo import Module

_DEVICES, _MEMBERS = 4, (256,)
# Each front end is compiled in each way. Between them they cover both precisions.
_WAYS = ("float64", "vmap float32", "grad float64", "grad float32", "sharded float32")
# The front ends that take one matrix by rows, at an order where it outweighs all else.
_BY_ROWS = ("nearest_matrix", "nearest_correlation", "fixed_entries", "three_block_problem")
_ROWS_ORDER, _MAX_SHARE = 2000, 0.45
_QUICK = [
    ("nearest_matrix", "sharded float32"),
    ("nearest_correlation", "grad float32"),
    ("nearest_correlation", "by rows float64"),
    ("solve_qp", "float64"),
]


def find_faults(front_end: FrontEnd, way: str) -> Iterator[str]:
    transform, _, dtype = way.rpartition(" ")
    function, arguments = front_end.solve, front_end.arguments(np.dtype(dtype))
    if transform == "grad":
        function = front_end.gradient
    elif transform in ("vmap", "sharded"):
        function, arguments = jax.vmap(function), front_end.arguments(np.dtype(dtype), _MEMBERS)
    elif transform == "by rows":
        arguments = (jax.ShapeDtypeStruct((_ROWS_ORDER,) * 2, np.dtype(dtype)),) * len(arguments)
    devices = _DEVICES if transform in ("sharded", "by rows") else 1
    compiled = compile_for_gpu(function, arguments, devices)
    module = Module(compiled.as_text())

    yield from faults.host_callbacks(module)
    yield from faults.imprecise_products(module)
    if transform != "by rows":
        yield from faults.collectives(module)
        return
    yield from faults.gathered_matrices(module, _ROWS_ORDER)
    if (share := _memory(compiled) / _memory(compile_for_gpu(function, arguments))) > _MAX_SHARE:
        yield f"each device needs {share:.0%} of the memory that one alone does"


def _memory(compiled: jax.stages.Compiled) -> int:
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def _finds_planted_faults() -> bool:
    """A new compiler may spell things differently, and must not pass for that reason."""

    def faulty(A: jax.Array) -> jax.Array:
        return jax.pure_callback(np.negative, jax.ShapeDtypeStruct((), A.dtype), (A @ A).sum())

    square = (jax.ShapeDtypeStruct((256, 256), np.float32),)
    module = Module(compile_for_gpu(lambda A: A @ A, square, _DEVICES).as_text())
    # A callback needs a real device, even to compile.
    on_cpu = Module(jax.jit(faulty).lower(*square).compile().as_text())
    found = (
        faults.host_callbacks(on_cpu),
        faults.imprecise_products(module),
        faults.collectives(module),
        faults.gathered_matrices(module, 256),
    )
    passed = all(map(any, found))
    print(f"{'ok    ' if passed else 'FAILED'} planted faults are found", flush=True)
    return passed


def _check(name: str, way: str) -> bool:
    try:
        found = list(find_faults(FRONT_ENDS[name], way))
    except Exception as error:  # the other programmes are still checked
        found = [f"it does not compile: {error}"]
    jax.clear_caches()
    print(f"{'FAILED' if found else 'ok    '} {name}, {way}", *found, sep="\n    ", flush=True)
    return not found


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few programmes, and no tables")
    parser.add_argument("--only", nargs="+", choices=[*FRONT_ENDS, "tables"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    cases = [*itertools.product(FRONT_ENDS, _WAYS), *((n, "by rows float64") for n in _BY_ROWS)]
    cases = [(n, way) for n, way in cases if FRONT_ENDS[n].has_derivative or "grad" not in way]
    chosen = arguments.only or [*FRONT_ENDS, "tables"]
    passed = [_finds_planted_faults()]
    passed += [
        _check(*case) for case in (_QUICK if arguments.quick else cases) if case[0] in chosen
    ]
    if "tables" in chosen and not arguments.quick:
        tables = lean.tables()
        for title, rows in (tables | {"targets": output.targets(tables)}).items():
            print(f"\n## {title}\n\n{output.markdown(rows)}")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
