"""`as_function`, against CVXPY's own data, Clarabel, closed forms and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from sqp_jax._cvxpy import layer as adapter
from sqp_jax._cvxpy.data import DataMap
from sqp_jax._cvxpy.internals import compile_model
from sqp_jax._cvxpy.presolve import without_copies
from sqp_jax.cvxpy import Solver, as_function
from tests.helpers import run_python

KINDS = {
    "plain": {},
    "nonneg": {"nonneg": True},
    "symmetric": {"symmetric": True},
    "PSD": {"PSD": True},
    "diag": {"diag": True},
    "sparse": {"sparsity": ([0, 2, 1], [1, 0, 1])},
    "complex": {"complex": True},
    "imag": {"imag": True},
    "hermitian": {"hermitian": True},
}


def member_of(kind, rng):
    real, imaginary = rng.normal(size=(2, 3, 3))
    Z, mask = real + 1j * imaginary, np.array([[0, 1, 0], [0, 1, 0], [1, 0, 0]])
    values = real, abs(real), real + real.T, real @ real.T, real * np.eye(3), real * mask
    return dict(zip(KINDS, (*values, Z, 1j * real, Z + Z.conj().T), strict=True))[kind]


@pytest.mark.filterwarnings("ignore:.*sparse")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_parameter_and_variable_is_mapped(kind, monkeypatch):
    """The variable must equal the parameter, so least squares can stand in for the solver."""

    def by_least_squares(c, A, b, cones, P, init):
        x = np.linalg.lstsq(A.values[: cones["z"]], b[: cones["z"]])[0]
        return sj.Solution(x, *[None] * 5, sj.Point(x, None), *[None] * 5)

    monkeypatch.setattr(adapter, "solve_conic", by_least_squares)
    X, M = cp.Variable((3, 3), **KINDS[kind]), cp.Parameter((3, 3), **KINDS[kind])
    y, v, value = cp.Variable(2), cp.Parameter(2), member_of(kind, np.random.default_rng(0))
    problem = cp.Problem(cp.Minimize(0), [X == 2 * M, y == v])
    found = as_function(problem, [v, M], [X, y])([5, 7], value).x
    np.testing.assert_allclose(found[0], 2 * value, atol=1e-12)
    np.testing.assert_allclose(found[1], [5, 7])


@pytest.mark.parametrize("n", [3, 150], ids=["dense", "sparse"])
def test_the_data_are_those_of_cvxpy_traced_or_not(n):
    rng, x = np.random.default_rng(0), cp.Variable(n)
    a, g, P = cp.Parameter(n), cp.Parameter(nonneg=True), cp.Parameter((3, 3), PSD=True)
    cost = cp.quad_form(x[:3], P) + g * cp.norm1(x) + (a + g) @ x - cp.log(x[0])
    rules = [cp.multiply(a, x) + g * x <= 2 * a[::-1] + 1, cp.diag(x[:3]) >> g]
    problem = cp.Problem(cp.Minimize(cost), rules)
    values = a.value, g.value, P.value = rng.normal(size=n), 0.5, member_of("PSD", rng)
    data = DataMap.of(compile_model(problem, [a, g, P], [x]))
    inputs, expected = np.hstack(list(map(np.ravel, values))), problem.get_problem_data(Solver())[0]
    for c, A, b, _, hessian in (data.at(inputs), jax.jit(data.at)(inputs)):
        assert hasattr(A, "rows") == (n > 3)
        for name, found in zip("cbAP", (c, b, A._table(), hessian._table()), strict=True):
            own = expected[name]
            np.testing.assert_allclose(found, own if name in "cb" else own.toarray(), atol=1e-12)


def test_copies_are_removed_but_not_the_residuals_of_a_regression():
    rng, x, z = np.random.default_rng(0), cp.Variable(4), cp.Variable(2, complex=True)
    y, a, g = cp.Parameter(4), cp.Parameter(4), cp.Parameter(nonneg=True)
    copies = 3 * cp.sum_squares(y - 2 * x[[0, 0, 1, 3]]) + cp.sum_squares(cp.imag(z) / 5 + 2)
    copies += cp.sum_squares(cp.real(z) + y[:2] + 1) + cp.sum_squares(cp.hstack([x[2], y[0]]))
    others = cp.sum_squares(rng.normal(size=(5, 4)) @ x - 1) + g * cp.sum_squares(x - 1)
    others += cp.sum_squares(cp.multiply(a, x) - 1) + cp.sum_squares(x[:2] - x[2:])
    problem = cp.Problem(cp.Minimize(copies + others + a @ x), [cp.sum(x) == g, z[0] == x[1] + 1j])
    whole = compile_model(problem, [y, a, g], [z, x])
    small = without_copies(whole)
    assert whole.cones["z"] - small.cones["z"] == 10

    y.value, a.value, g.value = values = *rng.normal(size=(2, 4)), 0.7
    problem.solve(cp.CLARABEL)
    c, A, b, _, P = DataMap.of(small).at(np.hstack(values))
    system = np.block([[P.values, A.values.T], [A.values, np.zeros((len(b),) * 2)]])
    found = jnp.asarray(np.linalg.solve(system, np.r_[-c, b]))
    for variable, places in zip((z, x), small.places, strict=True):
        np.testing.assert_allclose(adapter._gathered(found, places), variable.value, atol=1e-7)


@pytest.fixture(scope="module")
def model():
    """Parameters enter c, A, b and P. One bound is infinite."""
    x, t = cp.Variable(3, "x"), cp.Variable(name="t")
    A, b = cp.Parameter((2, 3), "A"), cp.Parameter(2, "b")
    P, g = cp.Parameter((3, 3), "P", PSD=True), cp.Parameter(name="g", nonneg=True)
    cost = cp.quad_form(x, P) + g * t - cp.sum(cp.entr(x))
    rules = [A @ x == b, cp.norm(x) <= t, x <= np.array([9, np.inf, 9])]
    return cp.Problem(cp.Minimize(cost), rules), [A, b, P, g], [x, t]


@pytest.fixture(scope="module")
def values():
    rng = np.random.default_rng(0)
    A = rng.uniform(0.5, 2, (2, 3))
    return A, A @ [0.3, 0.5, 0.4], 0.1 * member_of("PSD", rng) + 0.1 * np.eye(3), np.array(0.7)


def by_clarabel(model, values):
    problem, parameters, variables = model
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return np.hstack([variable.value for variable in variables])


def test_values_agree_with_clarabel(model, values):
    layer = as_function(*model)
    found = layer(*values, tol=1e-9)
    assert found.converged and [part.shape for part in found.x] == [(3,), ()]
    np.testing.assert_allclose(np.hstack(found.x), by_clarabel(model, values), atol=1e-5)


@pytest.mark.slow
def test_a_batch_of_gradients_in_which_two_members_fail(model, values, branches):
    layer, rng = as_function(*model, tol=1e-10), np.random.default_rng(1)

    def loss(*values):
        found = layer(*values)
        return found.x[0] @ np.array([1.0, -2, 3]) + found.x[1], found.status

    batch = [np.stack([value] * 3) for value in values]
    batch[1][1], batch[3][2] = -1, -0.5  # no x >= 0 fits this b, and g must not be negative
    both = jax.jit(jax.vmap(jax.value_and_grad(loss, range(4), has_aux=True)))
    (_, statuses), gradients = both(*batch)
    assert statuses.tolist() == [0, sj.Status.INFEASIBLE, sj.Status.INVALID_INPUT]
    np.testing.assert_allclose(gradients[2][0], gradients[2][0].T)
    for k, gradient in enumerate(gradients):
        move = 1e-5 * (member_of("symmetric", rng) if k == 2 else rng.normal(size=values[k].shape))
        moved = [np.stack([value] * 3) for value in values]
        moved[k][:2] += np.stack([move, -move])
        ends = both(*moved)[0][0]
        assert np.vdot(gradient[0], move) == pytest.approx(float(ends[0] - ends[1]) / 2, rel=1e-3)


@pytest.fixture(scope="module")
def softmax():
    p, scores = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(scores @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1])
    return as_function(problem, [scores], [p])


@pytest.mark.slow
def test_the_hessian_of_a_softmax(softmax):
    scores = np.array([0.3, -1, 2])
    found = jax.jit(jax.hessian(lambda s: softmax(s, tol=1e-10).x[0][0]))(scores)
    expected = jax.hessian(lambda s: jax.nn.softmax(s)[0])(scores)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
def test_a_scan_in_float32_with_warm_starts_and_no_callback(softmax):
    scores = np.array([[0.3, -1, 2], [0.3, -1, 2], [1, 0, 0]], np.float32)

    def step(last, scores):
        found = softmax(scores, init=last)
        return found, (found.x[0], found.iterations)

    run = jax.jit(lambda first: jax.lax.scan(step, first, scores)[1])
    found, iterations = run(first := softmax(scores[2]))
    assert found.dtype == jnp.float32 and iterations[1] < iterations[0]
    np.testing.assert_allclose(found, jax.nn.softmax(scores), atol=1e-3)
    assert "callback" not in run.lower(first).as_text()


@pytest.mark.slow
def test_a_member_that_is_masked_out_leaves_a_shared_gradient_alone():
    x, target, least = cp.Variable(2), cp.Parameter(2), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.norm(x) <= 1, x[0] >= least])
    layer = jax.vmap(as_function(problem, [target, least], [x], tol=1e-9), (None, 0))

    @jax.jit
    @jax.grad
    def gradient(target, counts):
        return jnp.where(counts, layer(target, np.array([0, 2, -1.0])).x[0][:, 0], 0).sum()

    target, masks = np.array([3.0, 4]), np.eye(3, dtype=bool)
    np.testing.assert_allclose(gradient(target, masks[0]), [0.128, -0.096], atol=1e-6)
    assert np.isnan([gradient(target, mask) for mask in masks[1:]]).all()


SHARDED = """
import cvxpy as cp, jax, numpy as np
from sqp_jax.cvxpy import as_function
jax.config.update("jax_num_cpu_devices", 2)
x, y, least = cp.Variable(2), cp.Parameter(2), cp.Parameter(nonneg=True)
problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.norm(x) <= 1, x[0] >= least])
split = jax.NamedSharding(jax.make_mesh((2,), ("members",)), jax.P("members"))
values = jax.device_put((np.tile([3.0, 4], (4, 1)), np.array([0, 0.8, 2, -1])), split)
found = jax.jit(jax.vmap(as_function(problem, [y, least], [x])))(*values)
assert found.status.tolist() == [0, 0, 2, 4] and not found.x[0].is_fully_replicated
np.testing.assert_allclose(np.asarray(found.x[0])[:2], [[0.6, 0.8], [0.8, 0.6]], atol=1e-3)
"""


@pytest.mark.slow
def test_a_batch_that_is_split_over_devices():
    run_python("-c", SHARDED)


def test_lists_that_do_not_fit_the_model(model):
    problem, parameters, variables = model
    x, g = variables[0], parameters[-1]
    for given, message in [
        ((problem, parameters[1:-1], variables), "leaves out (A, g|g, A)"),
        ((problem, [*parameters, g], variables), "holds g twice"),
        ((problem, [*parameters, x], variables), r"parameters\[4\] must be a cvxpy.Parameter"),
        ((problem, parameters, [cp.Variable(name="z")]), "which is z, is not in the model"),
        ((problem, parameters, x), "variables must be a list"),
        ((cp.Problem(cp.Minimize(g * g * cp.norm(x))), [g], [x]), "not DPP"),
        ((cp.Problem(cp.Maximize(cp.norm(x))), [], [x]), "not DCP"),
    ]:
        with pytest.raises(ValueError, match=message):
            as_function(*given)


@pytest.mark.parametrize(
    ("k", "value", "message"),
    [
        (0, np.ones((3, 2)), r"A must have shape \(2, 3\), but has shape \(3, 2\)"),
        (1, np.ones((5, 2)), r"b must have shape \(2,\)"),
        (1, [1, np.nan], r"b\[1\] = nan"),
        (1, [1, 1j], "b must hold real numbers"),
        (2, np.tri(3), "P must be symmetric"),
        (2, np.ones((3, 3)) - 0.1 * np.eye(3), "P must be positive semidefinite"),
        (3, -1.0, "g is declared nonneg"),
    ],
)
def test_a_bad_value_is_named(model, values, k, value, message):
    with pytest.raises(ValueError, match=message):
        as_function(*model)(*values[:k], value, *values[k + 1 :])


def test_a_missing_value_is_named(model, values):
    with pytest.raises(ValueError, match=r"each parameter \(A, b, P, g\), and not 3"):
        as_function(*model)(*values[:3])
