"""Complex blocks and rows, posed as real ones.

Each complex array gains a last axis, for its real and imaginary parts. The inner product is then
Re <z, w>, so the adjoint of a complex matrix is its conjugate transpose.
"""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sqp_jax._core.checks import require_shape, working_dtype
from sqp_jax._core.couplings import Coupling, Matrix, Shape, matrix_target
from sqp_jax._core.operators import Zero
from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._core.sets.wrappers import Paired, from_pairs, to_pairs
from sqp_jax._jax import jaxprs
from sqp_jax._jax.trees import Node, static


def _by_name(value: Any) -> dict[Any, Any]:
    """A coupling, a right-hand side or a multiplier as a dict. With no names, the key is None."""
    return dict(value) if isinstance(value, Mapping) else {} if value is None else {None: value}


def _as_given(parts: dict[Any, Any]) -> Any:
    return parts.get(None, parts or None)


def _has_complex(tree: Any) -> bool:
    return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(tree))


def shows_complex(problem: Problem, init: Point | None) -> bool:
    """Whether something is complex, as far as can be seen without tracing a function."""
    pieces = [piece for block in problem.blocks for piece in _by_name(block.coupling).values()]
    centres = [getattr(block.domain, "centre", None) for block in problem.blocks]
    data = problem.rhs, init, centres, [piece for piece in pieces if isinstance(piece, Matrix)]
    return any(block.dtype is complex for block in problem.blocks) or _has_complex(data)


def _traced(function: Any, shape: Shape, dtype: Any) -> jaxprs.Trace:
    with jax.numpy_dtype_promotion("standard"):  # the argument may be of the wrong kind
        return jaxprs.make(function, jax.ShapeDtypeStruct(shape, dtype))


class Pairing(Node):
    """Which blocks are complex, and the names of the rows that are."""

    blocks: tuple[bool, ...] = static()
    rows: frozenset[Any] = static()

    @classmethod
    def of(cls, problem: Problem, init: Point | None) -> Self:
        """A block that may be complex is so if its data, or any of its rows, are."""
        real = working_dtype(problem)

        def gives_complex(function: Any, block: Block, is_complex: bool) -> bool:
            if isinstance(function, Coupling):
                return is_complex or _has_complex(function)
            dtype = np.result_type(real, np.complex64) if is_complex else real
            return _has_complex(_traced(function, block.shape, dtype).result)

        def is_so(i: int, block: Block, rows: set[Any]) -> bool:
            if block.dtype is not None or block.domain._is_real:
                return block.dtype is complex
            data = getattr(block.domain, "centre", None), init and init.x[i]
            in_rows = not rows.isdisjoint(_by_name(block.coupling))
            return in_rows or _has_complex(data) or gives_complex(block.operator, block, False)

        rows = {name for name, part in _by_name(problem.rhs).items() if _has_complex(part)}
        while True:
            blocks = [is_so(i, block, rows) for i, block in enumerate(problem.blocks)]
            reached = {
                name
                for block, is_complex in zip(problem.blocks, blocks, strict=True)
                for name, piece in _by_name(block.coupling).items()
                if gives_complex(piece, block, is_complex)
            }
            if reached <= rows:
                return cls(tuple(blocks), frozenset(rows))
            rows |= reached

    @property
    def has_complex(self) -> bool:
        return any(self.blocks) or bool(self.rows)

    def problem(self, problem: Problem, rows: dict[Any, Shape]) -> Problem:
        """The real problem. `rows` holds the shape of each constraint."""
        blocks = []
        for i, (block, is_complex) in enumerate(zip(problem.blocks, self.blocks, strict=True)):
            coupling = {
                name: _coupling(piece, block, is_complex, name in self.rows, rows[name])
                for name, piece in _by_name(block.coupling).items()
            }
            block = block._with(coupling=_as_given(coupling))
            if is_complex:
                operator = _Operator(block.operator, f"blocks[{i}].operator")
                block = block._with(
                    operator=block.operator if isinstance(block.operator, Zero) else operator,
                    domain=Paired(block.domain),
                    shape=(*block.shape, 2),
                )
            blocks.append(block)
        return problem._with(blocks=tuple(blocks), rhs=self._paired(problem.rhs, rows))

    def _paired(self, values: Any, rows: dict[Any, Shape]) -> Any:
        parts = _by_name(values)
        for name in self.rows.intersection(parts):
            parts[name] = _to_pairs(parts[name], rows[name])
        return _as_given(parts)

    def start(self, init: Point, problem: Problem, rows: dict[Any, Shape]) -> Point:
        x = list(init.x)
        for i, block in enumerate(problem.blocks):
            require_shape(f"init.x[{i}]", x[i], block.shape, scalar=False)
            x[i] = _to_pairs(x[i], block.shape) if self.blocks[i] else x[i]
        for name in self.rows.intersection(parts := _by_name(init.multiplier)):
            require_shape("init.multiplier", parts[name], rows[name], scalar=False)
        return Point(tuple(x), self._paired(init.multiplier, rows))

    def restored(self, point: Point) -> Point:
        x = tuple(
            from_pairs(v) if is_so else v for v, is_so in zip(point.x, self.blocks, strict=True)
        )
        parts = _by_name(point.multiplier).items()
        return Point(x, _as_given({k: from_pairs(v) if k in self.rows else v for k, v in parts}))


