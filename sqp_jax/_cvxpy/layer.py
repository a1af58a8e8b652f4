"""A parametrised model as a JAX function."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, working_dtype
from sqp_jax._core.solution import Solution
from sqp_jax._cvxpy.data import DataMap
from sqp_jax._cvxpy.internals import compile_model
from sqp_jax._cvxpy.parameters import read_value
from sqp_jax._cvxpy.presolve import without_copies
from sqp_jax._jax.batching import mesh_of
from sqp_jax._jax.control import is_traced
from sqp_jax._programmes.conic import solve_conic
from sqp_jax._programmes.options import SolveOptions, read_options


def as_function(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable],
    **options: Unpack[SolveOptions],
) -> Callable[..., Solution]:
    """Turn a CVXPY model into a pure JAX function of its parameters.

    CVXPY compiles the model once, here. The function never calls it, so it works under `jit`,
    `vmap` and `grad`, and on any device. Precision follows its arguments.

    Args:
        problem: a model that follows CVXPY's rules for parameters (DPP).
        parameters: all of its parameters, in the order of the function's arguments.
        variables: the variables whose values are wanted.
        **options: as for `solve`.

    Returns:
        A function `layer(*values, **options)`, whose options take the place of those above. It
            returns a `Solution` whose `x` holds one array for each of `variables`. Its `multiplier`
            is that of the conic programme to which CVXPY has reduced the model. `init` takes an
            earlier result of the same function.

    Raises:
        ValueError: if the model is not DPP, or the lists do not fit it.
    """
    if not isinstance(problem, cp.Problem):
        raise ValueError(f"problem must be a cvxpy.Problem, but is {type(problem).__name__}")
    parameters = _read_list("parameters", parameters, cp.Parameter, problem.parameters())
    variables = _read_list("variables", variables, cp.Variable, problem.variables())
    _require_usable(problem, parameters)
    read_options(Checks(), **options)
    try:
        model = without_copies(compile_model(problem, parameters, variables))
    except cp.error.DPPError:
        raise ValueError(
            "the model is not DPP, so its data are not affine in its parameters. Make each product "
            "or function of parameters a parameter of its own, and compute its value in JAX"
        ) from None
    data, places = DataMap.of(model), model.places

    def layer(*values: Any, **own: Any) -> Solution:
        if len(values) != len(parameters):
            names = ", ".join(parameter.name() for parameter in parameters) or "it has none"
            raise ValueError(f"give one value for each parameter ({names}), and not {len(values)}")
        checks = Checks()
        arrays = [read_value(checks, *pair) for pair in zip(parameters, values, strict=True)]
        with mesh_of(arrays):
            return solved(checks, _inputs(parameters, arrays), {**options, **own})

    def solved(checks: Checks, inputs: Any, given: dict[str, Any]) -> Solution:
        c, A, b, cones, P = data.at(inputs)
        if is_traced(inputs):  # a NaN makes the status INVALID_INPUT
            c = c + jnp.where(checks.passed, 0, jnp.nan).astype(c.dtype)
        given["init"] = _canonical(given.get("init"))
        found = solve_conic(c, A, b, cones, P, **given)
        return found._with(_hidden=found.x)._mapped(
            lambda point: point._with(x=tuple(_gathered(point.x, own) for own in places))
        )

    return layer


def _read_list(name: str, given: Any, kind: Any, present: list[Any]) -> list[Any]:
    if not isinstance(given, list | tuple):
        raise ValueError(f"{name} must be a list, but is {type(given).__name__}")
    known, seen = {leaf.id for leaf in present}, set[int]()
    for k, leaf in enumerate(given):
        if not isinstance(leaf, kind):
            found = type(leaf).__name__
            raise ValueError(f"{name}[{k}] must be a cvxpy.{kind.__name__}, but is {found}")
        if leaf.id not in known:
            raise ValueError(f"{name}[{k}], which is {leaf.name()}, is not in the model")
        if leaf.id in seen:
            raise ValueError(f"{name} holds {leaf.name()} twice")
        seen.add(leaf.id)
    return list(given)


def _require_usable(problem: cp.Problem, parameters: list[cp.Parameter]) -> None:
    listed = {parameter.id for parameter in parameters}
    if missing := [own.name() for own in problem.parameters() if own.id not in listed]:
        raise ValueError(
            f"parameters must list all that the model has, but leaves out {', '.join(missing)}"
        )
    if not problem.variables():
        raise ValueError("the model has no variable")
    if not problem.is_dcp():
        raise ValueError("the model is not DCP, and so not DPP: problem.solve() says why")


def _inputs(parameters: list[cp.Parameter], values: list[Any]) -> Any:
    """The inputs of `Model`, without the final 1. Concrete ones stay on the host."""
    xp: Any = jnp if is_traced(values) else np
    dtype, parts = working_dtype(values), []
    for parameter, value in zip(parameters, map(xp.asarray, values), strict=True):
        parts += [value.real, value.imag] if parameter.is_complex() else [value]
    return xp.concatenate([xp.zeros(0, dtype), *(part.astype(dtype).ravel() for part in parts)])


def _canonical(init: Any) -> Solution | None:
    """An earlier result, with the x of the canonical form."""
    if init is None:
        return None
    if not isinstance(init, Solution) or init._hidden is None:
        raise ValueError("init must be an earlier result of the same function")
    return init._with(x=init._hidden)


def _gathered(x: Array, places: np.ndarray) -> Array:
    """A variable's value, from the x of the canonical form."""
    if np.iscomplexobj(places):
        return jax.lax.complex(_gathered(x, places.real), _gathered(x, places.imag))
    sources = np.maximum(np.abs(places) - 1, 0).astype(np.int32)
    return x[sources] if np.all(places > 0) else np.sign(places).astype(x.dtype) * x[sources]
