"""A reader for the text of a compiled XLA programme."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_HEADER = re.compile(r"(ENTRY )?%([\w.-]+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.-]+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")


class ArrayType(NamedTuple):
    element: str
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes(self) -> int:
        bits = 8 if self.element == "pred" else int(re.search(r"\d+", self.element)[0])
        return self.size * bits // 8


class Instruction(NamedTuple):
    name: str
    # The arrays that it returns.
    results: list[ArrayType]
    opcode: str
    operands: list[str]
    attributes: str

    def attribute(self, key: str) -> str:
        """The value of `key=...`, without its quotes or braces. It is empty if there is none."""
        found = re.search(rf'\b{key}=(?:"([^"]*)"|\{{([^}}]*)\}}|%?([\w.-]+))', self.attributes)
        return found[found.lastindex] if found else ""

    @property
    def target(self) -> str:
        """The library routine, if this calls one."""
        return self.attribute("custom_call_target")

    @property
    def blocks(self) -> list[str]:
        """A loop's condition and body, a conditional's branches, or what is called."""
        if self.opcode == "while":
            return [self.attribute("condition"), self.attribute("body")]
        if self.opcode == "conditional":
            listed = re.findall(r"%([\w.-]+)", self.attribute("branch_computations"))
            return listed or [self.attribute(f"{side}_computation") for side in ("false", "true")]
        return [self.attribute("to_apply")] if self.opcode == "call" else []


class Module:
    """Computations by name, each with its instructions by name, in the order in which they run."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        section: dict[str, Instruction] = {}
        for line in text.splitlines():
            if found := _INSTRUCTION.match(line):
                section[found[1]] = _instruction(*found.groups(""))
            elif found := _HEADER.match(line):
                section = self.computations[found[2]] = {}
                if found[1]:
                    self.entry = found[2]

    def everything(self) -> Iterator[Instruction]:
        """All instructions, also those inside fused kernels."""
        for computation in self.computations.values():
            yield from computation.values()

    def scheduled(self, name: str | None = None) -> Iterator[tuple[str, Instruction]]:
        """The instructions that the host issues, each with its computation's name."""
        name = name or self.entry
        for instruction in self.computations[name].values():
            yield name, instruction
            for block in instruction.blocks:
                yield from self.scheduled(block)


def _instruction(name: str, results: str, opcode: str, operands: str, rest: str) -> Instruction:
    types = [
        ArrayType(element, tuple(int(length) for length in lengths.split(",") if length))
        for element, lengths in _ARRAY.findall(results)
    ]
    return Instruction(name, types, opcode, re.findall(r"%([\w.-]+)", operands), rest)