def row_shapes(problem: Problem) -> dict[Any, Shape]:
    """The shape of each constraint: that of its right-hand side, or else of a coupling's result."""
    shapes = {name: np.shape(part) for name, part in _by_name(problem.rhs).items()}
    for i, block in enumerate(problem.blocks):
        for name, piece in _by_name(block.coupling).items():
            if not shapes.get(name):
                shapes[name] = (
                    matrix_target(f"blocks[{i}].coupling", piece, block.shape)
                    if isinstance(piece, Matrix)
                    else jnp.shape(_traced(piece, block.shape, working_dtype(problem)).result)
                )
    return shapes


def _to_pairs(z: Any, shape: Shape) -> Any:
    """`to_pairs` for data. A Python number stays weakly typed, so that it sets no precision."""
    if isinstance(z, np.ndarray | np.generic):
        return np.stack([np.broadcast_to(part, shape) for part in (z.real, z.imag)], -1)
    return jnp.where(
        np.arange(2).reshape(*(1,) * len(shape), 2) == 0,
        *(jnp.broadcast_to(part, shape)[..., None] for part in (z.real, z.imag)),
    )


class _Operator(Node):
    function: Any
    name: str = static()

    def __call__(self, x: Array) -> Any:
        found = self.function(from_pairs(x))
        if not isinstance(found, jax.Array | np.ndarray) or found.shape != x.shape[:-1]:
            shown = getattr(found, "shape", type(found).__name__)
            raise ValueError(
                f"{self.name} must return the block's shape {x.shape[:-1]}, but returns {shown}"
            )
        return to_pairs(jnp.asarray(found))


class _Coupling(Node):
    function: Any
    from_complex: bool = static()
    to_complex: bool = static()
    rows: Shape = static()

    def __call__(self, x: Array) -> Array:
        z = from_pairs(x) if self.from_complex else x
        if isinstance(self.function, Matrix):
            z = z.astype(np.result_type(z.dtype, np.complex64))
            found = self.function.astype(z.dtype).apply(z)
            found = found.reshape(self.rows) if found.size == np.prod(self.rows) else found
        else:
            found = jnp.asarray(self.function(z))
        if found.shape != self.rows:
            raise ValueError(f"a coupling gives shape {found.shape}, but rhs has shape {self.rows}")
        return to_pairs(found) if self.to_complex else found


def _on_both_parts(function: Any, x: Array) -> Array:
    return jax.vmap(function, -1, -1)(x)


def _coupling(piece: Any, block: Block, from_complex: bool, to_complex: bool, rows: Shape) -> Any:
    if not (from_complex or to_complex):
        return piece
    if isinstance(piece, Matrix):
        matrix_target("a coupling", piece, block.shape)
    elif from_complex and to_complex and block.shape == rows:
        # A real multiple of the block stays recognisable as one, which gives exact units.
        real = working_dtype(piece)
        whole = _traced(piece, block.shape, np.result_type(real, np.complex64)).jaxpr
        is_real = not _has_complex(_traced(piece, block.shape, real).result)
        if is_real and jaxprs.entrywise_factors(whole) is not None:
            return Partial(_on_both_parts, piece)
    return _Coupling(piece, from_complex, to_complex, rows)
