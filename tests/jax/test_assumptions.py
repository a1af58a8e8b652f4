"""What `_jax` takes for granted about JAX's internals. Look here first if a new JAX fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

from sqp_jax._jax import fingerprints, jaxprs
from sqp_jax._jax.compiling import is_tracing


def with_slope(slope, mode):
    """The identity, with a false derivative."""
    if mode == "forward":
        function = jax.custom_jvp(lambda x: x + 0)
        function.defjvp(lambda x, dx: (x[0] + 0, slope * dx[0]))
    else:
        function = jax.custom_vjp(lambda x: x + 0)
        function.defvjp(lambda x: (x + 0, None), lambda _, dy: (slope * dy,))
    return function


def key_of(function):
    return fingerprints.fingerprint(jaxprs.make(function, np.ones(2)).jaxpr, derivatives=True)


def test_a_trace_takes_what_its_function_closed_over_as_arguments():
    weights = jnp.array([2.0, 3.0])
    trace = jaxprs.make(lambda x: weights * x, np.ones(2))
    assert not trace.jaxpr.constvars and len(trace.constants) == 1
    np.testing.assert_array_equal(jaxprs.run(trace.jaxpr, [-weights, jnp.ones(2)])[0], [-2, -3])


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_custom_rules_are_recognised_by_their_names(mode):
    assert key_of(with_slope(2.0, mode)) == key_of(with_slope(2.0, mode))
    assert key_of(with_slope(2.0, mode)) != key_of(with_slope(3.0, mode))


@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize(("name", "value"), [("_CUSTOM_CALLS", ()), ("_BODY", "renamed")])
def test_if_jax_renames_them_different_rules_still_differ(monkeypatch, mode, name, value):
    monkeypatch.setattr(fingerprints, name, value)
    assert key_of(with_slope(2.0, mode)) != key_of(with_slope(3.0, mode))


def test_operations_are_seen_inside_calls_branches_and_loops():
    def nested(x):
        x = jax.lax.cond(x[0] > 0, jax.jit(jax.lax.sin), jax.lax.exp, x)
        return jax.lax.while_loop(lambda v: v[0] < 1, jax.lax.cosh, x)

    assert {"sin", "exp", "cosh"} <= set(jaxprs.primitive_names(nested, np.ones(2)))


def test_a_batching_rule_is_called_only_for_batched_arrays():
    double, seen = core.Primitive("double"), []
    double.def_impl(lambda x: 2 * x)
    jaxprs.define_batching(double, lambda xs, axes: seen.append(axes[0]) or (2 * xs[0], axes[0]))
    found = jax.vmap(lambda x: double.bind(x) + double.bind(jnp.ones(())))(jnp.arange(3.0))
    assert seen == [0] and found.tolist() == [2, 4, 6]


def test_a_caller_under_jit_is_detected_without_any_traced_argument():
    seen = [is_tracing()]
    jax.jit(lambda: seen.append(is_tracing()))()
    assert seen == [False, True]
