"""Solves with nonsmooth terms, and on balls and cones."""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks import sweep
from benchmarks.families import graphical, random_units, terms
from sqp_jax._jax.devices import accelerator_branches
from tests.core.test_invariance import assert_invariant, at
from tests.helpers import compilations

slow = pytest.mark.slow
exhaustive = [slow, pytest.mark.exhaustive]


def cases(names, quick=(), sampled=()):
    marks = {
        name: () if name in quick else slow if name in sampled else exhaustive for name in names
    }
    return [pytest.param(name, marks=marks[name], id=name) for name in names]


def assert_all_solved(family, size, kinds, most_error=1e-4, seeds=4, **options):
    runs = sweep.family_runs(family, range(seeds), [size], most_error, kinds, **options)
    assert [(run.kind, run.outcome) for run in runs if run.outcome != "solved"] == []


@pytest.mark.parametrize(
    "kind", cases(terms.KINDS, ["l1 in a box"], ["entropy", "complex log det"])
)
def test_planted_answers(kind):
    assert_all_solved(terms, terms.SIZES[1], [kind])


@slow
@pytest.mark.parametrize("kind", ["exponential", "infeasible balls", "unbounded nuclear"])
@pytest.mark.sample("exponential")
def test_planted_answers_and_proofs_on_an_accelerators_branches(kind):
    with accelerator_branches(True):
        assert_all_solved(terms, terms.SIZES[0], [kind] + ["infeasible cone"] * ("exp" in kind))


@pytest.mark.parametrize("n", [12, pytest.param(40, marks=exhaustive)])
def test_the_graphical_lasso_in_raw_units(n):
    assert_all_solved(graphical, n, ["lasso", "small penalty", "negative variance"])
    case = graphical.generate(0, "lasso", n)
    assert np.array_equal(graphical.solve(case).x[1] == 0, case.X == 0)

    case = graphical.generate(0, "negative variance", n)
    D, Z = map(np.asarray, graphical.solve(case).certificate.x)
    units = np.sqrt(abs(np.outer(np.diag(case.S), np.diag(case.S))))
    assert np.linalg.eigvalsh(D * units)[0] >= -1e-12 * abs(D * units).max()
    np.testing.assert_allclose(D * units, Z * units, atol=1e-9 * abs(D * units).max())
    assert np.vdot(case.S, D) + np.sum(case.alpha * abs(D)) < 0

    # With a singular S and no penalty the cost falls for ever, but only as a logarithm.
    Y = np.random.default_rng(0).normal(size=(n, n // 2))
    assert not graphical.solve(case._replace(S=Y @ Y.T, alpha=0 * case.S)).converged


@slow
def test_the_latent_part_has_exactly_its_low_rank(branches):
    case = graphical.generate(1, "latent", 40)
    solution, d = graphical.solve(case), np.sqrt(np.diag(case.S))
    assert solution.converged and graphical.error(case, solution) < 1e-5
    assert np.linalg.matrix_rank(solution.x[2] * np.outer(d, d)) == 1


def robust_pca(M, weight=0.3, noise=0.2):
    parts = {"term": sj.NuclearNorm()}, {"term": sj.L1Norm(weight)}, {"domain": sj.Ball(noise)}
    return sj.Problem([sj.Block(None, lambda X: X, shape=M.shape, **part) for part in parts], M)


def corrupted(seed=0):
    rng = np.random.default_rng(seed)
    spikes = 5 * rng.normal(size=(10, 8)) * (rng.random((10, 8)) < 0.1)
    return np.outer(rng.normal(size=10), rng.normal(size=8)) + spikes + rng.normal(0, 0.05, (10, 8))


METHODS = {
    "default": sj.AdaptiveSQP(),
    "mu": sj.AdaptiveSQP(mu=0.01),
    "inexact": sj.InexactSQP(r=3.0),
    "exact": sj.ExactSQP(r=1.0),
    "partial": sj.PartialSplitting(),
    "parallel": sj.ParallelSplitting(),
}


@pytest.mark.parametrize("name", cases(METHODS, ["inexact"], ["exact"]))
def test_robust_pca_agrees_with_cvxpy(name):
    M, (L, S) = corrupted(), (cp.Variable((10, 8)) for _ in range(2))
    cost, limit = cp.normNuc(L) + 0.3 * cp.sum(cp.abs(S)), cp.norm(M - L - S, "fro") <= 0.2
    cp.Problem(cp.Minimize(cost), [limit]).solve(cp.SCS, eps=1e-9)
    solution = sj.solve(robust_pca(M), method=METHODS[name])
    assert solution.converged
    np.testing.assert_allclose(solution.x[:2], [L.value, S.value], atol=1e-4)
    assert np.array_equal(solution.x[1] == 0, abs(S.value) < 1e-6)
    assert np.linalg.matrix_rank(solution.x[0]) == np.linalg.matrix_rank(L.value, 1e-6)


@slow
@pytest.mark.exhaustive
def test_the_proximal_adm_takes_terms():
    case = graphical.generate(0, "lasso", 5)
    d = np.sqrt(np.outer(np.diag(case.X), np.diag(case.X)))
    solution = sj.solve(graphical.problem(case.S * d, case.alpha * d), method=sj.ProximalADM())
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], case.X / d, atol=1e-4)


