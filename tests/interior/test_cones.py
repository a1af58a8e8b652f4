"""What a Newton step assumes of each cone, checked against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from benchmarks.families.conic import outside
from sqp_jax._core.couplings import as_matrix
from sqp_jax._interior.cones.exponential import Exponential
from sqp_jax._interior.cones.orthant import Orthant
from sqp_jax._interior.cones.product import Cones
from sqp_jax._interior.cones.second_order import SecondOrder
from sqp_jax._interior.cones.semidefinite import Semidefinite
from sqp_jax._interior.conic import system

CONES = Cones((Orthant(5), SecondOrder(3, 4), Semidefinite(2, 3), Semidefinite(1, 20)))
AS_DICT = {"l": 5, "q": [4] * 3, "s": [3, 3, 20]}
UNIT = CONES.unit(float)


def interior_points(rng):
    points = rng.normal(size=(2, CONES.rows))
    return [jnp.asarray(v + (outside(AS_DICT, v) + 0.1) * UNIT) for v in points]


@jax.jit
def in_the_frame(gaps, duals, change):
    pair = CONES.pair(gaps, duals)
    framed = pair.framed(CONES.unpacked(change))
    still = jax.tree.map(jnp.zeros_like, framed)
    found = {
        "gaps": pair.gaps,
        "framed gaps": pair.framed(CONES.unpacked(gaps)),
        "unframed duals": pair.unframed(pair.duals),
        "hessian on gaps": pair.unframed(pair.weighted(pair.gaps)),
        "framed": framed,
        "round trip": pair.product(pair.gaps, pair.dual_for(framed)),
    }
    rest = jax.tree.map(lambda d, w: -d - w, pair.duals, pair.weighted(framed))
    steps = pair.longest_step(framed, rest), pair.longest_prediction(framed, rest)
    return jax.tree.map(CONES.packed, found, is_leaf=lambda v: type(v) is tuple), (
        pair.longest_step(framed, still),
        *steps,
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_frame_is_that_of_nesterov_and_todd(seed):
    rng = np.random.default_rng(seed)
    (gaps, duals), change = interior_points(rng), 10.0 ** (seed - 1) * rng.normal(size=CONES.rows)
    found, (longest, both, predicted) = in_the_frame(gaps, duals, change)
    np.testing.assert_allclose(found["framed gaps"], found["gaps"], atol=1e-10)
    np.testing.assert_allclose(found["unframed duals"], duals, atol=1e-10)
    np.testing.assert_allclose(found["hessian on gaps"], duals, atol=1e-10)
    np.testing.assert_allclose(found["round trip"], found["framed"], rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(predicted, both)
    before, after = (np.asarray(gaps + t * longest * change) for t in (1 - 1e-6, 1 + 1e-6))
    assert outside(AS_DICT, before) == 0 < outside(AS_DICT, after)


def test_a_point_splits_into_its_projections():
    v = jnp.asarray(np.random.default_rng(0).normal(size=CONES.rows))
    gaps, duals = map(np.asarray, jax.jit(CONES.split)(v))
    np.testing.assert_allclose(gaps - duals, v, atol=1e-13)
    assert max(outside(AS_DICT, gaps), outside(AS_DICT, duals), abs(gaps @ duals)) < 1e-12


def barrier(point):
    x, y, z = point
    return -jnp.log(y * jnp.log(z / y) - x) - jnp.log(y) - jnp.log(z)


@jax.jit
def on_the_exponential_cone(gap, other, a, b):
    """The dual is the one that belongs to the gap `other`."""
    dual, slope = -jax.grad(barrier)(other), jax.grad(barrier)
    pair, rows = Exponential(1).pair(gap[None], dual[None]), jnp.arange(3, dtype=jnp.int32)
    H, local = pair.hessian(rows, rows), jax.hessian(barrier)(gap)
    # In the frame, a change in the dual is that of the gap which H takes to it.
    changes = pair.framed(a[None]), pair.framed(jnp.linalg.solve(H, b)[None])
    third = jax.jacfwd(jax.hessian(barrier))(gap) @ a @ jnp.linalg.solve(local, b)
    return pair.longest_step(*changes), dual, [
        (H @ gap, dual),
        (pair.unframed(pair.duals)[0], dual),
        (pair.unframed(pair.unit(None))[0], -slope(gap)),
        (pair.unframed(pair.product(*changes))[0], -third / 2),
        (H @ other, -slope(gap)),
    ]  # fmt: skip


@pytest.mark.parametrize("seed", range(8))
def test_the_exponential_frame_has_the_derivatives_of_the_barrier(seed):
    rng = np.random.default_rng(seed)
    y, z, room = 10 ** rng.uniform(-1.5, 1.5, (3, 2))
    gap, other = np.stack([y * np.log(z / y) - room, y, z], 1)
    other, (a, b) = other if seed else 3 * gap, rng.normal(size=(2, 3))  # the first is central
    longest, dual, equal = on_the_exponential_cone(gap, other, a, b)
    for found, expected in equal:
        np.testing.assert_allclose(found, expected, rtol=1e-6)

    def worst(t):
        points = np.asarray(gap + t * a), np.asarray(dual + t * b)
        return max(outside({"ep": 1}, point, k == 1) for k, point in enumerate(points))

    assert worst(longest) == 0 < worst(1.01 * longest + 1e-4)


def test_the_sparse_schur_complement_is_the_dense_one():
    """One programme takes patterns with no entries, with heavy columns, and with many tiles."""
    rng, n, entries = np.random.default_rng(0), 40, 900

    @jax.jit
    def both(G, gaps, duals):
        pair, arranged = CONES.pair(gaps, duals), system.Sorted.of(G, CONES)
        sparse = system._sparse_schur(arranged, CONES, pair, jnp.array(True))
        return sparse, system._dense_schur(G._table(), CONES, pair), arranged.heavy

    counts = []
    for density, full in (0, 0), (0.01, 0), (0.01, 2), (0.035, 1):
        G = rng.normal(size=(CONES.rows, n)) * (rng.random((CONES.rows, n)) < density)
        G[:, 5 : 5 + full] = rng.normal(size=(CONES.rows, full))
        G = as_matrix("G", scipy.sparse.coo_array(G)).with_entries(entries)
        sparse, dense, heavy = both(G, *interior_points(rng))
        np.testing.assert_allclose(sparse, dense, atol=1e-11 * (1 + np.abs(dense).max()))
        counts.append(int(heavy))
    assert counts[:3] == [0, 0, 2] and 0 < counts[3] < n
