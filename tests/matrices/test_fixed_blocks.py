"""Stress tests: fixed blocks that are singular, or nearly."""

import jax
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.problems import factor_correlations
from benchmarks.reference import Instance, correlation_instance, exact, relative_error

N = 14
BASE = factor_correlations(N, days=20)


def stressed(seed, correlations):
    """Blocks of 3, 4 and 2 variables, with random signs, in random places."""
    rng = np.random.default_rng(seed)
    C, fixed, signs = BASE.copy(), np.eye(N, dtype=bool), rng.choice([-1, 1], N)
    groups = np.split(rng.permutation(N), [3, 7, 9])[:3]
    for group, correlation in zip(groups, correlations, strict=True):
        fixed[np.ix_(group, group)] = True
        C[np.ix_(group, group)] = correlation * np.outer(signs[group], signs[group])
    np.fill_diagonal(C, 1)
    return C, fixed, groups, signs


def merged(C, groups, signs, H=1.0, lower=-np.inf):
    """The answer if each group is one variable, from the smaller weighted problem."""
    first = np.arange(N)
    for group in groups:
        first[group] = group[0]
    S = np.where(first[:, None] == np.unique(first)[None], signs[:, None], 0)
    h = np.abs(S).T @ (np.ones((N, N)) * H**2) @ np.abs(S)
    small = correlation_instance(S.T @ (H**2 * C) @ S / h, H=np.sqrt(h))
    bounds = np.maximum(small.lower, lower), np.where(np.eye(len(h)) > 0, 1, -lower)
    return S @ exact(Instance(small.Q, *bounds, H=small.H)) @ S.T


@pytest.mark.parametrize("seed", range(3))
def test_blocks_at_one_and_minus_one(seed):
    C, fixed, groups, signs = stressed(seed, (1, 1, 1))
    solution = sj.nearest_correlation(C, fixed=fixed)
    assert solution.converged and solution.iterations < 100
    assert relative_error(solution.x, merged(C, groups, signs)) < 5e-6
    np.testing.assert_array_equal(np.asarray(solution.x)[fixed], C[fixed])


@pytest.mark.parametrize("seed", range(2))
def test_chains_at_one_with_weights_and_bounds(seed):
    C, _, groups, signs = stressed(seed, (1, 1, 1))
    fixed, H = np.zeros((N, N), bool), np.exp(BASE)
    for group in groups:
        fixed[group[1:], group[:-1]] = fixed[group[:-1], group[1:]] = True
    bound = np.where(np.abs(C) == 1, np.inf, 0.5)
    solution = sj.nearest_correlation(C, fixed=fixed, weights=H, lower=-bound, upper=bound)
    assert solution.converged and solution.multiplier.shape == (1, N, N)
    assert relative_error(solution.x, merged(C, groups, signs, H, -0.5)) < 1e-5


def test_nearly_singular_and_impossible_blocks_with_traced_masks():
    cases = [
        stressed(seed, c)[:2]
        for seed, c in enumerate(
            [(0.9,) * 3, (0.999, 0.99, 0.3), (-0.5, 0.5, 0.5), (-0.6, 0.5, 0.5)]
        )
    ]
    C, fixed = map(np.stack, zip(*cases, strict=True))
    solution = jax.jit(jax.vmap(lambda C, fixed: sj.nearest_correlation(C, fixed=fixed)))(C, fixed)
    assert solution.status.tolist() == [0, 0, 0, sj.Status.INFEASIBLE]
    assert solution.iterations[:3].max() < 500
    for k in (0, 1):
        wanted = exact(correlation_instance(C[k], fixed[k]), 1e-10, beta=3 + 40 * k)
        assert relative_error(solution.x[k], wanted) < 5e-6
    assert np.linalg.eigvalsh(solution.x[:3]).min() > -1e-5
    Y = np.asarray(solution.certificate.multiplier[3, 0])
    assert np.linalg.eigvalsh(Y)[0] > -1e-12 and np.abs(Y[~fixed[3]]).max() < 1e-12 < -np.sum(
        Y * C[3]
    )


@pytest.mark.slow
def test_gradients_pass_through_a_turned_block():
    C, fixed, _, _ = stressed(0, (0.9, 0.8, 0.95))
    D = factor_correlations(N, seed=5)
    slope = jax.grad(lambda t: (D * sj.nearest_correlation(C + t * D, fixed=fixed).x).sum())(0.0)
    ends = [exact(correlation_instance(C + t * D, fixed), 1e-14) for t in (1e-6, -1e-6)]
    assert float(slope) == pytest.approx(np.sum(D * (ends[0] - ends[1])) / 2e-6, rel=1e-4)


def weighted_sum(D, **arguments):
    return (D * sj.nearest_correlation(**arguments).x).sum()


@pytest.mark.slow
def test_gradients_in_the_weights_of_a_rotated_block():
    """The direction treats the block's rows differently, which the rotation alone cannot follow."""
    C, fixed, _, _ = stressed(0, (0.99, 0.8, 0.95))
    D, E = factor_correlations(N, seed=5), factor_correlations(N, seed=6)
    slope = jax.grad(lambda t: weighted_sum(D, C=C, fixed=fixed, weights=1 + t * E))(0.0)
    ends = [exact(correlation_instance(C, fixed, H=1 + t * E), 1e-13, 10) for t in (1e-5, -1e-5)]
    assert float(slope) == pytest.approx(np.sum(D * (ends[0] - ends[1])) / 2e-5, rel=1e-4)


