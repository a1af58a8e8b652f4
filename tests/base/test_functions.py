"""A compiled solver is reused only for functions that compute the same thing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import sqp_jax as sj
from tests.helpers import compilations

CENTRES = np.array([[1.0, 2.0], [5.0, 7.0]])


def solve(operator, **block):
    problem = sj.Problem(sj.Block(operator, shape=2, **block))
    return sj.solve(problem, method=sj.InexactSQP())


def nested_jit(centre):
    return jax.jit(lambda x: x - centre)


def jit_in_a_loop(centre):
    inner = nested_jit(centre)
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, v: jax.checkpoint(inner)(v), x)


def callback(centre):
    shape = jax.ShapeDtypeStruct((2,), float)
    return lambda x: jax.pure_callback(lambda v: np.asarray(v) - centre, shape, x)


class Model:
    def __call__(self, x):
        return self.compiled(x)


@pytest.mark.parametrize("hide", [nested_jit, jit_in_a_loop, callback])
@pytest.mark.parametrize("wrap", [lambda model: model, Partial], ids=["object", "pytree"])
def test_a_refitted_operator_is_solved_afresh(hide, wrap):
    model = Model()
    operator = wrap(model)
    for centre in CENTRES:
        model.compiled = hide(centre)
        np.testing.assert_allclose(solve(operator).x[0], centre, rtol=1e-5)


def test_a_refitted_coupling_set_and_cost():
    model, bound = Model(), Model()
    bound.project = bound.__call__
    for centre in CENTRES:
        model.compiled = jax.jit(lambda x, c=centre: c * x)
        problem = sj.Problem(sj.Block(lambda x: x, model, shape=2), 1.0)
        found = sj.solve(problem, method=sj.InexactSQP()).x[0]
        np.testing.assert_allclose(found, 1 / centre, rtol=1e-4)
        bound.compiled = jax.jit(lambda x, c=centre: jnp.maximum(x, c))
        np.testing.assert_allclose(solve(lambda x: x, domain=bound).x[0], centre, rtol=1e-5)
        model.compiled = jax.jit(lambda x, c=centre: jnp.sum((x - c) ** 2))
        found = sj.solve_game([model], [2], method=sj.InexactSQP()).x
        np.testing.assert_allclose(found, centre, rtol=1e-5)


def with_jvp(centre):
    function = jax.custom_jvp(lambda x: jnp.sum(x**2))
    function.defjvp(lambda x, t: (function(*x), jnp.sum(2 * (x[0] - centre) * t[0])))
    return function


def with_vjp(centre):
    function = jax.custom_vjp(lambda x: jnp.sum(x**2))
    function.defvjp(lambda x: (function(x), x), lambda x, g: (2 * g * (x - centre),))
    return function


@pytest.mark.parametrize("rule", [with_jvp, with_vjp])
def test_a_refitted_derivative_rule_in_a_cost(rule):
    """Only the rule knows the centre. The value is made flat, so that no reply refutes it."""
    model = Model()
    for centre in CENTRES:
        model.compiled = rule(centre)

        def cost(x):
            return model(x) - jax.lax.stop_gradient(model(x))

        found = sj.solve_game([cost], [2], method=sj.InexactSQP()).x
        np.testing.assert_allclose(found, centre, rtol=1e-5)


def test_a_refitted_derivative_rule_in_a_gradient():
    def first(centre):
        return solve(lambda x: model(x) - centre).x[0][0]

    model = Model()
    for slope in (2.0, 4.0):
        model.compiled = jax.custom_jvp(lambda x: x)
        model.compiled.defjvp(lambda x, t, slope=slope: (x[0], slope * t[0]))
        assert float(jax.grad(first)(1.0)) == pytest.approx(1 / slope, rel=1e-5)


def pull(centre, x):
    return jax.nn.relu(x) - centre


@pytest.mark.parametrize("bind", [Partial, functools.partial])
def test_new_functions_with_the_same_trace_compile_once(bind):
    jax.clear_caches()
    with compilations() as seen:
        solve(bind(pull, CENTRES[0]))
        assert seen
        seen.clear()
        found = solve(bind(pull, CENTRES[1])).x[0]
        assert not seen
    np.testing.assert_allclose(found, CENTRES[1], rtol=1e-5)


def test_solve_batch_reads_its_function_afresh():
    settings = {}

    def find(Q):
        return sj.nearest_matrix(Q, floor=settings["floor"])

    for floor in (1.0, 2.0):
        settings["floor"] = floor
        found = sj.solve_batch(find, np.zeros((2, 1, 1))).x
        np.testing.assert_allclose(found, floor, rtol=1e-5)
    with compilations() as seen:
        sj.solve_batch(find, np.ones((2, 1, 1)))
    assert not seen
