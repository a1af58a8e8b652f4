"""`jit`, `vmap`, export for accelerators, and `solve_batch`."""

import gc
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.reference import relative_error
from tests.helpers import answer, compilations, instances, nearest


def test_bad_members_get_a_status_and_leave_the_others_alone(branches):
    n = 10

    def find(Q, M, lower, upper, floor, weights, tol):
        return sj.nearest_matrix(
            Q, lower=lower, upper=upper, floor=floor, ceiling=M, weights=weights, tol=tol
        )

    chex.clear_trace_counter()
    solve = jax.jit(jax.vmap(chex.assert_max_traces(find, 1)))
    batch = [*instances(8, n), np.zeros(8), np.ones((8, n)), np.full(8, 1e-6)]
    clean = solve(*batch)
    for k in (0, 7):
        assert relative_error(clean.x[k], answer(*(part[k] for part in batch[:4]))) < 5e-6
    Q, M, lower, _, _, weights, tol = batch
    Q[1, 0, 0], Q[2, 0, 1], lower[3, 1, 1], weights[4, 0], tol[5], M[6] = (
        np.nan,
        9,
        2,
        -1,
        -1,
        0.9 * np.eye(n),
    )
    mixed = solve(*batch)
    assert mixed.status.tolist() == [0, *[sj.Status.INVALID_INPUT] * 5, sj.Status.INFEASIBLE, 0]
    assert not mixed.iterations[1:6].any() and np.isnan(mixed.x[1:6]).all()
    np.testing.assert_array_equal(mixed.x[::7], clean.x[::7])
    assert "5 INVALID_INPUT" in repr(mixed)


@pytest.mark.slow
def test_traced_masks_and_nested_vmap():
    def find(C, fixed, least):
        return sj.nearest_correlation(C, fixed=fixed, min_eigenvalue=least)

    C = 0.7 * instances(2, 8)[0]
    fixed = np.broadcast_to(np.abs(np.subtract.outer(np.arange(8), np.arange(8))) == 7, C.shape)
    solution = jax.jit(jax.vmap(jax.vmap(find, (None, None, 0)), (0, 0, None)))(
        C, fixed, jnp.array([0, 0.1, 2])
    )
    assert solution.status.tolist() == [[0, 0, sj.Status.INVALID_INPUT]] * 2
    np.testing.assert_array_equal(solution.x[:, 1, 0, 7], C[:, 0, 7])
    np.testing.assert_allclose(np.linalg.eigvalsh(solution.x[:, 1])[:, 0], 0.1, atol=1e-5)


def test_a_nan_that_an_operator_closes_over_is_invalid_input():
    def find(centre):
        return sj.solve(sj.Problem(sj.Block(lambda x: x - centre, shape=2)), method=sj.InexactSQP())

    solution = jax.jit(jax.vmap(find))(jnp.array([[1.0, -1.0], [np.nan, 0.0]]))
    assert solution.status.tolist() == [0, sj.Status.INVALID_INPUT]
    np.testing.assert_allclose(solution.x[0][0], [1, 0], atol=1e-5)


@pytest.mark.slow
def test_a_thousand_calls_neither_compile_nor_grow():
    members = list(zip(*instances(10, 4), strict=True))
    nearest(*members[0])
    gc.collect()
    arrays, objects = len(jax.live_arrays()), len(gc.get_objects())
    with compilations() as seen:
        for k in range(1000):
            nearest(*members[k % 10]).x.block_until_ready()
    gc.collect()
    assert not seen
    assert len(jax.live_arrays()) <= arrays and len(gc.get_objects()) < objects + 500


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("find", "stack"),
    [(nearest, "16x2x32x32"), (lambda C, *_: sj.nearest_correlation(C), "16x32x32")],
    ids=["matrix", "correlation"],
)
@pytest.mark.slow
def test_it_lowers_for_accelerators(platform, find, stack):
    shapes = [jax.ShapeDtypeStruct((16, 32, 32), np.float32)] * 4
    function = jax.jit(jax.vmap(lambda *arguments: find(*arguments).x))
    module = jax.export.export(function, platforms=[platform])(*shapes).mlir_module()
    calls = set(re.findall(r"custom_call @([\w$.]+)", module))
    assert not [call for call in calls if "lapack" in call or "callback" in call]
    assert any("syevd" in call or "Eigh" in call for call in calls)
    assert "stablehlo.while" in module
    # The cones of all members are decomposed by one call.
    assert re.search(rf"custom_call @\w*(syevd|Eigh).*tensor<{stack}xf32>", module)


def imprecise_products(function, *shapes):
    """JAX prints no precision on a default product, so each must be seen to ask for the highest."""
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*shapes).mlir_module()
    products = [line for line in module.splitlines() if "dot_general " in line]
    assert products
    return [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


PRODUCTS = {
    "matrix": lambda a: sj.nearest_matrix(a, ceiling=a, weights=a),
    "correlation": sj.nearest_correlation,
    "qp": lambda a: sj.solve_qp(a, a[0], a, a[1]),
    "game": lambda a: sj.solve_game([lambda x: x @ a @ x], [3], shared=a, limit=a[0]),
    "traffic": lambda a: sj.solve_traffic(sj.Network([0, 1, 2], [1, 2, 0], a[0], a[1], a)),
    "inexact": lambda a: sj.solve(
        sj.Problem(sj.Block(lambda X: a @ X, lambda X: a @ X, sj.PSDCone(), (3, 3)), a),
        method=sj.InexactSQP(),
    ),
}


@pytest.mark.parametrize("name", PRODUCTS)
@pytest.mark.slow
def test_no_product_may_fall_to_tf32(name):
    shape = jax.ShapeDtypeStruct((3, 3), np.float32)
    assert imprecise_products(lambda a: a @ a, shape)
    both = jax.value_and_grad(lambda a: jax.tree.leaves(PRODUCTS[name](a).x)[0].sum())
    assert not imprecise_products(both, shape)


@pytest.mark.slow
@pytest.mark.timeout(200, method="thread")
def test_two_large_batches_side_by_side_do_not_hang():
    Q = instances(1024, 32)[0]

    def both(Q):
        return sj.PSDCone().project(Q) - sj.PSDCone().project(-Q), sj.nearest_correlation(
            Q
        ).converged

    difference, converged = jax.jit(jax.vmap(both))(Q)
    np.testing.assert_allclose(difference, Q, atol=1e-12)
    assert converged.all()


@pytest.mark.slow
def test_importing_changes_no_setting():
    script = "import jax; was = dict(jax.config.values); from sqp_jax import *; "
    script += "assert was == jax.config.values"
    subprocess.run([sys.executable, "-c", script], check=True)
