"""`nearest_matrix`, `nearest_correlation` and `random_instance`."""

import dataclasses
import functools

import chex
import jax
import numpy as np
import pytest
import scipy.sparse

import sqp_jax as sj
from benchmarks.kernels import kernels_run
from benchmarks.problems import RANGES, nearest, paper_instance
from benchmarks.reference import Instance, correlation_instance, exact, relative_error
from sqp_jax._base.devices import accelerator_branches
from tests.helpers import symmetric

# The matrix of the examples for NAG's routines g02aa and g02aj.
TRIDIAGONAL = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
N = 12


@functools.cache
def solved(eigenvalues):
    instance = paper_instance(100, eigenvalues)
    return instance, exact(instance, 1e-10)


def scaled(instance, factor, dtype=float):
    arrays = {
        k: (factor * getattr(instance, k)).astype(dtype) for k in ("Q", "lower", "upper", "ceiling")
    }
    return dataclasses.replace(instance, **arrays)


@pytest.mark.parametrize("eigenvalues", RANGES)
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 5e-6), (np.float32, 1e-3)])
def test_accuracy_at_any_scale(eigenvalues, dtype, error):
    instance, answer = solved(eigenvalues)
    for factor in (1, 1e-6, 1e6, 1e-25, 1e25):
        given = scaled(instance, factor, dtype)
        solution = nearest(given)
        X = np.asarray(solution.x)
        assert solution.converged
        chex.assert_type([solution.x, solution.multiplier, solution.residual], dtype)
        assert relative_error(X.astype(float) / factor, answer) <= error
        assert (X == X.T).all() and (given.lower <= X).all() and (given.upper >= X).all()


def test_float32_when_the_answer_is_far_smaller_than_q():
    Q = solved(RANGES[0])[0].Q
    values, vectors = np.linalg.eigh(Q)
    shift = values[-1] - 0.5
    solution = sj.nearest_matrix(np.float32(Q - shift * np.eye(len(Q))))
    assert solution.converged
    assert relative_error(solution.x, vectors * (values - shift).clip(0) @ vectors.T) < 1e-3


def test_float32_without_x64():
    instance, answer = solved(RANGES[0])
    jax.config.update("jax_enable_x64", False)
    try:
        solution = nearest(instance)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert solution.x.dtype == np.float32 and solution.converged
    assert relative_error(solution.x, answer) <= 1e-3


def test_multipliers_satisfy_the_optimality_conditions():
    instance, H = paper_instance(N), symmetric(1, low=0.5, high=30)
    solution = nearest(instance, weights=H, tol=1e-10)
    X, (below, above) = np.asarray(solution.x), np.asarray(solution.multiplier)
    gradient = H**2 * (X - instance.Q) - below + above
    np.testing.assert_allclose(
        np.clip(X - gradient / H**2, instance.lower, instance.upper), X, atol=1e-8
    )
    for multiplier, slack in ((below, X), (above, instance.ceiling - X)):
        assert min(np.linalg.eigvalsh(multiplier)[0], np.linalg.eigvalsh(slack)[0]) > -1e-8
        assert abs(np.sum(multiplier * slack)) < 1e-6


def test_vector_weights_of_very_different_sizes():
    """With only a floor, the answer is a plain projection in the weighted basis."""
    Q, w = symmetric(2), 10 ** np.linspace(-3, 3, N)
    H = np.sqrt(np.outer(w, w))
    values, vectors = np.linalg.eigh(H * Q)
    solution = sj.nearest_matrix(Q, weights=w)
    assert solution.converged
    assert relative_error(solution.x, vectors * values.clip(0) @ vectors.T / H) < 5e-6


@pytest.mark.parametrize("seed", range(6))
def test_every_argument_at_once(seed):
    rng = np.random.default_rng(seed)
    floor = 0.05 * symmetric(seed + 10)
    lower = np.where(symmetric(seed + 20) > 0, -0.2, -np.inf)
    upper = np.where(symmetric(seed + 30) > 0, 0.3 + np.eye(N), np.inf)
    H = symmetric(seed + 40, low=0.3, high=3)
    instance = Instance(3 * symmetric(seed), lower, upper, floor, np.diag(rng.uniform(1, 3, N)), H)
    solution = nearest(instance, weights=H)
    assert solution.converged
    assert relative_error(solution.x, exact(instance)) < 5e-6