@slow
@pytest.mark.parametrize("kind", ["nuclear", "log det", "l1", "entropy", "exponential"])
@pytest.mark.sample("log det")
def test_float32(kind):
    with jax.enable_x64(False):
        assert_all_solved(terms, terms.SIZES[0], [kind], 1e-2)


@slow
@pytest.mark.exhaustive
def test_raw_units_in_float32():
    with jax.enable_x64(False):
        assert_all_solved(graphical, 20, ["lasso", "small penalty"], 1e-2, max_iterations=300)


@slow
@pytest.mark.exhaustive
def test_a_log_determinant_under_dense_rows_keeps_its_units():
    """Its costs may be near 0 by chance, and so say nothing of its size."""
    assert_all_solved(terms, terms.SIZES[2], ["log det"], seeds=8, max_iterations=500)


class Hinge(NamedTuple):
    margin: float

    def prox(self, x, step):
        return jnp.where(x > self.margin, x, jnp.minimum(x + step, self.margin))


@slow
def test_a_problem_whose_only_datum_is_in_ones_own_term():
    """A support vector machine. Scaling its margin and dividing its curvature scales its answer."""
    rng, w = np.random.default_rng(0), cp.Variable(4)
    A = rng.normal(size=(30, 4)) + np.eye(1, 4)
    cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - A @ w)))).solve(cp.CLARABEL)
    for unit in (1.0, 1e-6, 1e6):
        blocks = [
            sj.Block(lambda w, unit=unit: w / unit, A, sj.Free()),
            sj.Block(None, lambda z: -z, shape=30, term=Hinge(unit)),
        ]
        solution = sj.solve(sj.Problem(blocks), max_iterations=3000)
        assert solution.converged
        np.testing.assert_allclose(solution.x[0] / unit, w.value, atol=1e-4)


def lasso_data():
    rng = np.random.default_rng(0)
    return rng.normal(size=(12, 20)), rng.normal(size=12)


def lasso(weight, data=None, **options):
    A, b = data or lasso_data()
    block = sj.Block(lambda x: (A @ x - b) @ A, shape=20, term=sj.L1Norm(weight))
    return sj.solve(sj.Problem(block), **options)


def assert_is_the_path(weights, x):
    A, b = lasso_data()
    force = (b[None] - np.asarray(x) @ A.T) @ A / weights[:, None]
    np.testing.assert_allclose(np.where(x == 0, force.clip(-1, 1), np.sign(x)), force, atol=1e-3)


