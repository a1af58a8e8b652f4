"""The statuses of `solve` with the default method, and its errors on bad input."""

import chex
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.tree_util import Partial

import sqp_jax as sj
from benchmarks import sweep
from benchmarks.problems import paper_instance, three_blocks
from benchmarks.reference import exact, relative_error


def affine(M, q, x):
    return M @ x + q


def small(
    M,
    q,
    A=((0, 0, 0),),
    b=(0,),
    lower=-np.inf,
    upper=np.inf,
    x=0,
    multiplier=0,
    dtype=float,
    **options,
):
    """A problem in three variables and two rows. All share one compiled solver."""
    M, q, lower, upper, x = (
        np.broadcast_to(v, s).astype(dtype)
        for v, s in ((M, (3, 3)), (q, 3), (lower, 3), (upper, 3), (x, 3))
    )
    A = np.vstack([A, np.zeros((2 - len(A), 3))]).astype(dtype)
    b = np.append(b, np.zeros(2 - len(b))).astype(dtype)
    problem = sj.Problem([sj.Block(Partial(affine, M, q), A, sj.Box(lower, upper))], b)
    return sj.solve(
        problem, init=sj.Point((x,), np.broadcast_to(multiplier, 2).astype(dtype)), **options
    )


EYE, ROTATION = np.eye(3), np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0.0]])
SOLVABLE = {
    "rotation": ({"M": ROTATION, "q": (1, 2, 0)}, (2, -1, 0)),
    "rotation about the origin": ({"M": ROTATION, "q": 0, "x": (1, 1, 0)}, (0, 0, 0)),
    "origin": ({"M": EYE, "q": 0}, (0, 0, 0)),
    "origin held by rows": (
        {"M": EYE, "q": (1, -2, 1), "A": [[1, 1, 0], [1, -1, 0]], "lower": (-9, -9, 0)},
        (0, 0, 0),
    ),
    "linear programme": (
        {"M": 0, "q": (1, 2, 3), "A": [[1, 1, 1]], "b": [1], "lower": 0},
        (1, 0, 0),
    ),
    "no operator": ({"M": 0, "q": 0, "A": [[1, 1, 0], [1, -1, 0]], "b": [3, 1]}, (2, 1, 0)),
    "zero force at the answer": (
        {"M": [[1, -1, 0], [-1, 1, 0], [0, 0, 1]], "q": 0, "A": [[1, 2, 0]], "b": [3]},
        (1, 1, 0),
    ),
    "distant bound": (
        {"M": 0, "q": (-1, 1, 0), "lower": (0, -1e-3, 0), "upper": 1e9},
        (1e9, -1e-3, 0),
    ),
    "tiny box": ({"M": 0, "q": (-1, -1, 1), "lower": 0, "upper": 1e-9}, (1e-9, 1e-9, 0)),
    "distant minimum": ({"M": np.diag([1, 1e-12, 1]), "q": (0, -1, 0)}, (0, 1e12, 0)),
    "wild start": (
        {"M": EYE, "q": -1, "A": [[1, -1, 0]], "x": 1e12, "multiplier": 1e12},
        (1, 1, 1),
    ),
    "repeated row": (
        {"M": EYE, "q": 0, "A": [[1, 1, 1], [1, 1, 1]], "b": [3, 3], "multiplier": (1e7, -1e7)},
        (1, 1, 1),
    ),
    "rounding in rhs": ({"M": EYE, "q": (-1, -3, 0), "A": [[1, -1, 0]], "b": [1e-17]}, (2, 2, 0)),
    "nearly parallel rows": (
        {"M": EYE, "q": 0, "A": [[1, 1, 0], [1, 1.01, 0]], "b": [0, 1]},
        (-100, 100, 0),
    ),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_awkward_problems_are_solved(name, form):
    arguments, answer = SOLVABLE[name]
    solution = small(**arguments, method=form)
    assert solution.converged, solution
    np.testing.assert_allclose(
        solution.x[0], answer, rtol=2e-4, atol=1e-5 * min(np.abs(answer).max() or 1, 1)
    )


@pytest.mark.parametrize(
    "name", ["rotation", "linear programme", "no operator", "rotation about the origin"]
)
@pytest.mark.slow
def test_float32_stays_float32(name):
    arguments, answer = SOLVABLE[name]
    solution = small(**arguments, dtype=np.float32)
    chex.assert_type([solution.x[0], solution.multiplier], np.float32)
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], answer, atol=2e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "arguments",
    [
        {"A": [[1, 1, 1], [0, 0, 0]], "b": [-1, 0], "lower": 0},
        {"A": [[1, -1, 0], [1, -1, 0]], "b": [0, 1]},
        {"A": [[1, 2, 3], [1, 0, -1]], "b": [6.1, 0], "lower": 0, "upper": 1},
        {"A": [[1, 2, 3], [0, 0, 0]], "b": [1, 1]},
    ],
)
def test_infeasible_comes_with_a_farkas_certificate(arguments, dtype, form):
    solution = small(EYE, 1, **arguments, dtype=dtype, method=form)
    assert solution.status == sj.Status.INFEASIBLE
    y = np.asarray(solution.certificate.multiplier, float)
    pressure = np.array(arguments["A"]).T @ y
    bounds = np.where(pressure > 0, arguments.get("upper", np.inf), arguments.get("lower", -np.inf))
    felt = np.abs(pressure) > 100 * np.finfo(dtype).eps ** 0.7
    assert pressure[felt] @ bounds[felt] < y @ arguments["b"]


