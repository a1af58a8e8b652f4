"""What a solve would ask of a GPU: each kernel in the compiled text, times how often it runs.

How often a loop or a branch runs is counted on a CPU, which takes the accelerator's branches.
"""

import collections
import contextlib
import math
import re
import traceback
import zlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any
from unittest import mock

import jax

from benchmarks.gpu.hlo import Instruction, Module
from sqp_jax._jax.devices import accelerator_branches

# These only rename or regroup arrays.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
# For each of JAX's loops and branches, the places of the arguments that are its blocks.
_BLOCKS = {"while_loop": (1,), "fori_loop": (2,), "cond": (2, 1)}
Runs = collections.Counter[tuple[str, int]]


@contextlib.contextmanager
def named_sites(runs: Runs | None = None) -> Iterator[None]:
    """Name each loop and branch by where the package calls it, and perhaps count their blocks."""

    def named(original: Callable[..., Any], places: tuple[int, ...]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            site, given = _present_site(), list(arguments)
            for k, place in enumerate(places if runs is not None else ()):
                given[place] = _counted(given[place], lambda key=(site, k): runs.update([key]))
            with jax.named_scope(site):
                return original(*given, **keywords)

        return call

    jax.clear_caches()
    patches = {name: named(getattr(jax.lax, name), places) for name, places in _BLOCKS.items()}
    with mock.patch.multiple(jax.lax, **patches):
        yield
    jax.clear_caches()


_JITTED = {("driver", "_step"), ("solve", "_either")}


def _present_site() -> str:
    """A name from the package's frames on the stack.

    It leaves out the callers of the shared jitted functions, as any may be first to trace them.
    """
    frames = []
    for frame in traceback.extract_stack():
        if re.search(r"sqp_jax[/\\]_(?!jax.devices)", frame.filename):
            is_jitted = (Path(frame.filename).stem, frame.name) in _JITTED
            # `_either` calls itself for each further statement, and those must be told apart.
            is_jitted &= frame.name not in dict(frames)
            frames = [*([] if is_jitted else frames), (frame.name, frame.lineno)]
    return f"site{zlib.crc32(repr(frames).encode())}"


def _counted(block: Callable[..., Any], count: Callable[[], None]) -> Callable[..., Any]:
    def run(*arguments: Any) -> Any:
        jax.debug.callback(count)
        return block(*arguments)

    return run


def count_runs(function: Callable[..., Any], arrays: tuple) -> tuple[Runs, Any]:
    """How often each block runs, and the function's result."""
    runs: Runs = collections.Counter()
    with named_sites(runs), accelerator_branches(True):
        result = jax.block_until_ready(jax.jit(function)(*arrays))
        jax.effects_barrier()
    return runs, result


def totals(module: Module, runs: Runs) -> collections.Counter[str]:
    """For a programme that was traced with `named_sites`.

    Bytes are those of each kernel's operands and results, which is an upper bound. Flops are those
    of the products in cuBLAS, and leave out the decompositions.
    """
    found: collections.Counter[str] = collections.Counter()

    def add(name: str, times: int) -> None:
        computation = module.computations[name]
        loops = collections.Counter(_site(i) for i in computation.values() if i.opcode == "while")
        for instruction in computation.values():
            if instruction.blocks:
                each, reads = _block_runs(instruction, times, runs, loops)
                found["reads"] += reads
                for block, count in zip(instruction.blocks, each, strict=True):
                    add(block, count)
            elif instruction.opcode not in _FREE:
                operands = [a for key in instruction.operands for a in computation[key].results]
                for what, amount in _work(instruction, operands).items():
                    found[what] += times * amount

    add(module.entry, 1)
    return collections.Counter({what: round(amount) for what, amount in found.items()})


def _site(instruction: Instruction) -> str:
    return ["", *re.findall(r"site\d+", instruction.attribute("op_name"))][-1]


def _block_runs(
    instruction: Instruction, times: int, runs: Runs, loops: collections.Counter[str]
) -> tuple[list[int], int]:
    """How often each block of an instruction that runs `times` does, and the host's reads.

    A site in a Python loop over blocks stands for several like instructions, which share its runs.
    `loops` has the number of such loops at each site.
    """
    if instruction.opcode == "call" or not times:
        return [times] * len(instruction.blocks), 0
    if fixed := re.search(r'"known_trip_count":\{"n":"(\d+)"', instruction.attributes):
        return [0, times * int(fixed[1])], 0
    site = _site(instruction)
    assert site, f"{instruction.name} has no site"
    if instruction.opcode == "while":
        turns = Fraction(runs[site, 0], loops[site])
        return [times + turns, turns], times + turns
    each = [runs[site, 0], runs[site, 1]]
    copies, left = divmod(sum(each), times)
    assert copies and not left, f"the two programmes differ at {instruction.name}"
    return [Fraction(count, copies) for count in each], times


def _work(instruction: Instruction, operands: list) -> dict[str, int]:
    result, target = instruction.results[0], instruction.target
    # A library call also returns its scratch space.
    moved = [*operands, *instruction.results[: 1 if target else None]]
    work = {"launches": 1, "bytes": sum(array.bytes for array in moved)}
    if "syevd" in target:
        work["decompositions"] = math.prod(result.shape[:-2])
    if inner := re.search(r'"lhs_contracting_dimensions":\["(\d+)"', instruction.attributes):
        work["flops"] = 2 * result.size * operands[0].shape[int(inner[1])]
    return work