@pytest.mark.parametrize("tiny", [1.0, 1e-16])
def test_least_squares_with_a_null_space_is_not_taken_for_a_ray(tiny):
    """The operator is dense and the block is in no row. One entry of A'b may be a rounded 0."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=(12, 20)), rng.normal(size=12)
        b -= (1 - tiny) * A[:, 0] * (A[:, 0] @ b) / (A[:, 0] @ A[:, 0])
        solution = lasso(0.0, (A, b))
        assert solution.converged, seed
        np.testing.assert_allclose(A @ solution.x[0], b, atol=1e-3)


def test_a_path_of_penalties_compiles_once():
    weights, first = np.geomspace(10, 0.1, 50), lasso(1.0)
    with compilations() as seen:
        path = [lasso(float(weight)).x[0] for weight in weights]
    assert first.converged and not seen and not path[0].any()
    assert_is_the_path(weights, np.array(path))


@slow
def test_a_path_is_a_vmap_or_a_scan_and_a_bad_weight_harms_no_other(branches):
    weights = np.geomspace(10, 0.1, 50)
    cold = jax.jit(jax.vmap(lasso))(np.append(weights, -1))
    assert cold.status.tolist() == [sj.Status.CONVERGED] * 50 + [sj.Status.INVALID_INPUT]
    assert_is_the_path(weights, np.asarray(cold.x[0][:-1]))

    def advance(last, weight):
        solution = lasso(weight, init=last)
        return sj.Point(solution.x, solution.multiplier), solution

    warm = jax.lax.scan(advance, sj.Point((jnp.zeros(20),), jnp.zeros(0)), weights)[1]
    assert_is_the_path(weights, np.asarray(warm.x[0]))
    assert warm.iterations.sum() < cold.iterations.sum()


def latent_lasso(t):
    case = graphical.generate(1, "latent", 6)
    return graphical.problem(
        case.S * (1 + t[0] * np.eye(6)), case.alpha * (1 + t[1]), case.gamma / 2
    )


def complex_blocks(t):
    case = terms.generate(0, "complex nuclear", terms.SIZES[0])
    member = case.members[0]
    term = sj.NuclearNorm(member.parts["term"].weight * (0.5 + t[1]))
    moved = member._replace(parts={"term": term})
    return terms.problem(case._replace(members=[moved], b=case.b * (1 + t[0]).astype(complex)))


DIFFERENTIABLE = {
    "robust pca": lambda t: robust_pca(corrupted() + t[0] * corrupted(1), 0.3 + t[1], 0.2 + t[1]),
    "latent lasso": latent_lasso,
    "complex": complex_blocks,
}


@pytest.mark.parametrize("name", cases(DIFFERENTIABLE, sampled=["robust pca"]))
def test_gradients_agree_with_differences(name):
    def loss(t):
        x = sj.solve(DIFFERENTIABLE[name](t), tol=1e-11).x[0]
        return jnp.sum(abs(x) ** 2)

    both = jax.jit(jax.value_and_grad(loss))
    wanted = [(both(h)[0] - both(-h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(both(np.zeros(2))[1], wanted, rtol=1e-4)


@pytest.mark.parametrize(
    "kind",
    cases(
        ["l1 in a box", "nuclear", "own prox", "log det", "balls"], ["l1 in a box"], ["own prox"]
    ),
)
def test_the_residual_does_not_depend_on_units(kind):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x, s, parts, is_separable = terms._PLANTERS[kind](rng, (4, 3))
        A, y = rng.normal(size=(2, x.size)), rng.normal(size=2)
        force = (y @ A).reshape(x.shape) - s + 1e-3 * rng.normal(size=x.shape)

        def residual(unit, rows, cost, x=x, A=A, y=y, force=force, parts=parts):
            unit = unit.reshape(x.shape) if unit.size > 1 else unit[0]
            scaled = cost / unit**2, cost / unit * (force - x), rows[:, None] * A / np.ravel(unit)
            member = terms.Member(*scaled, parts(unit, cost), x, unit)
            case = terms.Case([member], rows * (A @ x.ravel()), None)
            return float(terms.solve(case, **at((unit * x,), cost * y / rows)).residual)

        assert_invariant(residual, x.size if is_separable else 1, 2, seed=seed)


@slow
@pytest.mark.exhaustive
def test_the_units_of_the_variables_hardly_matter_to_a_graphical_lasso():
    case = graphical.generate(0, "lasso", 12)
    d = random_units(np.random.default_rng(0), 12, 4)
    units = np.outer(d, d)
    plain = graphical.solve(case)
    other = graphical.solve(case._replace(S=case.S * units, alpha=case.alpha * units))
    assert abs(plain.iterations - other.iterations) <= plain.iterations // 3
    np.testing.assert_allclose(other.x[1] * units, plain.x[1], rtol=1e-3)


def test_a_method_of_ones_own_takes_terms_through_prox():
    class Descent(sj.Method):
        def step(self, problem, z, tol, remaining):
            moved = tuple(x - f / 2 for x, f in zip(z.x, problem.evaluate(z.x), strict=True))
            z = sj.Point(problem.prox(moved, 0.5), z.multiplier)
            return z, sj.Step(z, 1.0)

    block = sj.Block(lambda x: x - np.array([3.0, 0.5]), shape=2, term=sj.L1Norm())
    solution = sj.solve(sj.Problem([block] * 3), method=Descent())
    assert solution.converged
    np.testing.assert_allclose(solution.x, [[2, 0]] * 3, atol=1e-5)
    with pytest.raises(ValueError, match="no nonsmooth term"):
        sj.solve(sj.Problem(block), method=sj.AdaptiveSQP(newton=True))
