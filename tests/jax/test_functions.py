"""A compiled solver is reused only for functions that compute the same thing."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import sqp_jax as sj
from sqp_jax._jax import functions as caching
from tests.helpers import compilations, run_python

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


@pytest.mark.slow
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
@pytest.mark.slow
def test_a_refitted_derivative_rule_in_a_cost(rule):
    """Only the rule knows the centre. The value is made flat, so that no reply refutes it."""
    model = Model()
    for centre in CENTRES:
        model.compiled = rule(centre)

        def cost(x):
            return model(x) - jax.lax.stop_gradient(model(x))

        found = sj.solve_game([cost], [2], method=sj.InexactSQP()).x
        np.testing.assert_allclose(found, centre, rtol=1e-5)


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_a_sweep_over_python_numbers_compiles_once():
    """The numbers are a factor, an exponent, and a whole number that a nested `jit` is given."""

    def output(cost, power, least):
        def total(x):
            return x[0] ** power / power - jnp.where(x[0] > least, cost, cost) * x[0]

        return sj.solve_game([total], [1], lower=0.1, method=sj.InexactSQP()).x[0]

    output(2.0, 2.5, 0)
    with compilations() as seen:
        found = [output(cost, power, int(cost)) for cost, power in ((4.0, 3.0), (1.0, 2.0))]
    assert not seen
    np.testing.assert_allclose(found, [2, 1], rtol=1e-4)


def test_a_python_exponent_on_a_negative_base_leaves_the_gradient_finite():
    def root(c):
        return solve(lambda x: x**3.0 + x - c, domain=sj.Free()).x[0][0]

    assert float(jax.grad(root)(-2.0)) == pytest.approx(1 / 4, rel=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_programmes_of_old_functions_are_dropped():
    """A number inside a nested `jit` cannot become data, so each of these compiles."""

    def executables():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    counts = []
    for k in range(caching._MAX_KEPT + 3):
        np.testing.assert_allclose(solve(nested_jit(k + 1.0)).x[0], k + 1, rtol=1e-5)
        counts.append(executables())
    assert counts[0] < counts[-4] and counts[-1] <= counts[-3]


def test_gradients_of_an_operator_that_closes_over_other_kinds_of_array():
    """The operator is a circulant matrix, applied as a filter."""
    column = np.array([3.0, 1.0, 0.0, -1.0])
    spectrum, order, key = np.fft.fft(column), np.arange(4), jax.random.key(0)
    inverse = np.linalg.inv(np.stack([np.roll(column, k) for k in range(4)], axis=1))

    def first(b, spectrum):
        def operator(x):
            filtered = jnp.fft.ifft(spectrum * jnp.fft.fft(x.astype(complex))).real
            return filtered[order] - b + 0 * jax.random.uniform(key)

        problem = sj.Problem(sj.Block(operator, domain=sj.Free(), shape=4))
        return sj.solve(problem, method=sj.InexactSQP()).x[0][0]

    b = np.arange(4.0)
    in_b, in_spectrum = jax.grad(first, (0, 1))(b, spectrum)
    np.testing.assert_allclose(in_b, inverse[0], atol=1e-6)
    # Scaling the filter by 1 + t scales x by 1 - t.
    assert np.sum(in_spectrum * spectrum).real == pytest.approx(-inverse[0] @ b, rel=1e-4)


@pytest.mark.slow
def test_a_first_use_inside_jit_leaves_the_users_cache_alone():
    script = """import jax, numpy as np, sqp_jax as sj
traces = []
other = jax.jit(lambda x: traces.append("other") or x)
nearest = jax.jit(lambda x: traces.append("nearest") or sj.nearest_correlation(x).x)
for _ in range(2):
    other(1.0), nearest(np.eye(2))
print(*traces)"""
    assert run_python("-c", script).split() == ["other", "nearest"]
