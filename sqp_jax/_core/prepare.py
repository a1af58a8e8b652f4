"""Turns a user's `Problem` into one that a method can run on, and the answer back again.

Every shape and the precision are fixed, and the arrays that functions close over become data. A
method then sees real blocks, each with its term inside its set, and one array of rows.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, require_linear, working_dtype
from sqp_jax._core.complex_blocks import Pairing, row_shapes, shows_complex
from sqp_jax._core.couplings import Absent, Coupling, LinearFunction, Matrix, Shape, matrix_target
from sqp_jax._core.named import Names
from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._core.sets.base import ConvexSet, Projected
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._core.sets.wrappers import Paired
from sqp_jax._core.stacks import Grouping, members_of
from sqp_jax._core.terms.base import Proximal, WithTerm
from sqp_jax._core.terms.norms import NuclearNorm
from sqp_jax._jax.control import is_per_device, is_traced
from sqp_jax._jax.functions import Staged, stage

Stage = Callable[..., Staged]


class Prepared(NamedTuple):
    problem: Problem
    init: Point | None
    # How the user's constraints and complex arrays are stored, if there are such.
    names: Names | None
    pairing: Pairing | None

    def restored(self, point: Point) -> Point:
        """A point as the user posed it."""
        if self.names is not None:
            point = point._with(multiplier=self.names.split(point.multiplier))
        return point if self.pairing is None else self.pairing.restored(point)


def prepare(problem: Problem, init: Point | None, checks: Checks) -> Prepared:
    """Find every shape, check the data, and trace the user's functions."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, but is {type(problem).__name__}")
    init = None if init is None else _as_start(problem, init)
    blocks = (_with_term(problem, i, init, checks) for i in range(len(problem.blocks)))
    problem = problem._with(blocks=tuple(blocks))
    if not shows_complex(problem, init):
        try:
            return _prepare_real(problem, init, checks)
        except ValueError:  # a function may have given complex numbers for real ones
            if not Pairing.of(problem, init).has_complex:
                raise
    pairing, rows = Pairing.of(problem, init), row_shapes(problem)
    init = init and pairing.start(init, problem, rows)
    return _prepare_real(pairing.problem(problem, rows), init, checks)._replace(pairing=pairing)


def _prepare_real(problem: Problem, init: Point | None, checks: Checks) -> Prepared:
    # Arrays that functions close over come to light only in a trace, and may change the precision.
    guess = working_dtype(problem)
    staged = _stage(problem, guess, None)
    data = jax.tree.leaves((problem, staged.blocks))
    typed = any(np.ndim(v) and jnp.issubdtype(jnp.result_type(v), jnp.floating) for v in data)
    dtype = working_dtype(data if typed else (data, init))
    if dtype != guess or is_per_device():
        staged = _stage(problem, dtype, (data, init, checks.passed))

    _check_data(checks, problem.rhs, staged, dtype)
    names = Names.of(staged.rhs) if isinstance(staged.rhs, dict) else None
    rhs = staged.rhs if names is None else names.joined(staged.rhs)
    couplings = [
        (names.coupling(b.coupling, b.shape) if names and b.coupling else b.coupling)
        or Absent(b.shape, rhs.shape)
        for b in staged.blocks
    ]
    staged = staged._with(rhs=rhs)._recoupled(couplings)
    return Prepared(staged, init and _checked_start(checks, init, staged, names), names, None)


def _check_data(checks: Checks, rhs: Any, staged: Problem, dtype: Any) -> None:
    for name, part in _pieces("rhs", rhs).items():
        checks.finite(name, part)

    def check(checks: Checks, name: str, block: Block) -> Checks:
        block.domain._check(checks, name, block.shape)
        for place, piece in _pieces(f"{name}.coupling", block.coupling).items():
            piece._check(checks, place)
            if isinstance(piece, LinearFunction):
                require_linear(checks, place, piece.function, block.shape, dtype, "rhs")
        return checks

    for group in Grouping.of(staged, keeps_order=False).groups:
        blocks = [staged.blocks[i] for i in group]
        if len(group) > 1 and is_traced([(block.coupling, block.domain) for block in blocks]):
            # No error could name a traced entry, so one compiled check serves all like blocks.
            passed = jax.vmap(lambda b: check(Checks(), "", b).passed)(members_of(blocks))
            checks.refuse("", lambda _, a: ~a, passed=passed)
        else:
            for i, block in zip(group, blocks, strict=True):
                check(checks, f"blocks[{i}]", block)


