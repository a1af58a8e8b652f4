"""`solve_conic`, against planted answers, closed forms, published values and Clarabel."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import sqp_jax as sj
from benchmarks import conic as bench
from benchmarks import sweep
from benchmarks.families import conic, control
from benchmarks.families.conic import Programme, outside, pack
from sqp_jax._jax import jaxprs
from sqp_jax._jax.batching import grouped_order
from sqp_jax._programmes.conic import _Sizes

SMALL = conic.SIZES[0]


def planted(kind, seed=0):
    return conic.generate(seed, kind, SMALL)


@pytest.mark.parametrize("kind", conic.KINDS[:-4])
def test_planted_answers_in_random_units(kind):
    for seed in range(8):
        case = planted(kind, seed)
        solution = conic.solve(case)
        assert solution.converged and solution.iterations <= 30
        assert conic.error(case, solution) < 1e-5


@pytest.mark.parametrize("kind", [kind for kind in conic.KINDS if "infeasible" in kind])
def test_a_certificate_of_infeasibility_holds(kind):
    for seed in range(8):
        case = planted(kind, seed)
        solution, (_, A, b, cones, _) = conic.solve(case), case.tame
        y = np.asarray(solution.certificate.multiplier) / case.rows
        assert solution.status == sj.Status.INFEASIBLE and not solution.certificate.x.any()
        assert b @ y < 0 and max(np.abs(A.T @ y).max(), outside(cones, y, True)) < -1e-7 * (b @ y)


def test_a_ray_holds_and_comes_with_a_feasible_point():
    cases = [case for k in range(12) if not (case := planted("unbounded", k)).tame.P.any()]
    for case in cases:
        solution, (c, A, b, cones, _) = conic.solve(case), case.tame
        d, x = (case.columns * np.asarray(v) for v in (solution.certificate.x, solution.x))
        assert solution.status == sj.Status.UNBOUNDED and not solution.certificate.multiplier.any()
        assert c @ d < 0 and outside(cones, -A @ d) < -1e-7 * (c @ d)
        assert outside(cones, b - A @ x) < 1e-5 * np.abs(b).max()
    assert len(cases) > 5


def test_exponential_cones_in_random_units():
    for run in sweep.family_runs(conic, range(3), conic.SIZES[3:4], 1e-5):
        assert run.outcome == "solved" and run.solution.iterations <= 50, run.kind


def test_an_unbounded_quadratic_is_never_solved():
    """Far out, rounding cancels the fall in the cost."""
    for seed in range(60):
        if (case := planted("unbounded", seed)).tame.P.any():
            assert conic.solve(case, tol=1e-4).status in (sj.Status.UNBOUNDED, 1)


def test_x_is_as_accurate_as_tol_and_not_only_its_root():
    for seed in range(12):
        case = planted("quadratic", seed)
        c, A, b, cones, P = case.tame
        solution = sj.solve_conic(c - case.x, A, b, cones, P + np.eye(len(c)), tol=1e-10)
        np.testing.assert_allclose(solution.x, case.x, rtol=0, atol=1e-9)


def test_the_units_do_not_change_the_steps():
    for seed in range(6):
        case = planted("quadratic", seed)
        tame, posed = sj.solve_conic(*case.tame), conic.solve(case)
        assert abs(tame.iterations - posed.iterations) <= 2
        np.testing.assert_allclose(case.columns * posed.x, tame.x, atol=1e-4)


@pytest.mark.slow
def test_a_warm_start_that_passes_is_returned():
    p = planted("plain").tame
    whole = sj.solve_conic(*p)
    again = sj.solve_conic(*p, init=sj.Point(whole.x, whole.multiplier))
    assert again.converged and again.iterations == 1
    np.testing.assert_array_equal(again.x, whole.x)


@pytest.mark.slow
def test_a_solve_that_was_cut_short_goes_on():
    p = planted("plain").tame
    part = pickle.loads(pickle.dumps(sj.solve_conic(*p, max_iterations=4, history=True)))
    rest, whole = sj.solve_conic(*p, init=part), sj.solve_conic(*p)
    assert part.status == sj.Status.MAX_ITERATIONS and np.isfinite(part.history).all()
    assert rest.converged and rest.iterations == whole.iterations - 4


def test_the_upper_triangle_of_p_stands_for_the_whole():
    p = planted("quadratic").tame
    np.testing.assert_allclose(sj.solve_conic(*p[:4], np.triu(p.P)).x, sj.solve_conic(*p).x)


@pytest.mark.slow
def test_with_no_interior_the_status_is_honest():
    """[[0, x], [x, t]] is semidefinite only if x = 0, and no multiplier proves that x is least."""
    A, cones = -pack(np.array([[[0, 1], [1, 0]], [[0, 0], [0, 1.0]]])).T, {"s": [2]}
    solution = sj.solve_conic([1.0, 0], A, np.zeros(3), cones)
    assert solution.status in (sj.Status.CONVERGED, sj.Status.MAX_ITERATIONS)
    assert np.isfinite(solution.x).all() and solution.converged == (solution.residual <= 1e-6)
    assert not solution.converged or abs(solution.x[0]) < 1e-5
    # [[0, 1], [1, t]] is never semidefinite, but comes as near as one likes.
    assert not sj.solve_conic([0.0, 0], A * [0, 1], np.array([0, 2**0.5, 0]), cones).converged


@pytest.mark.slow
def test_sparse_data_with_a_traced_pattern_agree_with_clarabel(branches):
    """Cones of one size are apart, and one column is full. No constraint is made dense."""
    rng, n = np.random.default_rng(0), 120
    cones = {"z": 3, "l": 20, "q": [3, 5, 2, 3], "s": [4, 1, 30, 4]}
    s, y, unit = conic._complementary(rng, "plain", cones)
    A = scipy.sparse.random_array((len(s), n), density=0.007, rng=rng).toarray()
    A[rng.permutation(len(s))[:n], np.arange(n)], A[:, 0] = 1, unit
    P = scipy.sparse.diags_array([np.full(n, 2.0), np.ones(n - 1)], offsets=[0, 1])
    p = Programme(-A.T @ (y + unit), A, s + unit, cones, (P + P.T).toarray() - 2 * np.eye(n))
    solve = jax.jit(lambda A: sj.solve_conic(p.c, A, p.b, cones, P))
    solution = solve(sparse.BCOO.fromdense(A))
    assert solution.converged and p.error(solution.x, solution.multiplier) < 1e-5
    np.testing.assert_allclose(solution.x, bench.by_clarabel(p)()[0], atol=1e-3)
    assert f"{len(s) - 3}x{n}xf64" not in solve.lower(sparse.BCOO.fromdense(A)).as_text()


@pytest.mark.slow
def test_gradients_agree_with_finite_differences(branches):
    p, rng = planted("quadratic", 1).tame, np.random.default_rng(0)
    weights = rng.normal(size=len(p.c)), rng.normal(size=len(p.b))

    def loss(c, A, b, B):
        solution = sj.solve_conic(c, A, b, p.cones, B @ B.T, tol=1e-10)
        return weights[0] @ solution.x + weights[1] @ solution.multiplier

    # Perturbed data have a unique solution and multiplier, as planted ones need not.
    data = (
        p.c,
        p.A,
        p.b + 0.5 * conic._complementary(rng, "plain", p.cones)[2],
        rng.normal(size=(6, 6)),
    )
    for k, gradient in enumerate(jax.jit(jax.grad(loss, range(4)))(*data)):
        move = 1e-5 * rng.normal(size=gradient.shape)
        ends = (loss(*data[:k], data[k] + t * move, *data[k + 1 :]) for t in (1, -1))
        assert np.vdot(gradient, move) == pytest.approx(
            float(next(ends) - next(ends)) / 2, rel=1e-3
        )


@pytest.mark.slow
def test_second_derivatives_of_an_eigenvalue():
    """The least t with t I - M semidefinite is the largest eigenvalue of M."""
    M, D = np.random.default_rng(0).normal(size=(2, 4, 4))
    M, D = M + M.T, D + D.T

    def by_cone(t):
        return sj.solve_conic([1.0], -pack(np.eye(4))[:, None], -pack(M + t * D), {"s": [4]}).x[0]

    expected = jax.hessian(lambda t: jnp.linalg.eigvalsh(M + t * D)[-1])(0.0)
    np.testing.assert_allclose(jax.hessian(by_cone)(0.0), expected, rtol=1e-4)


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_status(branches):
    cases = [planted(kind).posed for kind in ("plain", "infeasible", "unbounded", "plain")]
    c, A, b, P = (np.array([p[k] for p in cases]) for k in (0, 1, 2, 4))
    b[-1, 0] = np.nan
    found = sj.solve_batch(lambda c, A, b, P: sj.solve_conic(c, A, b, SMALL[1], P), c, A, b, P)
    assert found.status.tolist() == [0, 2, 3, 4]
    np.testing.assert_allclose(found.x[0], sj.solve_conic(*cases[0]).x, rtol=1e-4)


def test_second_order_cones_of_many_sizes_share_a_few_stacks():
    sizes = (*range(40), *[3] * 500)
    cones, places = _Sizes(z=2, l=1, q=sizes, s=(2,), ep=1).stacked()
    assert len(cones.stacks) <= 6 and cones.rows < 2 * sum(sizes)
    assert len(set(places)) == len(places) == sum(sizes) + 9


@pytest.mark.slow
def test_the_gradient_of_a_batch_hands_lapack_only_small_groups():
    """Two calls on whole batches, as from two layers of a network, could wait on each other."""
    p = planted("quadratic").tame
    gradient = jax.jit(jax.vmap(jax.grad(lambda c: sj.solve_conic(c, *p[1:]).x[0])))
    lines = gradient.lower(np.tile(p.c, (257, 1))).as_text().splitlines()
    calls = [line for line in lines if "custom_call @lapack" in line]
    assert calls and not any("tensor<257x" in line for line in calls)


def test_a_cpu_groups_small_members_unless_that_could_hang_or_fail():
    p = planted("plain").tame

    def order(change, solve=lambda c: sj.solve_conic(c, *p[1:])):
        return grouped_order(jaxprs.make(lambda c: solve(change(c)), p.c).jaxpr)

    assert order(lambda c: c) < 20
    # jaxlib may deadlock on a batch of large factorisations, and a callback has no rule for `vmap`.
    assert order(lambda c: jnp.linalg.solve(jnp.eye(90) + c[0], jnp.ones(90))[: len(c)]) == 90
    assert order(lambda c: jax.pure_callback(np.abs, c, c)) is None
    assert order(jnp.diag, sj.nearest_correlation) is None


@pytest.mark.slow
@pytest.mark.sample("first")
@pytest.mark.parametrize(
    "method",
    [sj.AdaptiveSQP(newton=True), sj.AdaptiveSQP(newton=False), sj.InexactSQP()],
    ids=["newton", "first", "paper"],
)
def test_each_method_takes_an_exponential_cone(method):
    """The least z with exp(x) <= z, [[x, 1], [1, 1]] semidefinite, and |z| <= 5, is e."""
    A = np.zeros((8, 2))
    A[1, 1] = A[2, 0] = A[5, 0] = A[7, 1] = -1
    b, cones = np.array([5, 0, 0, 2**0.5, 1, 0, 1, 0]), {"q": [2], "s": [2], "ep": 1}
    solution = sj.solve_conic([0.0, 1], A, b, cones, method=method, max_iterations=50_000)
    assert solution.converged
    np.testing.assert_allclose(solution.x, [1, np.e], atol=1e-4)
    np.testing.assert_allclose(A.T @ solution.multiplier, [0, -1], atol=1e-4)


@pytest.mark.slow
def test_a_linear_programme_and_the_empty_cones_of_scs():
    A, cones = np.array([[1.0, 1], [-1, 0], [0, -1]]), {"l": 2, "z": 1, "q": [], "p": [], "ed": 0}
    solution = sj.solve_conic([1.0, 2], A, [1.0, 0, 0], cones)
    np.testing.assert_allclose(np.r_[solution.x, solution.multiplier], [1, 0, -1, 0, 1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.sample("H-infinity, blocks", "Lyapunov, conic")
@pytest.mark.parametrize("kind", control.KINDS)
def test_inequalities_with_light_damping_and_mixed_units(kind):
    for seed in range(4):
        case = control.generate(seed, kind, 20 if kind.startswith("Lyapunov") else 12)
        solution = control.solve(case)
        assert solution.converged and solution.iterations <= 50
        assert control.error(case, solution) < 1e-5


@pytest.mark.sample("hinf4", "infp1", "infd1", "gpp100")
@pytest.mark.parametrize(
    "name",
    "arch0 control2 gpp100 hinf1 hinf4 infd1 infp1 mcp100 qap5 theta1 theta4 truss2".split(),  # noqa: SIM905
)
def test_sdplib(data, name):
    p, printed = (
        Programme(*sj.read_sdpa(data / f"sdp/{name}.dat-s")),
        bench.published(data / "sdp")[name],
    )
    solution = sj.solve_conic(*p)
    if "infeasible" in printed:
        assert solution.status == sj.Status["INFEASIBLE" if "primal" in printed else "UNBOUNDED"]
    else:
        assert solution.converged or (name == "hinf1" and solution.status == 1)
        assert bench.agrees(printed, p.value(np.asarray(solution.x)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cones": {"l": 1, "s": [2]}}, r"take 4 \(1 for 'l' \+ 3 for 's'\): row 3 is missing"),
        ({"cones": {"q": [2]}}, "row 2 is the first in no cone"),
        ({"cones": {"soc": [3]}}, "unknown key 'soc'"),
        ({"cones": {"q": [3], "p": [0.5]}}, "power cone"),
        ({"cones": {"q": [4, -1]}}, r"cones\['q'\]\[1\] must be an integer"),
        ({"cones": {"l": 1.5}}, r"cones\['l'\] must be an integer"),
        ({"cones": {"s": [10**9]}}, "row 3 is missing"),
        ({"cones": [3]}, "must be a dict"),
        ({"b": [0, np.nan, 0]}, r"b\[1\] = nan"),
        ({"b": np.zeros((3, 1))}, "b must be a vector"),
        ({"c": [1.0]}, r"A must have shape \(3, 1\)"),
        ({"A": scipy.sparse.csc_array(np.diag([1, np.inf, 0])[:, :2])}, r"A\[1, 1\] = inf"),
        ({"P": [[1, 0], [1, 1.0]]}, "P must be symmetric"),
        ({"P": scipy.sparse.csc_array([[1, 2], [0, 1.0]])}, "P must be positive semidefinite"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"c": np.ones(2), "A": np.ones((3, 2)), "b": np.ones(3), "cones": {"q": [3]}}
    with pytest.raises(ValueError, match=message):
        sj.solve_conic(**given | change)
