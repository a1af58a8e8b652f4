"""Reductions that share a pass over memory, against NumPy."""

import jax
import numpy as np
import pytest

from sqp_jax._jax.reductions import All, AllFinite, Dot, Largest, Norm, Smallest, Sum, at_once

SHAPES = [(), (0,), (7,), (5, 5), (2, 5, 5), (9, 5, 5), (40, 40), (3, 40, 40)]


def tree(seed):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=shape) for shape in SHAPES]


def everything(x, y):
    signs = [part > -3 for part in x]
    return at_once(Sum(x), Dot(x, y), Norm(y), Largest(x), Smallest(y), All(signs), AllFinite(y))


def by_numpy(x, y):
    x, y = (np.concatenate([np.ravel(part) for part in parts]) for parts in (x, y))
    return x.sum(), x @ y, np.linalg.norm(y), np.abs(x).max(), y.min(), (x > -3).all(), True


def test_arrays_of_many_shapes_alone_and_in_a_batch():
    xs, y = [tree(0), [np.abs(part) for part in tree(1)]], tree(2)
    wanted = [by_numpy(x, y) for x in xs]
    assert [row[5] for row in wanted] == [False, True]
    np.testing.assert_allclose([everything(x, y) for x in xs], wanted, rtol=1e-12)
    batch = jax.vmap(everything, (0, None))(jax.tree.map(lambda *a: np.stack(a), *xs), y)
    np.testing.assert_allclose(np.transpose(batch), wanted, rtol=1e-12)


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if 0 not in shape])
def test_a_nan_is_never_lost(shape):
    x = np.ones(shape)
    x.flat[x.size // 2] = np.nan
    top, size, finite = at_once(Largest(x), Norm(x), AllFinite(x))
    assert top == np.inf and np.isnan(size) and not finite


def test_a_long_sum_in_single_precision_stays_accurate():
    x = np.full((1500, 1500), 0.1, np.float32)
    total, _ = at_once(Sum(x), Largest(x))
    assert total.dtype == np.float32 and abs(float(total) / (0.1 * x.size) - 1) < 1e-4


def test_kinds_differ_in_structure_so_that_jit_never_takes_one_for_another():
    structures = [jax.tree.structure(kind(1.0)) for kind in (Sum, Norm, Largest, Smallest, All)]
    assert all(structures.count(structure) == 1 for structure in structures)