@pytest.mark.parametrize("seed", range(4))
def test_zero_weights_give_the_least_distance(seed):
    C, H = symmetric(seed), (symmetric(seed + 50) > -0.3) * 1.0
    solution = sj.nearest_correlation(C, weights=H)
    answer = exact(correlation_instance(C, H=H), 1e-10, beta=0.5)
    assert solution.converged
    assert np.linalg.norm(H * (solution.x - C)) == pytest.approx(
        np.linalg.norm(H * (answer - C)), rel=1e-5
    )
    assert np.linalg.eigvalsh(solution.x)[0] > -1e-5


@pytest.mark.parametrize(
    ("name", "free", "held"),
    [
        ("high02", 0.527790464, None),
        ("tec03", 0.0374166726, None),
        ("bhwi01", 0.150554221, None),
        ("mmb13", 30.332357, None),
        ("fing97", 0.0490780808, 0.0495157811),
        ("usgs13", 0.0550510587, 0.0636980253),
    ],
)
def test_real_correlation_matrices(data, name, free, held):
    """Higham and Strabic's collection. The distances were computed by Dykstra's method."""
    C = np.loadtxt(data / "correlation" / f"{name}.csv", delimiter=",")
    cases = [(np.zeros(C.shape), free)]
    if held:
        cases.append(
            (np.loadtxt(data / "correlation" / f"{name}_pattern.csv", delimiter=","), held)
        )
    for fixed, distance in cases:
        solution = sj.nearest_correlation(C, fixed=fixed)
        assert solution.converged
        assert np.linalg.norm(solution.x - C) == pytest.approx(distance, rel=5e-6)
        np.testing.assert_array_equal(np.asarray(solution.x)[fixed == 1], C[fixed == 1])
        np.testing.assert_array_equal(np.diag(solution.x), 1)


def test_nag_g02aa_from_a_list_of_integers():
    X = np.asarray(sj.nearest_correlation(TRIDIAGONAL.astype(int).tolist()).x)
    published = [-0.8084124981, 0.1915875019, 0.1067750490, -0.6562326948]
    np.testing.assert_allclose(X[[0, 0, 0, 1], [1, 2, 3, 2]], published, atol=2e-6)


def test_nag_g02aj():
    H = np.zeros((4, 4))
    H[0, 1], H[1, 2], H[1, 3] = 1, 0.15, 0.15
    solution = sj.nearest_correlation(TRIDIAGONAL, weights=H + H.T, min_eigenvalue=0.04)
    assert solution.converged
    assert np.linalg.norm((H + H.T) * (solution.x - TRIDIAGONAL)) == pytest.approx(0.0572, abs=5e-5)
    assert np.linalg.eigvalsh(solution.x)[0] > 0.04 - 2e-6


def test_correlation_bounds_leave_the_diagonal_alone():
    C = symmetric(3)
    solution = sj.nearest_correlation(C, lower=-0.2, upper=0.4, min_eigenvalue=0.1)
    eye = np.eye(N, dtype=bool)
    answer = exact(Instance(C, np.where(eye, 1, -0.2), np.where(eye, 1, 0.4), floor=0.1))
    assert relative_error(solution.x, answer) < 5e-6


def test_small_and_degenerate_input():
    valid = np.corrcoef(np.random.default_rng(0).normal(size=(N, 40)))
    valid = (valid + valid.T) / 2
    np.fill_diagonal(valid, 1)
    zero, eye = np.zeros((N, N)), np.eye(N)
    cases = [
        (zero, zero, eye),
        (-eye, zero, eye),
        (-valid, zero, None),
        (valid, valid, valid),
        ([[-3]], [[0]], [[1]]),
        ([[2.5]], [[2.5]], [[1]]),
    ]
    for Q, matrix, correlation in cases:
        for function, answer in (
            (sj.nearest_matrix, matrix),
            (sj.nearest_correlation, correlation),
        ):
            solution = function(Q)
            assert solution.converged
            if answer is not None:
                np.testing.assert_allclose(solution.x, answer, atol=1e-12)
    np.testing.assert_array_equal(sj.nearest_correlation(valid).x, valid)
    np.testing.assert_allclose(sj.nearest_correlation(valid, min_eigenvalue=1).x, eye, atol=1e-5)


@pytest.mark.parametrize(
    ("floor", "ceiling"), [(0.0, np.inf), (-np.inf, 0.5), (-0.5, 1e15), (-1.0, 1.0), (0.3, 0.3)]
)
def test_scalar_semidefinite_bounds_clip_the_spectrum(floor, ceiling):
    values, vectors = np.linalg.eigh(symmetric(4))
    solution = sj.nearest_matrix(symmetric(4), floor=floor, ceiling=ceiling)
    assert solution.converged
    assert relative_error(solution.x, vectors * values.clip(floor, ceiling) @ vectors.T) < 5e-6


