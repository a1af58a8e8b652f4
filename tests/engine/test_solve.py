"""The general interface: blocks, couplings, sets and statuses, with the default method."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.experimental import sparse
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


def test_matrix_couplings_act_on_the_columns_of_a_matrix_block():
    """The paper's A_i are 3n x n."""
    instance, eye = paper_instance(4), np.eye(4)
    Q, M = instance.Q, instance.ceiling
    blocks = [
        sj.Block(lambda U: U - Q, np.kron([[1], [1], [0]], eye), sj.PSDCone()),
        sj.Block(lambda V: V + Q - M, np.kron([[1], [0], [1]], eye), sj.PSDCone()),
        sj.Block(
            lambda W: W - Q, np.kron([[0], [-1], [1]], eye), sj.Box(instance.lower, instance.upper)
        ),
    ]
    solution = sj.solve(sj.Problem(blocks, np.vstack([M, 0 * M, M])), method=sj.InexactSQP())
    assert relative_error(solution.x[2], exact(instance)) < 2e-5


@pytest.mark.slow
def test_every_kind_of_coupling_in_one_problem():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(5, 3, 4)) * (rng.random((5, 3, 4)) < 0.6)
    centres, b = rng.normal(size=(6, 4)), rng.normal(size=3)
    padded = sparse.BCOO.fromdense(A[2], nse=14)
    couplings = [
        A[0].tolist(),
        scipy.sparse.csr_array(A[1]),
        padded,
        sparse.BCSR.fromdense(A[3]),
        lambda x: A[4] @ x,
        None,
    ]
    blocks = [
        sj.Block(lambda x, c=c: x - c, coupling, sj.Free(), 4)
        for c, coupling in zip(centres, couplings, strict=True)
    ]
    solution = sj.solve(sj.Problem(blocks, b))
    whole = np.hstack([*A, np.zeros((3, 4))])
    multiplier = np.linalg.solve(whole @ whole.T, b - whole @ centres.ravel())
    np.testing.assert_allclose(
        np.concatenate(solution.x), centres.ravel() + whole.T @ multiplier, atol=1e-5
    )
    np.testing.assert_allclose(solution.multiplier, multiplier, atol=1e-5)


def test_a_sparse_coupling_is_never_made_dense():
    n = 200_000  # the dense matrix would take 160 GB
    A = scipy.sparse.kron(scipy.sparse.eye_array(n // 2), np.ones((1, 2)), format="csr")
    centre = np.random.default_rng(0).uniform(0, 1, n)
    solution = sj.solve(sj.Problem(sj.Block(lambda x: x - centre, A), np.ones(n // 2)))
    np.testing.assert_allclose(solution.x[0], centre + A.T @ (1 - A @ centre) / 2, atol=1e-5)


class Ball:
    def __init__(self, radius):
        self.radius = radius

    def project(self, x):
        return x / jnp.maximum(1, jnp.linalg.norm(x) / self.radius)


@pytest.mark.parametrize("method", [sj.AdaptiveSQP(), sj.InexactSQP()])
def test_a_users_set_needs_only_project(method):
    def find(radius):
        block = sj.Block(lambda x: x - jnp.array([3.0, 4.0]), domain=Ball(radius), shape=2)
        return sj.solve(sj.Problem([block]), method=method).x[0]

    np.testing.assert_allclose(
        jax.jit(jax.vmap(find))(jnp.array([1.0, 10.0])), [[0.6, 0.8], [3, 4]], atol=2e-5
    )


def cournot(q):
    """Murphy, Sherali and Soyster (1982). It is undefined at zero output, and NaN below it."""
    price = (5000 / q.sum()) ** (1 / 1.1)
    costs = jnp.array([10.0, 8, 6, 4, 2]) + (q / 5) ** (1 / jnp.array([1.2, 1.1, 1, 0.9, 0.8]))
    return costs - price + q * price / (1.1 * q.sum())


@pytest.mark.parametrize("method", [sj.AdaptiveSQP(), sj.InexactSQP()])
def test_an_operator_undefined_on_the_boundary(method):
    for start in (0.0, 1e-3, 1e4):
        solution = sj.solve(
            sj.Problem(sj.Block(cournot)), method=method, init=sj.Point(np.full(5, start))
        )
        # InexactSQP never shrinks R, so from a steep place it is safe but slow.
        if solution.converged or isinstance(method, sj.AdaptiveSQP) or start != 1e-3:
            assert solution.converged
            np.testing.assert_allclose(
                solution.x[0], [36.932511, 41.818141, 43.706578, 42.659240, 39.178952], rtol=2e-5
            )


def test_entropy_on_a_simplex():
    costs = np.linspace(0, 12, 7)
    solution = sj.solve(sj.Problem(sj.Block(lambda x: jnp.log(x) + costs, np.ones((1, 7))), 1))
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], scipy.special.softmax(-costs), rtol=1e-3)


def test_a_steep_operator():
    targets = np.array([1e-3, 1.0, 1e8])
    solution = sj.solve(
        sj.Problem(sj.Block(lambda x: jnp.exp(x) - targets, domain=sj.Free(), shape=3))
    )
    assert solution.converged
    np.testing.assert_allclose(solution.x[0][2], np.log(1e8), rtol=1e-5)


@pytest.mark.parametrize("method", [sj.AdaptiveSQP(), sj.InexactSQP()])
def test_nan_from_an_operator_is_a_numerical_failure(method):
    def operator(edge, x):
        return jnp.where(x > edge, jnp.nan, x - 5)

    for edge in (-1.0, 2.0):
        solution = sj.solve(sj.Problem(sj.Block(Partial(operator, edge), shape=2)), method=method)
        assert solution.status == sj.Status.NUMERICAL_FAILURE
        assert "NaN" in repr(solution)


def test_a_function_is_read_afresh_at_each_solve():
    state = {"centre": np.ones(2), "shift": 0.0}
    problem = sj.Problem(sj.Block(lambda x: x - state["centre"] - state["shift"], shape=2))
    for centre, shift in ((1.0, 0.0), (2.0, 0.0), (2.0, 1.0)):
        state.update(centre=np.full(2, centre), shift=shift)
        np.testing.assert_allclose(sj.solve(problem).x[0], centre + shift, rtol=1e-5)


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
