"""`Solver`, on CVXPY's own tests of a solver, and against Clarabel."""

import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers

import sqp_jax as sj
from benchmarks.models import MODELS
from sqp_jax.cvxpy import Solver

SUITES = "LPs QPs SOCPs SDPs ECPs MixedCPs InfeasibleProblems".split()  # noqa: SIM905
# These need integers, power cones, bounds that are not rows, or one particular solver.
NOT_OURS = "_mi_", "pcp", "power_cone", "bound_attr", "lp_7"
STANDARD = {
    name: getattr(suite, name)
    for suite in (getattr(helpers, f"StandardTest{kind}") for kind in SUITES)
    for name in vars(suite)
    if name.startswith("test_") and not any(word in name for word in NOT_OURS)
}


@pytest.mark.slow
@pytest.mark.sample("lp_0", "lp_3", "socp_1", "sdp_batched", "exp_soc", "eq_constr", "exp_cone")
@pytest.mark.parametrize("name", STANDARD)
def test_the_standard_tests_of_cvxpy(name):
    STANDARD[name](Solver())


@pytest.mark.slow
@pytest.mark.sample("quantum", "ellipsoid", "entropic", "poisson")
@pytest.mark.parametrize("name", MODELS)
def test_models_agree_with_clarabel(name):
    problem = MODELS[name](np.random.default_rng(0))
    expected = problem.solve(cp.CLARABEL)
    assert problem.solve(solver=Solver()) == pytest.approx(expected, rel=1e-5)
    assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters <= 40
    size = max(np.abs(variable.value).max() for variable in problem.variables())
    assert all(np.max(rule.violation()) <= 1e-5 * size for rule in problem.constraints)


@pytest.fixture
def disc():
    """The point of a disc and of a half-plane that is nearest to a target."""
    x, target, normal = cp.Variable(2, "x"), cp.Parameter(2, "target"), cp.Parameter(2, "normal")
    level = cp.Parameter(name="level", value=5.0)
    target.value, normal.value = np.array([3.0, 4]), np.array([1.0, 1])
    rules = [cp.norm(x) <= 1, normal @ x <= level]
    return cp.Problem(cp.Maximize(7 - cp.sum_squares(x - target)), rules)


def test_values_duals_and_statistics(disc, capsys):
    with jax.enable_x64(False):
        assert disc.solve(solver=Solver(), tol=1e-10) == pytest.approx(7 - 16, abs=1e-8)
        assert not jax.config.jax_enable_x64
    np.testing.assert_allclose(disc.var_dict["x"].value, [0.6, 0.8], atol=1e-9)
    np.testing.assert_allclose([rule.dual_value for rule in disc.constraints], [8, 0], atol=1e-7)
    assert disc.solution.opt_val == pytest.approx(disc.value)
    stats = disc.solver_stats
    assert stats.solver_name == "SQP_JAX" and stats.solve_time > 0
    assert stats.num_iters == stats.extra_stats.iterations > 1
    assert "P" in disc.get_problem_data(Solver())[0] and capsys.readouterr().out == ""
    disc.solve(solver=Solver(), tol=1e-10, solver_verbose=True)
    assert "CONVERGED after" in capsys.readouterr().out


def test_new_values_compile_nothing_and_may_start_warm(disc, caplog):
    disc.solve(solver=Solver(), tol=1e-8)
    cold = disc.solver_stats.num_iters
    with jax.log_compiles():
        disc.solve(solver=Solver(), tol=1e-8)
        assert disc.solver_stats.num_iters == 1
        disc.solve(solver=Solver(), tol=1e-8, warm_start=False)
        assert disc.solver_stats.num_iters == cold > 1
        disc.param_dict["normal"].value = np.array([0.0, 10])  # A loses an entry
        disc.solve(solver=Solver(), tol=1e-8)
    np.testing.assert_allclose(disc.var_dict["x"].value, [0.75**0.5, 0.5], atol=1e-6)
    assert "Compiling" not in caplog.text


def test_an_infinite_bound_and_a_conflict(disc):
    disc.param_dict["level"].value = np.inf
    assert disc.solve(solver=Solver(), tol=1e-8) == pytest.approx(-9)
    disc.param_dict["level"].value = -2.0
    assert disc.solve(solver=Solver(), tol=1e-8) == -np.inf and disc.status == cp.INFEASIBLE
    # These multiples of the two rules add up to 0 <= a negative number.
    on_norm, on_plane = (rule.dual_value for rule in disc.constraints)
    assert on_norm >= on_plane * 2**0.5 - 1e-6 and on_norm - 2 * on_plane < 0


@pytest.mark.slow
def test_the_method_of_the_paper_and_a_limit(disc):
    method = sj.InexactSQP()
    with pytest.warns(UserWarning, match="inaccurate"):
        disc.solve(solver=Solver(), method=method, max_iterations=3)
    assert disc.status == cp.USER_LIMIT and disc.solver_stats.extra_stats.average is not None
    assert disc.solve(solver=Solver(method=method)) == pytest.approx(-9, abs=1e-4)
    assert disc.solver_stats.extra_stats.average is not None


def test_what_is_refused(disc):
    x = cp.Variable(3)
    with pytest.raises(cp.SolverError, match="MIP"):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=Solver())
    with pytest.raises(cp.SolverError, match="cannot solve"):
        cp.Problem(cp.Minimize(x[0]), [cp.PowCone3D(*x, 0.3)]).solve(solver=Solver())
    with pytest.raises(TypeError, match="eps"):
        disc.solve(solver=Solver(), eps=1e-3)
    with pytest.raises(ValueError, match="tol"):
        Solver(tol=-1)
    with pytest.raises(KeyError):
        disc.solve(method="not registered")


def test_the_package_alone_never_loads_cvxpy():
    programme = "import sys, sqp_jax; sqp_jax.solve_conic; assert 'cvxpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", programme], check=True)