def decompositions(instance):
    """The matrices that a solve decomposes, over the rounds that it reports."""
    solve = jax.jit(lambda Q: nearest(dataclasses.replace(instance, Q=Q), history=True))
    compiled = solve.lower(instance.Q).compile()
    solution = compiled(instance.Q)
    rounds = len(set(np.asarray(solution.history)[: int(solution.iterations)]))
    assert solution.converged and rounds > 2
    return sum("syevd" in kernel.text for kernel in kernels_run(compiled, instance.Q)) / rounds


@pytest.mark.skipif(accelerator_branches.value, reason="it counts calls, which are then batched")
@pytest.mark.slow
def test_two_bounds_need_one_decomposition_a_round_unless_they_are_ill_conditioned():
    instance = paper_instance(40)
    for ceiling, wanted in (
        (1.2, 1),
        (instance.ceiling, 1),
        (np.diag(np.geomspace(1.2, 30, 40)), 2),
    ):
        assert decompositions(dataclasses.replace(instance, ceiling=ceiling)) == wanted


def test_ceilings_of_any_condition_in_one_batch(branches):
    instance, basis = paper_instance(N), np.linalg.qr(symmetric(1))[0]
    ceilings = np.stack(
        [basis * np.geomspace(1.2, 1.2 * c, N) @ basis.T for c in (1, 2.9, 3.1, 20, 1e4)]
    )
    solution = jax.jit(jax.vmap(lambda M: nearest(dataclasses.replace(instance, ceiling=M))))(
        ceilings
    )
    assert solution.converged.all()
    for X, M in zip(solution.x, ceilings, strict=True):
        assert relative_error(X, exact(dataclasses.replace(instance, ceiling=M))) < 5e-6


def loosely_bounded(size, bound, seed=0):
    """(6.1) as it is at a large n, where Q dwarfs the ceiling and few bounds are active."""
    paper = paper_instance(40, seed=seed)
    lower, upper = (np.where(np.eye(40), 1, b) for b in (-bound, bound))
    return Instance(size * paper.Q, lower, upper, ceiling=paper.ceiling)


def test_few_active_bounds_take_few_steps_however_large_q_is(branches):
    for seed in range(3):
        instance = loosely_bounded(8, 0.7, seed)
        solution = nearest(instance)
        assert solution.converged and solution.iterations < 60
        assert relative_error(solution.x, exact(instance, beta=10)) < 5e-6


def test_working_memory_is_a_few_dozen_matrices():
    """This counts both forms, though only one of them runs."""
    instance = paper_instance(200)
    solve = jax.jit(lambda *arrays: nearest(Instance(*arrays, ceiling=instance.ceiling)))
    memory = solve.lower(instance.Q, instance.lower, instance.upper).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 40 * instance.Q.nbytes


def test_the_model_does_not_run_off_under_a_tight_ceiling():
    """With every eigenvalue clipped, the linear model cannot reach the trace that it must."""
    for seed in range(4):
        instance = dataclasses.replace(loosely_bounded(4, 0.7, seed), ceiling=1.02 * np.eye(40))
        solution = nearest(instance)
        assert solution.converged and solution.iterations < 200
        assert relative_error(solution.x, exact(instance, beta=30)) < 5e-6


@pytest.mark.parametrize(("floor", "ceiling"), [(-1e12, 1), (1, 1e12), (-1e12, 1e12), (-1, 1)])
def test_distant_matrix_bounds_cost_no_accuracy(floor, ceiling):
    A, B = (np.eye(N) + 0.05 * symmetric(seed) for seed in (1, 2))
    instance = Instance(
        3 * symmetric(3), -np.ones((N, N)), np.full((N, N), 2.0), floor * A / 2, ceiling * B
    )
    solution = nearest(instance)
    assert solution.converged and relative_error(solution.x, exact(instance)) < 5e-6


def test_small_variables_are_judged_in_their_own_scale():
    deviations, eye = np.array([1e3, 1, 1e-3]), np.eye(3, dtype=bool)
    scale = np.outer(deviations, deviations)
    S = np.array([[1, 0.9, 0.9], [0.9, 1, -0.5], [0.9, -0.5, 1]]) * scale
    bounds = np.where(eye, S, -np.inf), np.where(eye, S, np.inf)

    def solve(S, lower, upper):
        return sj.nearest_matrix(S, lower=lower, upper=upper)

    for solution in (solve(S, *bounds), jax.jit(solve)(S, *bounds)):
        assert solution.converged and np.linalg.eigvalsh(np.asarray(solution.x) / scale)[0] > -1e-5
        # The lightest entry gives way, and 2 * 0.81 - 1 is the least that it can be.
        assert relative_error(solution.x, np.where(S < 0, 0.62 * scale, S)) < 1e-9


