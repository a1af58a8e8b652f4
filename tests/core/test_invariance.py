"""No residual, and no test of a certificate, depends on the user's units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.tree_util import Partial

import sqp_jax as sj
from benchmarks.families import barriers, games, programmes, random_units, singular
from sqp_jax._core.couplings import Matrix
from sqp_jax._core.operators import Affine
from sqp_jax._core.sets.box import interval
from sqp_jax._core.verdict import certificates
from sqp_jax._core.verdict.units import Units
from sqp_jax._programmes.rows import _pose


class Stay(sj.Method):
    """It returns its start, so the solve's residual is that of the start."""

    def step(self, problem, z, tol, remaining):
        return z, sj.Step(z, 0.0)


def at(x, multiplier):
    return {"method": Stay(), "init": sj.Point(x, multiplier), "max_iterations": 1}


def assert_invariant(measure, *counts, seed):
    """`measure` takes the units of the variables, of the rows and of the objective."""
    rng = np.random.default_rng(seed)
    plain = measure(*(np.ones(count) for count in (*counts, ())))
    assert np.isfinite(plain) and plain != 0
    for _ in range(3):
        found = measure(*(random_units(rng, count, 6) for count in (*counts, ())))
        assert found == pytest.approx(plain, rel=1e-6), seed


def rescaled(P, q, A, lower, upper, lengths, rows, cost):
    P = cost * P / np.outer(lengths, lengths)
    return P, cost * q / lengths, rows[:, None] * A / lengths, rows * lower, rows * upper


def nearby(rng, values):
    """The values with a little noise, and some of them nearly 0, so that floors come into play."""
    noise = 10 ** rng.uniform(-7, -2) * rng.normal(size=np.shape(values))
    return np.asarray(values) * (1 + noise) + 1e-3 * noise


@pytest.mark.parametrize(
    "store", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=pytest.mark.slow)]
)
def test_a_qp(store):
    for seed, kind in enumerate(programmes.KINDS[: 12 if store is np.asarray else 2]):
        rng, tame = np.random.default_rng(seed), programmes.generate(seed, kind, 12).tame
        if kind == "distant bounds":  # rescaled beyond 1e20, they would stand for infinity
            tame = (
                *tame[:3],
                *(np.where(np.isfinite(b), np.clip(b, -1e12, 1e12), b) for b in tame[3:]),
            )
        solution = sj.solve_qp(*tame)
        x, y = nearby(rng, solution.x), nearby(rng, solution.multiplier)

        def residual(lengths, rows, cost, tame=tame, x=x, y=y):
            P, q, A, *ends = rescaled(*tame, lengths, rows, cost)
            point = at(lengths * x, cost * y / rows)
            return float(sj.solve_qp(store(P), q, store(A), *ends, **point).residual)

        assert_invariant(residual, 12, 24, seed=seed)


@pytest.mark.parametrize("kind", games.KINDS)
def test_a_game(kind):
    for seed in range(6):
        rng, case = np.random.default_rng(seed), games.generate(seed, kind, 4)
        x, prices = np.abs(nearby(rng, case.x)), rng.uniform(0, 2, 2)

        def residual(lengths, rows, money, case=case, x=x, prices=prices):
            scaled = case._replace(lengths=lengths, rows=rows, money=money)
            return float(games.solve(scaled, **at(lengths * x, money * prices / rows)).residual)

        assert_invariant(residual, 4, 2, seed=seed)


@pytest.mark.parametrize("kind", ["entropy", pytest.param("two sides", marks=pytest.mark.slow)])
def test_an_operator_that_is_infinite_at_the_anchor(kind):
    for seed in range(0, 8, 2):
        rng, c = np.random.default_rng(seed), barriers.generate(seed, kind, 16)
        x, y = c.x * rng.uniform(0.99, 1.01, 16), rng.normal(size=5)

        def residual(lengths, rows, cost, c=c, x=x, y=y):
            forces, A = cost / lengths, rows[:, None] * c.A / lengths
            parts = forces * c.weights, lengths * c.scales, forces * c.costs, A, lengths * c.x
            point = at((lengths * x,), cost * y / rows)
            return float(barriers.solve(barriers.Case(kind, *parts), **point).residual)

        assert_invariant(residual, 16, 5, seed=seed)


def cubic(length, cost, Q, x):
    return cost / length * ((x / length) ** 3 + x / length - Q)


def flattened(A, x):
    return A @ x.ravel()


def test_entries_that_a_set_ties_share_a_unit():
    """One block is on a cone, one on a simplex, and one is free and in no row."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        B, Q, A = rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), rng.normal(size=(2, 2, 9))
        x, y = (B @ B.T, rng.dirichlet(np.ones(9)), rng.normal(size=3)), rng.normal(size=2)

        def residual(lengths, rows, cost, Q=Q, A=A, x=x, y=y):
            units = lengths[0], lengths[1], lengths[2:]
            targets = Q + Q.T, Q.ravel(), Q[0] * [1, 0, 1]
            couplings = (
                *(Partial(flattened, rows[:, None] * A[i] / units[i]) for i in range(2)),
                None,
            )
            domains = sj.PSDCone(), sj.Simplex(units[1]), sj.Free()
            blocks = [
                sj.Block(Partial(cubic, unit, cost, target), coupling, domain, target.shape)
                for unit, target, coupling, domain in zip(
                    units, targets, couplings, domains, strict=True
                )
            ]
            point = at(tuple(map(np.multiply, units, x)), cost * y / rows)
            return float(sj.solve(sj.Problem(blocks, rows), **point).residual)

        assert_invariant(residual, 5, 2, seed=seed)


@jax.jit
def strengths(P, q, A, lower, upper, x, y, ray):
    free = interval(jnp.full_like(q, -jnp.inf), jnp.full_like(q, jnp.inf))
    problem = _pose(Affine(Matrix(P), q), free, Matrix(A), interval(lower, upper))
    point = sj.Point(problem.project((x, A @ x)), y)
    given = problem, Units.of(problem, point.x), point
    return certificates.farkas_test(*given, y)[0], certificates.ray_test(*given, (ray, A @ ray))[0]


@pytest.mark.parametrize("kind", ["distant conflict", "ray"])
def test_the_strength_of_a_certificate(kind):
    for seed in range(0, 18, 3):
        rng, case = np.random.default_rng(seed), singular.generate(seed, kind, 12)
        proof, (B, q, A, upper) = singular.solve(case).certificate, case.tame
        y, ray = (v + 1e-6 * rng.normal(size=v.shape) for v in (-proof.multiplier, proof.x))
        tame, x = (B @ B.T, q, A, np.full_like(upper, -np.inf), upper), rng.normal(size=12)

        def strength(lengths, rows, cost, tame=tame, x=x, y=y, ray=ray):
            point = lengths * x, cost * y / rows, lengths * ray
            return float(strengths(*rescaled(*tame, lengths, rows, cost), *point)[kind == "ray"])

        assert_invariant(strength, 12, len(A), seed=seed)