@jax.jit
def all_traced(C, fixed, lower, weights, floor):
    arguments = {"fixed": fixed, "lower": lower, "weights": weights, "min_eigenvalue": floor}
    return sj.nearest_correlation(C, **arguments)


@pytest.mark.parametrize("shape", ["pair", "chain", "block", "block with a tail", "bound"])
@pytest.mark.parametrize("floor", [0, 0.125])
@pytest.mark.slow
def test_jit_keeps_the_algorithm_for_correlations_at_their_largest(shape, floor):
    C, fixed, groups, signs = stressed(1, (1, 1, 1))
    group, lower = groups[1][: 2 if shape in ("pair", "bound") else None], np.full((N, N), -0.9)
    signs[group], fixed[:] = 1, False
    C[np.ix_(group, group)] = 1
    if shape == "bound":
        lower[np.ix_(group, group)] = 1
    elif shape.startswith("block"):
        fixed[np.ix_(group, group)] = True
    else:
        fixed[group[1:], group[:-1]] = fixed[group[:-1], group[1:]] = True
    wanted = merged(C, [group], np.ones(N), lower=-0.9)
    if shape == "block with a tail":  # this holds an entry at the value that it takes anyway
        tail = ([group[0], groups[0][0]], [groups[0][0], group[0]])
        fixed[tail], C[tail] = True, wanted[tail]
    # A floor only shrinks the whole problem towards the identity.
    C, lower, wanted = (np.where(np.eye(N), 1, (1 - floor) * A) for A in (C, lower, wanted))
    arguments = (C, fixed, lower, np.ones(N), float(floor))
    eager, traced = all_traced.__wrapped__(*arguments), all_traced(*arguments)
    for solution in (eager, traced):
        assert solution.converged and solution.iterations < 100
        assert relative_error(solution.x, wanted) < 5e-6
        assert np.linalg.eigvalsh(solution.multiplier).min() > -1e-10
    assert abs(int(eager.iterations) - int(traced.iterations)) <= 2


def test_jit_keeps_the_rotation_when_the_weights_are_traced():
    C, fixed, _, _ = stressed(1, (0.9999, 0.999, 0.3))
    arguments = (C, fixed, np.full((N, N), -1.0), np.ones(N), 0.0)
    eager, traced = all_traced.__wrapped__(*arguments), all_traced(*arguments)
    assert (
        eager.converged
        and traced.converged
        and int(traced.iterations) < 1.2 * int(eager.iterations)
    )


@pytest.mark.parametrize("lower", [None, -0.9])
@pytest.mark.slow
def test_a_singular_block_has_no_derivative_and_the_other_entries_keep_theirs(lower):
    C, fixed, groups, _ = stressed(0, (1, 0, 0))
    block, D = np.zeros((N, N), bool), factor_correlations(N, seed=5)
    block[np.ix_(groups[0], groups[0])] = True
    C, fixed = np.where(block, 1, BASE), block & ~np.eye(N, dtype=bool)

    def value(C, floor):
        return weighted_sum(D, C=C, fixed=fixed, lower=lower, min_eigenvalue=floor)

    gradient, in_floor = jax.grad(value, (0, 1))(C, 0.0)
    np.testing.assert_array_equal(np.isnan(gradient), fixed)
    assert np.isnan(in_floor)
    E = np.where(block, 0, factor_correlations(N, seed=6))
    ends = [
        merged(C + t * E, groups[:1], np.ones(N), lower=lower or -np.inf) for t in (1e-5, -1e-5)
    ]
    slope = np.sum(D * (ends[0] - ends[1])) / 2e-5
    assert np.nansum(gradient * E) == pytest.approx(slope, rel=1e-4)
    along = jax.jit(lambda E: jax.jvp(value, (C, 0.0), (E, 0.0))[1])
    assert float(along(E)) == pytest.approx(slope, rel=1e-4)
    assert np.isnan(along(E - fixed))


@pytest.mark.parametrize("gap", [0.6, 0.01])
def test_a_conflict_with_a_singular_pair_has_a_semidefinite_certificate(gap):
    """Variables 0 and 1 are equal, so they cannot have different correlations with variable 2."""
    C, fixed, lower = BASE.copy(), np.zeros((N, N), bool), np.full((N, N), -np.inf)
    C[0, 1] = C[1, 0] = fixed[0, 1] = fixed[1, 0] = 1
    C[0, 2] = C[2, 0] = 0.2
    fixed[0, 2] = fixed[2, 0] = True
    lower[1, 2] = lower[2, 1] = 0.2 + gap
    solution = all_traced(C, fixed, lower, np.linspace(1, 3, N), 0.0)
    assert solution.status == sj.Status.INFEASIBLE
    Y, held = np.asarray(solution.certificate.multiplier[0]), fixed | np.eye(N, dtype=bool)
    assert np.linalg.eigvalsh(Y)[0] > -1e-12 and Y[1, 2] < 0
    assert np.abs(Y[~held & np.isinf(lower)]).max() < 1e-12
    assert np.sum(Y * np.where(held, C, np.nan_to_num(lower, neginf=0))) < -1e-10


@pytest.mark.parametrize("method", [sj.AdaptiveSQP(mu=0.01), sj.InexactSQP()])
@pytest.mark.slow
def test_the_papers_methods_solve_a_singular_block_with_bounds(method):
    C, fixed, groups, signs = stressed(0, (1, 1, 1))
    bound = np.where(fixed, 1, 0.9)
    solution = sj.nearest_correlation(C, fixed=fixed, lower=-bound, upper=bound, method=method)
    assert solution.converged
    assert relative_error(solution.x, merged(C, groups, signs, lower=-0.9)) < 5e-5
