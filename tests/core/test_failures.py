"""A point that is not finite ends a solve at once, in every form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.problems import factor_correlations, grid_network
from sqp_jax._jax.trees import select

C = factor_correlations(8, days=20)
FORMS = {
    "newton": lambda **options: sj.solve_qp(C @ C, C[0], C[1:], -0.1, 0.1, history=True, **options),
    "general": lambda **options: sj.solve_qp(C @ C, C[0], C[1:], -0.1, 0.1, **options),
    "admm": lambda **options: sj.nearest_correlation(C, lower=-0.3, **options),
    "diagonal": lambda **options: sj.nearest_correlation(C, **options),
    "completion": lambda **options: sj.complete_matrix(C, np.abs(C - 0.5) > 0.49, **options),
    "traffic": lambda **options: sj.solve_traffic(grid_network(0, 3, 3), **options),
}


class Overflowing(sj.AdaptiveSQP):
    """The default method, whose point is spoilt after `sound` steps. Its residual hides that."""

    sound: int = 0

    def init(self, problem, start):
        return super().init(problem, start), jnp.zeros((), jnp.int32)

    def step(self, problem, state, tol, remaining):
        inner, report = super().step(problem, state[0], tol, remaining)
        spoilt = jax.tree.map(lambda leaf: leaf + jnp.nan, report.point)
        point = select(state[1] < self.sound, report.point, spoilt)
        return (inner, state[1] + 1), report._with(point=point)


@pytest.mark.parametrize(
    "form", [pytest.param(f, marks=[pytest.mark.slow] * (f != "diagonal")) for f in FORMS]
)
def test_the_last_finite_point_is_returned(form):
    # Newton's form begins by judging the start, which is no iteration.
    newton, counts = (None, (0, 2, 3)) if form == "newton" else (False, (0, 1, 2))
    methods = (Overflowing(newton=newton, sound=k) for k in counts)
    start, first, second = (FORMS[form](method=method, tol=1e-13) for method in methods)
    for solution in (start, first, second):
        assert solution.status == sj.Status.NUMERICAL_FAILURE
        assert np.isfinite(solution.x).all() and np.isfinite(solution.multiplier).all()
    assert start.iterations < first.iterations < second.iterations < 500
    assert np.isnan(start.residual) and np.isfinite(second.residual)
    assert not np.array_equal(first.x, second.x)


class Doubling(sj.Method):
    def step(self, problem, z, tol, remaining):
        z = sj.Point((2.0**100 * z.x[0],), z.multiplier)
        return z, sj.Step(z, 1.0)


def test_a_users_method_that_overflows():
    problem = sj.Problem(sj.Block(lambda x: jnp.tanh(x) - 2, domain=sj.Free(), shape=1))
    solution = sj.solve(problem, method=Doubling(), init=sj.Point(np.ones(1)), criterion="step")
    assert solution.status == sj.Status.NUMERICAL_FAILURE and solution.iterations == 11
    assert solution.x[0][0] == 2.0**1000