def test_sparse_input():
    dense = sj.nearest_correlation(TRIDIAGONAL).x
    np.testing.assert_array_equal(
        sj.nearest_correlation(scipy.sparse.csr_array(TRIDIAGONAL)).x, dense
    )


def test_input_far_from_any_correlation_matrix():
    C = 1e3 * symmetric(5)
    solution = sj.nearest_correlation(C, lower=-1.0)
    assert solution.converged
    assert relative_error(solution.x, exact(correlation_instance(C), beta=300)) < 5e-6


@pytest.mark.parametrize("scale", [1e2, 1e4, 1e6])
def test_the_work_hardly_grows_with_the_distance_of_the_input(scale):
    room = 0.3 * (1 - np.eye(N))
    for seed in range(6):
        instance = Instance(scale * symmetric(seed), np.eye(N) - room, np.eye(N) + room)
        solution = nearest(instance, max_iterations=1500)
        assert solution.converged
        assert relative_error(solution.x, exact(instance, beta=scale)) < 5e-6


@pytest.mark.parametrize("scale", [1e4, 1e7])
def test_rounding_in_a_huge_input_does_not_excuse_a_violated_cone(scale):
    """The box holds 0, so X might vanish, and then only Q would give it a scale."""
    Q, bounds = scale * symmetric(3), {"lower": np.float32(-0.1), "upper": np.float32(1)}
    solution = sj.nearest_matrix(Q.astype(np.float32), **bounds)
    assert solution.converged
    assert np.linalg.eigvalsh(np.asarray(solution.x, float)).min() > -1e-3


def test_an_answer_of_zero_under_a_ceiling():
    for seed in range(6):
        B = symmetric(seed, n=20)
        solution = sj.nearest_matrix(-B @ B.T, ceiling=3.0, max_iterations=100)
        assert solution.converged
        np.testing.assert_allclose(solution.x, 0, atol=1e-12)


@pytest.mark.parametrize("options", [{"criterion": "step"}, {"method": sj.InexactSQP()}])
def test_other_options_give_the_same_answer(options):
    instance = paper_instance(N)
    solution = nearest(instance, **options)
    assert solution.converged
    assert relative_error(solution.x, exact(instance)) < 2e-5


def test_warm_start_and_history():
    instance = paper_instance(N)
    cold = nearest(instance, history=True)
    count = int(cold.iterations)
    assert cold.history[count - 1] == cold.residual <= 1e-6 < cold.history[0]
    assert np.isfinite(cold.history[:count]).all() and np.isnan(cold.history[count:]).all()
    assert nearest(instance, init=cold).iterations < count // 4
    moved = dataclasses.replace(instance, Q=instance.Q + 1e-3 * symmetric(1))
    warm = nearest(moved, init=cold)
    assert warm.iterations < count
    assert relative_error(warm.x, exact(moved)) < 5e-6
    assert relative_error(nearest(moved, init=sj.Point(np.eye(N))).x, exact(moved)) < 5e-6


def test_iteration_limit_is_kept():
    solution = nearest(paper_instance(N), max_iterations=7)
    assert solution.status == sj.Status.MAX_ITERATIONS and int(solution.iterations) == 7
    assert "max_iterations" in repr(solution)


def test_progress_shows_the_residual(capfd):
    sj.nearest_correlation(TRIDIAGONAL, progress=True)
    jax.effects_barrier()
    shown = capfd.readouterr().err
    assert "100%" in shown and "residual" in shown


def test_random_instance_is_the_papers_family():
    Q, M, lower, upper = map(np.asarray, sj.random_instance(jax.random.key(3), 60, (2, 3)))
    off = ~np.eye(60, dtype=bool)
    assert (Q == Q.T).all() and (M == M.T).all()
    assert np.diag(Q).min() > 0 and np.diag(Q).max() < 2 and np.abs(Q[off]).max() < 1
    assert Q[off].std() == pytest.approx(3**-0.5, rel=0.05)
    assert 2 < np.linalg.eigvalsh(M)[0] < 2.2 < 2.8 < np.linalg.eigvalsh(M)[-1] < 3
    np.testing.assert_array_equal((lower, upper), (np.where(off, -0.1, 1), np.where(off, 0.1, 1)))
    with pytest.raises(ValueError, match="n must be a positive integer"):
        sj.random_instance(jax.random.key(0), 0)
