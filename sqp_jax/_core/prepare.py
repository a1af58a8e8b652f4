"""Turns a user's `Problem` into one that a method can run on.

Every shape and the precision are fixed, and the arrays that functions close over become data.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqp_jax._core.checks import Checks, as_array, require_linear, working_dtype
from sqp_jax._core.couplings import Absent, Coupling, LinearFunction, Matrix, Shape
from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.sets.base import Projected
from sqp_jax._jax.control import is_per_device
from sqp_jax._jax.functions import Staged, stage

Stage = Callable[[str, Any, Shape], Staged]


def prepare(problem: Problem, init: Point | None, checks: Checks) -> tuple[Problem, Point | None]:
    """Find every shape, check the data, and trace the user's functions."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, but is {type(problem).__name__}")
    init = None if init is None else _as_start(problem, init)
    shapes = [_block_shape(problem, i, init) for i in range(len(problem.blocks))]
    # Arrays that functions close over come to light only in a trace, and may change the precision.
    guess = working_dtype(problem)
    staged = _stage(problem, shapes, guess, None)
    data = jax.tree.leaves((problem, staged.blocks))
    typed = any(np.ndim(v) and jnp.issubdtype(jnp.result_type(v), jnp.floating) for v in data)
    dtype = working_dtype(data if typed else (data, init))
    if dtype != guess or is_per_device():
        staged = _stage(problem, shapes, dtype, (data, init, checks.passed))

    if problem.rhs is not None:
        checks.finite("rhs", problem.rhs)
    for i, block in enumerate(staged.blocks):
        block.domain._check(checks, f"blocks[{i}]", block.shape)
        block.coupling._check(checks, f"blocks[{i}].coupling")
        if isinstance(block.coupling, LinearFunction):
            name, function = f"blocks[{i}].coupling", block.coupling.function
            require_linear(checks, name, function, block.shape, dtype, "rhs")
    if init is not None:
        _check_start(checks, init, shapes, staged.rhs.shape)
    return staged, init


def _check_start(checks: Checks, init: Point, shapes: list[Shape], rows: Shape) -> None:
    for i, (x, shape) in enumerate(zip(init.x, shapes, strict=True)):
        checks.array(f"init.x[{i}]" if len(shapes) > 1 else "init.x", x, shape)
    if init.multiplier is not None:
        checks.array("init.multiplier", init.multiplier, rows)


def _as_start(problem: Problem, init: Point) -> Point:
    count = len(problem.blocks)
    listed = isinstance(init.x, tuple | list) and len(init.x) == count
    # For one block, [1.0] is the block itself unless the block is a scalar.
    if count == 1 and isinstance(init.x, list) and listed and np.ndim(init.x[0]) == 0:
        listed = problem.blocks[0].shape == ()
    if not listed and count > 1:
        raise ValueError(f"init.x must be a tuple with one array for each of {count} blocks")
    x = tuple(as_array("init.x", part) for part in (init.x if listed else [init.x]))
    return Point(
        x, None if init.multiplier is None else as_array("init.multiplier", init.multiplier)
    )


def _block_shape(problem: Problem, i: int, init: Point | None) -> Shape:
    block = problem.blocks[i]
    if block.shape is not None:
        return tuple(block.shape)
    if isinstance(block.coupling, Matrix):
        (m, n), rows = block.coupling.size, np.shape(problem.rhs)
        return (n, *rows[1:]) if rows[:1] == (m,) else (n,)
    shape = block.domain._shape() if init is None else np.shape(init.x[i])
    if shape is None:
        raise ValueError(f"blocks[{i}] needs a shape, as no coupling matrix gives it")
    return tuple(shape)


def _stage(problem: Problem, shapes: list[Shape], dtype: Any, context: Any) -> Problem:
    blocks, targets = [], []
    trace = functools.partial(stage, dtype=dtype, context=context)
    for i, (block, shape) in enumerate(zip(problem.blocks, shapes, strict=True)):
        name, domain = f"blocks[{i}]", block.domain
        domain._check(Checks(), name, shape)
        coupling, target = _stage_coupling(f"{name}.coupling", block.coupling, shape, trace)
        operator = _stage_map(f"{name}.operator", block.operator, shape, trace)
        if isinstance(domain, Projected):
            domain = Projected(
                _stage_map(f"{name}.domain.project", domain.projection, shape, trace)
            )
        blocks.append(block._with(operator=operator, coupling=coupling, domain=domain, shape=shape))
        targets.append(target)

    rhs = _full_rhs(problem, targets, dtype)
    absent = [Absent(shape, rhs.shape) for shape in shapes]
    couplings = [block.coupling or none for block, none in zip(blocks, absent, strict=True)]
    return problem._with(blocks=tuple(blocks), rhs=rhs)._recoupled(couplings)


def _stage_map(name: str, function: Any, shape: Shape, trace: Stage) -> Any:
    if isinstance(function, Operator):
        return function
    staged = trace(name, function, shape)
    if staged.shape != shape:
        raise ValueError(
            f"{name} must return the block's shape {shape}, but returns {staged.shape}"
        )
    return staged


def _stage_coupling(
    name: str, coupling: Any, shape: Shape, trace: Stage
) -> tuple[Coupling | None, Shape | None]:
    if coupling is None:
        return None, None
    if isinstance(coupling, Matrix):
        m, n = coupling.size
        if n != math.prod(shape) and (n,) != shape[:1]:
            raise ValueError(f"{name} has {n} columns, but the block has shape {shape}")
        return coupling, (m,) if n == math.prod(shape) else (m, *shape[1:])
    if isinstance(coupling, Coupling):
        image = jax.eval_shape(coupling.apply, jax.ShapeDtypeStruct(shape, working_dtype(coupling)))
        return coupling, image.shape
    function = trace(name, coupling, shape)
    return LinearFunction(function, shape, function.shape), function.shape


def _full_rhs(problem: Problem, targets: list[Shape | None], dtype: Any) -> Any:
    """The right-hand side, with a scalar or None spread over the couplings' common shape."""
    known = [target for target in targets if target is not None]
    rhs = 0.0 if problem.rhs is None else problem.rhs
    if not known and problem.rhs is not None and np.size(rhs):
        raise ValueError("rhs is given, but no block has a coupling")
    rows = np.shape(rhs) or (max(known, key=len) if known else (0,))
    for i, (block, target) in enumerate(zip(problem.blocks, targets, strict=True)):
        flat = isinstance(block.coupling, Matrix) and target == (math.prod(rows),)
        if target is not None and target != rows and not flat:
            raise ValueError(f"blocks[{i}].coupling gives shape {target}, but rhs has shape {rows}")
    xp = jnp if isinstance(rhs, jax.Array) else np
    return xp.broadcast_to(xp.asarray(rhs, dtype), rows)
