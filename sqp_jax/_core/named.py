"""Constraints that have names. A method sees them end to end, as one vector of rows."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks
from sqp_jax._core.composed import Added, Placed, Summed
from sqp_jax._core.couplings import Coupling, Shape
from sqp_jax._jax import stacking
from sqp_jax._jax.trees import Node, static


class Names(Node):
    """The name and the shape of each constraint, in the order of the rows."""

    shapes: tuple[tuple[str, Shape], ...] = static()

    @classmethod
    def of(cls, rhs: Mapping[str, Any]) -> Self:
        # JAX sorts a dict that passes through `jit`, and the order must not depend on that.
        return cls(tuple((name, np.shape(rhs[name])) for name in sorted(rhs)))

    @property
    def _edges(self) -> list[int]:
        return [0, *itertools.accumulate(math.prod(shape) for _, shape in self.shapes)]

    def joined(self, parts: Mapping[str, Any]) -> Any:
        arrays = [parts[name] for name, _ in self.shapes]
        if not any(isinstance(array, jax.Array) for array in arrays):
            return np.concatenate([np.ravel(array) for array in arrays])
        with jax.numpy_dtype_promotion("standard"):
            return jnp.concatenate([jnp.ravel(array) for array in arrays])

    def split(self, rows: Array) -> dict[str, Array]:
        runs = zip(self.shapes, jnp.split(rows, self._edges[1:-1]), strict=True)
        return {name: run.reshape(shape) for (name, shape), run in runs}

    def coupling(self, pieces: Mapping[str, Coupling], source: Shape) -> Coupling | None:
        """One map into all the rows. Pieces that differ only in their data are compiled once."""
        edges, alike = self._edges, dict[Any, list[Coupling]]()
        for (name, shape), start in zip(self.shapes, edges, strict=False):
            if name in pieces:
                piece = Placed(pieces[name], np.int32(start), source, shape, edges[-1])
                alike.setdefault(stacking.kind(piece), []).append(piece)
        parts: list[Coupling] = []
        for group in alike.values():
            if len(group) >= stacking.MIN_MEMBERS:
                indices = np.arange(len(group), dtype=np.int32)
                group = [Summed(stacking.stack(group), indices, source, (edges[-1],), shared=True)]
            parts += group
        return Added(tuple(parts)) if parts else None

    def read(self, checks: Checks, what: str, parts: Any) -> Any:
        """The rows of a dict that the user gave, in which a missing name means zeros."""
        shapes = dict(self.shapes)
        if not isinstance(parts, Mapping):
            raise ValueError(f"{what} must be a dict, as rhs is")
        require_names(what, parts, shapes)
        zeros = {name: np.zeros(shape, np.float32) for name, shape in self.shapes}
        given = {k: checks.array(f"{what}[{k!r}]", v, shapes[k]) for k, v in parts.items()}
        return self.joined(zeros | given)


def require_names(what: str, parts: Mapping[str, Any], rhs: Mapping[str, Any]) -> None:
    for name in parts:
        if name not in rhs:
            known = ", ".join(map(repr, itertools.islice(rhs, 10))) + ", ..." * (len(rhs) > 10)
            raise ValueError(f"{what} has the name {name!r}, which is not in rhs: that has {known}")
