"""Every front end, as a function of arrays that may all be traced."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import sqp_jax as sj
from benchmarks.problems import grid_network

# Above 32, cuSOLVER takes the routine that large matrices take.
ORDER = 40
_SQUARE, _ROW = (ORDER, ORDER), (ORDER,)


class FrontEnd(NamedTuple):
    solve: Callable[..., sj.Solution]
    shapes: tuple[tuple[int, ...], ...]
    has_derivative: bool = True

    def arguments(self, dtype: Any, batch: tuple[int, ...] = ()) -> tuple:
        return tuple(jax.ShapeDtypeStruct(batch + shape, dtype) for shape in self.shapes)

    def gradient(self, *arrays: jax.Array) -> Any:
        """The solve, and the derivative of its answer in the first argument."""
        return jax.value_and_grad(lambda *a: jax.tree.leaves(self.solve(*a).x)[0].real.sum())(
            *arrays
        )


def nearest(Q, M, lower, upper) -> sj.Solution:
    return sj.nearest_matrix(Q, lower=lower, upper=upper, ceiling=M)


def three_blocks(method: sj.Method, Q, M, lower, upper) -> sj.Solution:
    return sj.solve(sj.three_block_problem(Q, ceiling=M, lower=lower, upper=upper), method=method)


def _restricted_correlation(C, weights) -> sj.Solution:
    fixed = np.pad(np.ones((3, 3), bool), (0, len(C) - 3))
    return sj.nearest_correlation(C, fixed=fixed, weights=weights)


def _density_matrix(real, imaginary) -> sj.Solution:
    trace = sj.LinearConstraint(jnp.trace, 1.0, 1.0)
    return sj.nearest_matrix(jax.lax.complex(real, imaginary), constraints=trace)


def _toeplitz(C) -> sj.Solution:
    ties = sj.LinearConstraint(lambda X: X[1:, 1:] - X[:-1, :-1], 0.0, 0.0)
    return sj.nearest_correlation(C, constraints=ties)


def _general(q, M, A, method) -> sj.Solution:
    block = sj.Block(lambda x: M @ x + x**3 + q, A)
    return sj.solve(sj.Problem(block, jnp.ones_like(A[:, 0])), method=method)


def _shared_rows(q) -> sj.Solution:
    """Under `vmap`, products with one matrix make the batch the last axis in memory."""
    A = np.random.default_rng(0).normal(size=(2 * len(q), len(q))).astype(q.dtype)
    return sj.solve_qp(A.T @ A, q, A, -1.0, 1.0, method=sj.AdaptiveSQP(newton=False))


def _conic(c, b) -> sj.Solution:
    """A is sparse, and has every kind of row that Newton's method takes."""
    A = scipy.sparse.random_array((len(b), len(c)), density=0.01, dtype=c.dtype, rng=0)
    return sj.solve_conic(c, A, b, {"z": 2, "l": 4, "q": [3, 3], "s": [ORDER], "ep": 2})


def _layer(C, a) -> sj.Solution:
    """A CVXPY model with parameters in c, A and b."""
    import cvxpy as cp

    from sqp_jax.cvxpy import as_function

    X, given = cp.Variable(C.shape, PSD=True), [cp.Parameter(C.shape), cp.Parameter(a.shape)]
    cost = cp.sum_squares(X - given[0]) - cp.log(X[0, 0])
    problem = cp.Problem(cp.Minimize(cost), [cp.norm(X @ given[1]) <= given[1][0]])
    return as_function(problem, given, [X])(C, a)


def _on_a_cone(C, A) -> sj.Solution:
    blocks = [
        sj.Block(lambda P: C, lambda P: A.T @ P + P @ A, sj.PSDCone(), C.shape),
        sj.Block(lambda S: S, lambda S: S, sj.PSDCone(), C.shape),
    ]
    return sj.solve(sj.Problem(blocks, -C))


def _game(prices) -> sj.Solution:
    costs = [lambda x, i=i: x[i] * (x.sum() - prices[i]) for i in range(3)]
    return sj.solve_game(costs, [1, 1, 1], shared=np.ones((1, 3), prices.dtype), limit=1.0)


def _traffic(demand) -> sj.Solution:
    network = grid_network(0, side=3, zones=4)
    fields = {
        k: np.asarray(getattr(network, k), demand.dtype) for k in ("free_flow_time", "capacity")
    }
    return sj.solve_traffic(network.replace(demand=demand, **fields))


def _terms(S, M) -> sj.Solution:
    """Every spectral step, and a stack of like blocks on a cone, tied by named constraints."""
    parts = {"term": sj.NuclearNorm()}, {"term": sj.L1Norm(0.1)}
    blocks = [
        sj.Block(lambda X: S, {"link": lambda X: X}, shape=S.shape, term=sj.NegativeLogDet()),
        *(sj.Block(None, {"link": lambda X: X}, shape=S.shape, **part) for part in parts),
        *(
            sj.Block(lambda x, q=q: x - q, {"sum": jnp.sum}, sj.ExponentialCone(), 3)
            for q in M[:3, :3]
        ),
    ]
    return sj.solve(sj.Problem(blocks, {"link": M, "sum": 1.0}))


_GENERAL_SHAPES = (_ROW, _SQUARE, (5, ORDER))
FRONT_ENDS = {
    "nearest_matrix": FrontEnd(nearest, (_SQUARE,) * 4),
    "hermitian": FrontEnd(_density_matrix, (_SQUARE,) * 2),
    "nearest_correlation": FrontEnd(sj.nearest_correlation, (_SQUARE,)),
    "fixed_entries": FrontEnd(_restricted_correlation, (_SQUARE,) * 2),
    "toeplitz": FrontEnd(_toeplitz, (_SQUARE,)),
    "shrink_correlation": FrontEnd(
        functools.partial(sj.shrink_correlation, max_condition=100.0), (_SQUARE,) * 2
    ),
    "low_rank_correlation": FrontEnd(lambda C: sj.low_rank_correlation(C, 3), (_SQUARE,), False),
    "factor_correlation": FrontEnd(
        lambda C, H: sj.factor_correlation(C, 3, weights=H), (_SQUARE,) * 2, False
    ),
    "complete_matrix": FrontEnd(lambda C: sj.complete_matrix(C, ~jnp.isnan(C)), (_SQUARE,)),
    "three_block_problem": FrontEnd(
        functools.partial(three_blocks, sj.AdaptiveSQP(mu=0.01)), (_SQUARE,) * 4
    ),
    "solve": FrontEnd(functools.partial(_general, method=sj.InexactSQP()), _GENERAL_SHAPES),
    "terms": FrontEnd(_terms, (_SQUARE,) * 2),
    "solve_qp": FrontEnd(lambda q, P, A: sj.solve_qp(P, q, A, -1.0, 1.0), _GENERAL_SHAPES),
    "first_order_qp": FrontEnd(_shared_rows, (_ROW,)),
    "solve_conic": FrontEnd(_conic, (_ROW, (18 + ORDER * (ORDER + 1) // 2,))),
    "cone_blocks": FrontEnd(_on_a_cone, ((6, 6),) * 2),
    "as_function": FrontEnd(_layer, ((4, 4), (4,))),
    # A game compiles both the Newton form and the first-order one.
    "solve_game": FrontEnd(_game, ((3,),)),
    "solve_traffic": FrontEnd(_traffic, ((4, 4),)),
}
