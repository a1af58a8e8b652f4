"""`complete_matrix`."""

import cvxpy
import jax
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.reference import relative_error
from sqp_jax._core.checks import Checks
from sqp_jax._matrices.completion import complete_within
from tests.helpers import symmetric

N = 8
CYCLE = np.isin(np.abs(np.subtract.outer(range(N), range(N))), (0, 1, N - 1))


def partial(seed):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(N, N + 2)) * 10 ** rng.uniform(-3, 3, (N, 1))
    return data @ data.T, CYCLE | (symmetric(seed, N) > 0.5)


def test_one_unknown_has_a_closed_form():
    C = np.array([[1, 0.75, np.nan], [0.75, 1, 0.75], [np.nan, 0.75, 1]])
    assert float(sj.complete_matrix(C, ~np.isnan(C)).x[0, 2]) == pytest.approx(0.5625, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_inverse_vanishes_at_the_unknown_entries(seed):
    S, known = partial(seed)
    solution = sj.complete_matrix(np.where(known, S, np.nan), known)
    X, scale = np.asarray(solution.x), np.sqrt(np.outer(np.diag(S), np.diag(S)))
    assert solution.converged and (X[known] == S[known]).all()
    inverse = np.linalg.inv(X / scale)
    assert np.linalg.eigvalsh(inverse)[0] > 0
    assert np.abs(inverse[~known]).max() < 1e-6 * np.abs(inverse).max()
    assert relative_error(solution.multiplier * scale, inverse) < 1e-5
    assert sj.complete_matrix(S, known, init=solution).iterations <= 2


@pytest.mark.parametrize("seed", range(6))
def test_bounds_on_the_unknown_entries(seed):
    rng = np.random.default_rng(seed)
    C = np.corrcoef(rng.normal(size=(N, N + 3)))
    lower, upper = (np.where(CYCLE, C, C + s * symmetric(seed + s + 9, N, 0, 0.4)) for s in (-1, 1))
    X = cvxpy.Variable((N, N), symmetric=True)
    cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(X)), [lower <= X, upper >= X]).solve(
        "SCS", eps_abs=1e-10, eps_rel=1e-10
    )
    solution = complete_within(Checks(), lower, upper, {})
    assert solution.converged and relative_error(solution.x, X.value) < 1e-5


def test_statuses_and_gradients_in_a_batch(branches):
    def entry(last):
        C = jax.numpy.where(
            np.abs(np.subtract.outer(range(N), range(N))) == N - 1,
            last,
            0.95 * CYCLE + 0.05 * np.eye(N),
        )
        solution = sj.complete_matrix(C, CYCLE, tol=1e-10)
        return solution.x[0, 4], solution

    # The angles along the path add up to at most 7 arccos(0.95), whose cosine is -0.607.
    last = np.array([0.3 - 1e-5, 0.3, 0.3 + 1e-5, -0.6, -0.62, np.nan])
    (values, solution), slopes = jax.jit(jax.vmap(jax.value_and_grad(entry, has_aux=True)))(last)
    assert solution.status.tolist() == [0, 0, 0, 0, sj.Status.INFEASIBLE, sj.Status.INVALID_INPUT]
    assert float(slopes[1]) == pytest.approx(float(values[2] - values[0]) / 2e-5, rel=1e-4)
    Y, C = np.asarray(solution.certificate.multiplier[4]), np.asarray(solution.x[4])
    assert np.linalg.eigvalsh(Y)[0] > 0 and not Y[~CYCLE].any() and np.sum(Y * C) < 1e-10


def test_only_a_singular_completion_is_infeasible():
    C = np.where(CYCLE, 0.5 + 0.5 * np.eye(N), np.nan)
    C[0, 1] = C[1, 0] = 1
    assert sj.complete_matrix(C, CYCLE).status == sj.Status.INFEASIBLE


@pytest.mark.slow
def test_float32_and_another_method():
    C = np.where(CYCLE, 0.4 + 0.6 * np.eye(N), np.nan)
    wanted = np.asarray(sj.complete_matrix(C, CYCLE).x)
    narrow = sj.complete_matrix(C.astype(np.float32), CYCLE)
    assert (
        narrow.converged
        and narrow.x.dtype == np.float32
        and relative_error(narrow.x, wanted) < 1e-3
    )
    rooted = sj.complete_matrix(C, CYCLE, method=sj.AdaptiveSQP(mu=0.01))
    assert rooted.converged and relative_error(rooted.x, wanted) < 1e-5


@pytest.mark.parametrize(
    ("C", "known", "message"),
    [
        (np.eye(2), np.ones((3, 3)), "known must have shape"),
        (np.eye(2), [[1, 1], [0, 1]], "known must be symmetric"),
        (np.eye(2), [[1, 1], [1, 0]], r"include the diagonal: known\[1, 1\]"),
        ([[1, np.nan], [np.nan, 1]], np.ones((2, 2)), r"C\[0, 1\] = nan"),
        ([[1, 0], [0, 0]], np.eye(2), "diagonal of C must be positive"),
    ],
)
def test_bad_input_is_named(C, known, message):
    with pytest.raises(ValueError, match=message):
        sj.complete_matrix(C, known)
