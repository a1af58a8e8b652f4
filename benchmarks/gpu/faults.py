"""What a programme for a GPU must not contain."""

import re
from collections.abc import Iterator

from benchmarks.gpu.hlo import Instruction, Module

_COLLECTIVE = re.compile(r"all-|collective-|reduce-scatter|ragged-all-")
_ON_HOST = re.compile(r"callback|hybrid|lapack|host", re.IGNORECASE)


def host_callbacks(module: Module) -> Iterator[str]:
    for instruction in module.everything():
        if _ON_HOST.search(instruction.target) or instruction.opcode in ("infeed", "outfeed"):
            yield _described("a call to the host", instruction)


def imprecise_products(module: Module) -> Iterator[str]:
    """At its default precision, a GPU multiplies float32 matrices with 10 bits of each entry."""
    for instruction in module.everything():
        is_product = instruction.opcode == "dot" or re.search("gemm|matmul", instruction.target)
        if is_product and instruction.results[0].element not in ("f64", "c128"):
            asked = re.search(r"operand_precision\W+(\w+)\W+(\w+)", instruction.attributes)
            if not asked or {word.lower() for word in asked.groups()} != {"highest"}:
                yield _described("a product below full precision", instruction)


def collectives(module: Module) -> Iterator[str]:
    """The members of a batch have nothing to tell each other."""
    for instruction in module.everything():
        if _COLLECTIVE.match(instruction.opcode) and not instruction.opcode.endswith("-done"):
            yield _described("a collective", instruction)


def gathered_matrices(module: Module, n: int) -> Iterator[str]:
    """Where a matrix of order n is split by rows, only a decomposition may have half or more."""
    # XLA names a gather either after the operation that needs it, or after the one before.
    decomposed = {
        name for user in module.everything() if "syevd" in user.target for name in user.operands
    }
    for instruction in module.everything():
        if instruction.name in decomposed:
            continue
        gathers = instruction.opcode.startswith(("all-gather", "all-reduce"))
        if gathers and not instruction.opcode.endswith("-done"):
            is_large = max(result.size for result in instruction.results) >= n * n // 2
            if is_large and not re.search(r"eigh|qr\)", instruction.attribute("op_name")):
                yield _described("a gathered matrix", instruction)


def _described(fault: str, instruction: Instruction) -> str:
    return f"{fault}: {instruction.name} in {instruction.attribute('op_name')}"