def _pieces(name: str, value: Any) -> dict[str, Any]:
    """The parts of a coupling or a right-hand side, each under the name that an error gives it."""
    if isinstance(value, dict):
        return {f"{name}[{key!r}]": part for key, part in value.items()}
    return {} if value is None else {name: value}


def _checked_start(checks: Checks, init: Point, problem: Problem, names: Names | None) -> Point:
    for i, (x, block) in enumerate(zip(init.x, problem.blocks, strict=True)):
        checks.array(f"init.x[{i}]" if len(init.x) > 1 else "init.x", x, block.shape)
    if init.multiplier is None:
        return init
    if names is not None:
        return init._with(multiplier=names.read(checks, "init.multiplier", init.multiplier))
    checks.array("init.multiplier", init.multiplier, problem.rhs.shape)
    return init


def _as_start(problem: Problem, init: Point) -> Point:
    count = len(problem.blocks)
    listed = isinstance(init.x, tuple | list) and len(init.x) == count
    # For one block, [1.0] is the block itself unless the block is a scalar.
    if count == 1 and isinstance(init.x, list) and listed and np.ndim(init.x[0]) == 0:
        listed = problem.blocks[0].shape == ()
    if not listed and count > 1:
        raise ValueError(f"init.x must be a tuple with one array for each of {count} blocks")
    x = tuple(as_array("init.x", v, complex_too=True) for v in (init.x if listed else [init.x]))
    read = functools.partial(as_array, "init.multiplier", complex_too=True)
    if isinstance(init.multiplier, dict) and isinstance(problem.rhs, dict):
        return Point(x, {name: read(part) for name, part in init.multiplier.items()})
    return Point(x, None if init.multiplier is None else read(init.multiplier))


def _with_term(problem: Problem, i: int, init: Point | None, checks: Checks) -> Block:
    """The block with its shape, and with its term inside its set."""
    block, name = problem.blocks[i], f"blocks[{i}]"
    domain = block.domain if block.term is None else WithTerm(block.domain, block.term)
    shape = _block_shape(problem, i, domain, init)
    domain._check(Checks(), name, shape)
    if isinstance(block.term, NuclearNorm) and isinstance(block.domain, PSDCone):
        # On the cone that norm is the trace, which is linear. So it belongs to the operator.
        domain._check(checks, name, shape)
        operator = jax.tree_util.Partial(_with_trace, block.operator, block.term)
        return block._with(operator=operator, shape=shape, term=None)
    return block._with(domain=domain, shape=shape, term=None)


def _with_trace(operator: Any, term: NuclearNorm, x: Array) -> Any:
    eye = jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.real.dtype), x.shape)
    force = jnp.asarray(operator(x))
    if force.shape != x.shape:
        return force  # which is then refused
    with jax.numpy_dtype_promotion("standard"):
        return force + term._weights(x) * eye


def _block_shape(problem: Problem, i: int, domain: ConvexSet, init: Point | None) -> Shape:
    block = problem.blocks[i]
    if block.shape is not None:
        return tuple(block.shape)
    named = isinstance(block.coupling, dict)
    for name, piece in (block.coupling if named else {None: block.coupling}).items():
        if isinstance(piece, Matrix):
            (m, n), rows = piece.size, np.shape(problem.rhs[name] if named else problem.rhs)
            return (n, *rows[1:]) if rows[:1] == (m,) else (n,)
    shape = domain._shape() if init is None else np.shape(init.x[i])
    if shape is None:
        raise ValueError(f"blocks[{i}] needs a shape, as no coupling matrix gives it")
    return tuple(shape)


