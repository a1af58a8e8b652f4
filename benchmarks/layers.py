"""Value and gradient of a batch of CVXPY models, beside cvxpylayers and its two back ends for CPUs.

The errors are relative distances from a far tighter solve, which is checked against SCS and
by a finite difference. We take the loosest `tol` at which x is as accurate as the faster peer's.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.output import Target
from benchmarks.timing import clock, in_turns
from sqp_jax.cvxpy import as_function

_TOLERANCES, _TIGHT = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9), 1e-11


class Layer(NamedTuple):
    problem: cp.Problem
    parameters: list[cp.Parameter]
    variable: cp.Variable
    values: list[np.ndarray]


def polytope(rng: np.random.Generator, count: int, n: int = 20, m: int = 30) -> Layer:
    """The point of a polytope that is nearest to a target. Its faces are parameters too."""
    x, target, G, h = cp.Variable(n), cp.Parameter(n), cp.Parameter((m, n)), cp.Parameter(m)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - target @ x), [G @ x <= h])
    values = rng.normal(size=(count, n)), rng.normal(size=(count, m, n)), 1 + rng.random((count, m))
    return Layer(problem, [target, G, h], x, list(values))


def portfolio(rng: np.random.Generator, count: int, n: int = 20) -> Layer:
    """The best worst-case return over an ellipsoid, whose centre and shape are parameters."""
    w, returns, root = cp.Variable(n), cp.Parameter(n), cp.Parameter((n, n))
    problem = cp.Problem(cp.Maximize(returns @ w - cp.norm(root @ w)), [cp.sum(w) == 1, w >= 0])
    roots = 0.1 * (np.eye(n) + 0.1 * rng.normal(size=(count, n, n)))
    return Layer(problem, [returns, root], w, [rng.uniform(0.02, 0.12, (count, n)), roots])


def correlation(rng: np.random.Generator, count: int, n: int = 6) -> Layer:
    """The nearest correlation matrix."""
    X, C = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [X >> 0, cp.diag(X) == 1])
    return Layer(problem, [C], X, [rng.uniform(-1.5, 1.5, (count, n, n))])


def _with_gradient(solve: Callable, weights: np.ndarray) -> Callable:
    """The answers, and the gradient of a weighted sum of them in all the parameters."""

    def loss(values: list) -> tuple:
        x = solve(*values)
        return jnp.sum(weights * x), x

    return jax.grad(loss, has_aux=True)


def _distance(found, truth) -> float:
    found, truth = (np.hstack([np.ravel(v) for v in jax.tree.leaves(t)]) for t in (found, truth))
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def _check(layer: Layer, ours: Callable, weights: np.ndarray) -> None:
    gradient, x = ours(layer.values, _TIGHT)
    for parameter, values in zip(layer.parameters, layer.values, strict=True):
        parameter.value = values[0]
    layer.problem.solve(cp.SCS, eps=1e-11)
    assert _distance(layer.variable.value, x[0]) < 1e-5
    move = 1e-7 * np.random.default_rng(0).normal(size=layer.values[0].shape)
    ends = [ours([layer.values[0] + t * move, *layer.values[1:]], _TIGHT)[1] for t in (1, -1)]
    assert _distance(np.sum(weights * (ends[0] - ends[1])) / 2, np.vdot(gradient[0], move)) < 1e-2


def _row(name: str, layer: Layer) -> dict:
    from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
    from cvxpylayers.jax import CvxpyLayer

    model, values = (layer.problem, layer.parameters, [layer.variable]), layer.values
    weights = np.random.default_rng(0).normal(size=(len(values[0]), *layer.variable.shape))
    function = as_function(*model)

    @jax.jit
    def ours(values: list, tol: float) -> tuple:
        return _with_gradient(jax.vmap(lambda *v: function(*v, tol=tol).x[0]), weights)(values)

    def by(solver: str) -> Callable:
        # CVXPY 1.9.4 gives Moreau some cones apart from A, and cvxpylayers 1.2.0 then loses them.
        with mock.patch.object(MOREAU, "DIR_CONE_KINDS", frozenset(), create=True):
            fresh = cp.Problem(layer.problem.objective, layer.problem.constraints)
            peer = CvxpyLayer(fresh, *model[1:], solver=solver)
        return _with_gradient(lambda *v: peer(*v)[0], weights)

    _check(layer, ours, weights)
    values, truth = list(map(jnp.asarray, values)), ours(values, _TIGHT)
    peers = {"diffcp": by("DIFFCP")}
    if layer.variable.ndim == 1:  # cvxpylayers gives Moreau no semidefinite cone
        peers["Moreau"] = jax.jit(by("MOREAU"))
    first = {label: clock(functools.partial(peer, values), 1) for label, peer in peers.items()}
    its = min(first.values(), key=lambda timing: timing.seconds).result
    for tol in _TOLERANCES:
        if _distance((found := ours(values, tol))[1], truth[1]) <= _distance(its[1], truth[1]):
            break
    calls = {label: functools.partial(peer, values) for label, peer in peers.items()}
    seconds = in_turns(calls | {"ours": lambda: ours(values, tol)}, 5)
    row = {"problem": name, "tol": tol, "ms": 1e3 * seconds["ours"]}
    row |= {"error": _distance(found[1], truth[1]), "of gradient": _distance(found[0], truth[0])}
    for label, least in ("Moreau", 1), ("diffcp", 2):
        if label not in peers:
            row |= {f"{label}'s time over ours": "not run", f"{label}'s errors": ""}
            continue
        gradient, x = first[label].result
        row[f"{label}'s time over ours"] = Target(seconds[label] / seconds["ours"], least, True)
        errors = _distance(x, truth[1]), _distance(gradient, truth[0])
        row[f"{label}'s errors"] = ", ".join(f"{error:.0e}" for error in errors)
    return row


def run(quick: bool) -> list[dict]:
    builders = {"QP": polytope, "second-order": portfolio, "semidefinite": correlation}
    count = 32 if quick else 256
    return [_row(name, build(np.random.default_rng(0), count)) for name, build in builders.items()]
