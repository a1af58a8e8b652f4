"""First-order solves on cones that are large enough to keep their eigenbases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks import cones, sweep
from benchmarks.families import semidefinite
from benchmarks.problems import RANGES, paper_instance, three_blocks
from benchmarks.reference import correlation_instance, exact, positive_part, relative_error
from benchmarks.tables import counting, paper_run
from sqp_jax._core.sets.psd import MIN_KEPT_ORDER as N
from tests.helpers import answer, correlations, instances, symmetric

ROOTED, FIRST_ORDER = sj.AdaptiveSQP(mu=0.01), sj.AdaptiveSQP(newton=False)


def counted(tally, solve, *arguments, **options):
    """A solution, and the decompositions that it took."""
    tally[0] = 0
    solution = jax.block_until_ready(solve(*arguments, **options))
    jax.effects_barrier()
    return solution, tally[0]


def is_in_cone(X):
    values = np.linalg.eigvalsh(X)
    return values.min() >= -100 * np.finfo(values.dtype).eps * values.max()


def test_the_papers_method_takes_its_own_iterations_with_few_decompositions():
    with counting() as tally:
        for eigenvalues in RANGES:
            instance = paper_instance(N, eigenvalues)
            printed, every = counted(tally, paper_run, instance, sj.InexactSQP(keep_basis=False))
            kept, few = counted(tally, paper_run, instance, sj.InexactSQP())
            assert kept.converged and abs(kept.iterations - printed.iterations) <= 1
            assert every >= 4 * printed.iterations and few < every / 4
            assert relative_error(kept.x[0], printed.x[0]) < 1e-5
            assert all(map(is_in_cone, (*kept.x[:2], *kept.average.x[:2])))


def test_keep_basis_is_a_flag():
    for method in (sj.InexactSQP, sj.PartialSplitting):
        with pytest.raises(ValueError, match="keep_basis must be True or False, but is 'no'"):
            method(keep_basis="no")


def test_planted_problems_get_their_verdicts_in_any_units():
    kinds = [kind for kind in semidefinite.KINDS if kind != "stack"]
    for run in sweep.family_runs(
        semidefinite, range(3), [(20, N)], 1e-5, kinds, method=FIRST_ORDER
    ):
        assert run.outcome == "solved", run.kind
        assert is_in_cone(run.solution.x[0]), run.kind


@pytest.mark.slow
def test_an_unfinished_solve_returns_a_point_of_the_cone_with_its_true_residual():
    case = semidefinite.generate(0, "rank one", (20, N))
    recorded = semidefinite.solve(case, method=FIRST_ORDER, history=True)
    history = np.asarray(recorded.history)[: recorded.iterations]
    assert np.isfinite(history).all() and len(set(history)) > 0.8 * len(history)
    assert recorded.iterations == semidefinite.solve(case, method=FIRST_ORDER).iterations
    # The same iterations, in pieces that end between the checks.
    piece = sj.Point((np.zeros((N, N)),), np.zeros(20))
    for k in range(13, 70, 13):
        piece = semidefinite.solve(case, method=FIRST_ORDER, max_iterations=13, init=piece)
        assert is_in_cone(piece.x[0])
        np.testing.assert_allclose(piece.residual, history[k - 1], rtol=1e-4)


def test_a_subclass_with_its_own_projection_keeps_no_basis():
    class Shifted(sj.PSDCone):
        def project(self, x):
            return super().project(x + jnp.eye(N)) - jnp.eye(N)

    Q = symmetric(0, N)
    solution = sj.solve(sj.Problem(sj.Block(lambda X: X - Q, None, Shifted(), (N, N))))
    wanted = positive_part(Q + np.eye(N)) - np.eye(N)
    assert solution.converged and relative_error(solution.x[0], wanted) < 5e-6


@pytest.mark.slow
def test_orthogonal_rows_of_a_large_function_are_scaled_exactly():
    # With random estimates of their norms, this takes over 500 iterations.
    solution = sj.solve(cones.random_graph(50).problem, method=FIRST_ORDER)
    assert solution.converged and solution.iterations < 300


@pytest.mark.slow
@pytest.mark.sample("PartialSplitting")
@pytest.mark.parametrize(
    "method",
    [sj.PartialSplitting(), sj.ParallelSplitting(), sj.ExactSQP(), ROOTED],
    ids=lambda method: type(method).__name__,
)
def test_the_other_methods_keep_bases_too(method):
    instance = paper_instance(N, RANGES[1])
    problem, start = three_blocks(instance)
    with counting() as tally:
        solution, count = counted(tally, sj.solve, problem, method=method, init=start)
    assert solution.converged and count < solution.iterations
    assert relative_error(solution.x[0], exact(instance)) < 5e-6
    assert all(map(is_in_cone, solution.x[:2]))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_blocks_by_the_proximal_method():
    Q, box = correlations(0, N), sj.Box(np.where(np.eye(N), 1, -9), np.where(np.eye(N), 1, 9))
    cone = sj.Block(lambda X: X - Q, lambda X: X, sj.PSDCone(), (N, N))
    problem = sj.Problem([cone, sj.Block(jnp.zeros_like, jnp.negative, box)])
    with counting() as tally:
        methods = (sj.ProximalADM(), sj.ProximalADM(keep_basis=False))
        (kept, few), (_, every) = (counted(tally, sj.solve, problem, method=m) for m in methods)
    assert kept.converged and few < every / 2
    assert relative_error(kept.x[0], exact(correlation_instance(Q))) < 5e-6


@pytest.mark.slow
def test_a_batch_in_float32_decomposes_only_when_a_member_must(branches):
    def solve(Q, M, lower, upper):
        problem = sj.three_block_problem(Q, ceiling=M, lower=lower, upper=upper)
        return sj.solve(problem, method=ROOTED)

    data = instances(4, N)
    data[0][1, 0, 1] = 7  # this member ends at once, and must then ask for nothing
    with counting() as tally:
        batch, count = counted(tally, jax.jit(jax.vmap(solve)), *map(np.float32, data))
    assert batch.status.tolist() == [0, sj.Status.INVALID_INPUT, 0, 0]
    # With exact steps, a member takes more than two decompositions in an iteration.
    assert count < 4 * batch.iterations.max()
    for k in (0, 2, 3):
        assert relative_error(batch.x[2][k], answer(*(part[k] for part in data))) < 1e-3
        assert is_in_cone(batch.x[0][k])


@pytest.mark.slow
def test_the_gradient_through_a_stack_of_cones():
    def energy(Q):
        block = sj.Block(lambda X: X - Q, None, sj.PSDCone(), Q.shape)
        return jnp.sum(sj.solve(sj.Problem(block), tol=1e-9).x[0] ** 2) / 2

    Q = np.array([symmetric(0, N), np.zeros((N, N)), symmetric(1, N) + 2 * np.eye(N)])
    np.testing.assert_allclose(jax.grad(energy)(Q), [*map(positive_part, Q)], atol=1e-6)


@pytest.mark.slow
@pytest.mark.sample("hermitian")
@pytest.mark.parametrize("kind", ["hermitian", "singular block"])
def test_the_cones_of_nearest_matrices(kind):
    C, fixed = correlations(0, N), np.eye(N, dtype=bool)
    if kind == "hermitian":
        skew = np.triu(symmetric(1, N), 1)
        C = C + 1j * (skew - skew.T)
    else:
        C[:3, :3], fixed[:3, :3] = 1, True
    wanted = sj.nearest_correlation(C, fixed=fixed, tol=1e-10).x
    with counting() as tally:
        solution, count = counted(tally, sj.nearest_correlation, C, fixed=fixed, method=ROOTED)
    assert solution.converged and count < solution.iterations / 2
    assert relative_error(solution.x, wanted) < 1e-5