def test_a_huge_start_does_not_hide_infeasibility(form):
    assert not small(0, 0, [[1, -1, 0], [1, -1, 0]], [0, 1], x=1e10, method=form).converged


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "arguments",
    [
        {"M": np.zeros((3, 3)), "q": (-1, 0, 1), "A": [[1, -1, 0]], "b": [1], "lower": 0},
        {"M": np.diag([1, 0, 1]), "q": (1, -1, 0), "A": [[0, 0, 0]]},
        {"M": np.outer([1, 2, 3], [1, 2, 3]), "q": (1, 0, 0), "A": [[0, 1, -1]], "b": [2]},
    ],
)
def test_unbounded_comes_with_a_direction(arguments, dtype):
    solution = small(**arguments, dtype=dtype)
    if dtype == np.float32 and np.all(arguments["M"]):
        # Single precision cannot tell a dense singular matrix from an ill-conditioned one.
        assert not solution.converged
        return
    assert solution.status == sj.Status.UNBOUNDED
    d = np.asarray(solution.certificate.x[0], float)
    np.testing.assert_allclose(
        np.vstack([arguments["A"], arguments["M"]]) @ d, 0, atol=np.finfo(dtype).eps ** 0.35
    )
    assert d @ arguments["q"] < -0.1 and d.min() >= arguments.get("lower", -1)


def test_a_non_monotone_operator_is_named():
    solution = small(-EYE, -1, lower=0)
    assert not solution.converged
    assert "not monotone" in repr(solution)


def test_planted_sweep_has_no_false_verdict(form):
    tally = sweep.sweep(range(12), [(8, 20)], form)
    assert sum(counts["false"] + counts["NaN"] for counts in tally.values()) == 0
    assert sum(counts["solved"] for counts in tally.values()) >= (60 if form.newton is None else 57)


@pytest.mark.slow
def test_the_general_form_on_the_papers_three_blocks():
    """A problem that is built anew from the blocks is not known to be a nearness problem."""
    instance, low = paper_instance(20), paper_instance(20, (0.8, 0.9))
    problem, low = (sj.Problem(p.blocks, p.rhs) for p, _ in map(three_blocks, (instance, low)))
    solution = sj.solve(problem)
    assert solution.converged
    assert relative_error(solution.x[0], exact(instance)) < 5e-6
    assert sj.solve(problem, init=solution).iterations <= 4
    assert sj.solve(low).status == sj.Status.INFEASIBLE


def identity(x):
    return x


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.Problem([]), "at least one Block"),
        (lambda: sj.Block(3), "operator must be callable"),
        (lambda: sj.Block(identity, domain=sj.PSDCone), r"write PSDCone\(\)"),
        (lambda: sj.Block(identity, np.ones(3)), "coupling must be a matrix"),
        (lambda: sj.Box([0, 2], [1, 1]), r"lower\[1\] = 2 and upper\[1\] = 1"),
        (lambda: sj.Problem(sj.Block(identity)), r"blocks\[0\] needs a shape"),
        (
            lambda: sj.Problem(sj.Block(jnp.sum, shape=3)),
            r"operator must return the block's shape \(3,\)",
        ),
        (
            lambda: sj.Problem(sj.Block(identity, np.ones((2, 3))), np.ones(3)),
            r"gives shape \(2,\), but rhs",
        ),
        (lambda: sj.Problem(sj.Block(identity, np.ones((2, 3)), shape=4)), "has 3 columns"),
        (lambda: sj.Problem(sj.Block(identity, [[1, np.inf]])), r"coupling\[0, 1\] = inf"),
        (
            lambda: sj.Problem(sj.Block(identity, scipy.sparse.csr_array([[0, np.nan]]))),
            r"coupling\[0, 1\] = nan",
        ),
        (lambda: sj.Problem(sj.Block(identity, [[1, 1]]), [np.nan]), r"rhs\[0\] = nan"),
        (lambda: sj.Problem(sj.Block(identity, shape=2), [1]), "no block has a coupling"),
        (lambda: sj.Problem(sj.Block(identity, lambda x: x - 1, shape=2)), "must be linear"),
        (
            lambda: sj.Problem(sj.Block(identity, domain=sj.PSDCone(), shape=4)),
            r"needs shape=\(n, n\)",
        ),
        (
            lambda: sj.Problem(sj.Block(identity, domain=sj.Box(np.zeros(3), 1), shape=2)),
            "lower and upper",
        ),
    ],
)
def test_bad_problems_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        sj.solve(build())