def _stage(problem: Problem, dtype: Any, context: Any) -> Problem:
    """The problem with its functions traced, and with each right-hand side in its full shape."""
    trace = functools.partial(stage, dtype=dtype, context=context)
    named = isinstance(problem.rhs, dict)
    parts = problem.rhs if named else {None: problem.rhs}
    blocks, targets = [], {key: dict[str, tuple[Coupling, Shape]]() for key in parts}
    for i, block in enumerate(problem.blocks):
        name, pieces = f"blocks[{i}]", {}
        for key, piece in ((block.coupling or {}) if named else {None: block.coupling}).items():
            if piece is not None:
                place = f"{name}.coupling" + f"[{key!r}]" * named
                targets[key][place] = _stage_coupling(place, piece, block.shape, trace)
                pieces[key] = targets[key][place][0]
        operator = _stage_map(f"{name}.operator", block.operator, block.shape, trace)
        domain = _stage_set(name, block.domain, block.shape, trace, dtype)
        coupling = pieces if named else pieces.get(None)
        blocks.append(block._with(operator=operator, coupling=coupling, domain=domain))

    rhs = {
        key: _full_rhs("rhs" + f"[{key!r}]" * named, part, targets[key], dtype)
        for key, part in parts.items()
    }
    return problem._with(blocks=tuple(blocks), rhs=rhs if named else rhs[None])


def _stage_set(name: str, domain: ConvexSet, shape: Shape, trace: Stage, dtype: Any) -> ConvexSet:
    trace = functools.partial(trace, dtype=dtype)
    if isinstance(domain, Paired):
        wider = np.result_type(dtype, np.complex64)
        return Paired(_stage_set(name, domain.inner, shape[:-1], trace, wider))
    if isinstance(domain, Projected):
        return Projected(_stage_map(f"{name}.domain.project", domain.projection, shape, trace))
    if isinstance(domain, WithTerm) and isinstance(domain.term, Proximal):
        with_step = functools.partial(trace, numbers=1)
        prox = _stage_map(f"{name}.term.prox", domain.term.function, shape, with_step)
        return domain._with(term=Proximal(function=prox, is_complex=np.dtype(dtype).kind == "c"))
    return domain


def _stage_map(name: str, function: Any, shape: Shape, trace: Stage) -> Any:
    if isinstance(function, Operator):
        return function
    staged = trace(name, function, shape)
    if staged.shape != shape:
        raise ValueError(
            f"{name} must return the block's shape {shape}, but returns {staged.shape}"
        )
    return staged


def _stage_coupling(name: str, coupling: Any, shape: Shape, trace: Stage) -> tuple[Coupling, Shape]:
    if isinstance(coupling, Matrix):
        return coupling, matrix_target(name, coupling, shape)
    if isinstance(coupling, Coupling):
        image = jax.eval_shape(coupling.apply, jax.ShapeDtypeStruct(shape, working_dtype(coupling)))
        return coupling, image.shape
    function = trace(name, coupling, shape)
    return LinearFunction(function, shape, function.shape), function.shape


def _full_rhs(name: str, rhs: Any, targets: dict[str, tuple[Coupling, Shape]], dtype: Any) -> Any:
    """A right-hand side, with a scalar or None spread over its couplings' common shape."""
    if not targets and rhs is not None and np.size(rhs):
        raise ValueError(
            f"{name} is given, but no block has a coupling" + " for it" * ("[" in name)
        )
    rhs = 0.0 if rhs is None else rhs
    rows = np.shape(rhs) or max((target for _, target in targets.values()), key=len, default=(0,))
    for place, (coupling, target) in targets.items():
        flat = isinstance(coupling, Matrix) and target == (math.prod(rows),)
        if target != rows and not flat:
            raise ValueError(f"{place} gives shape {target}, but {name} has shape {rows}")
    xp = jnp if isinstance(rhs, jax.Array) else np
    return xp.broadcast_to(xp.asarray(rhs, dtype), rows)
