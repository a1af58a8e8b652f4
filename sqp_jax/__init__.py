"""Structured monotone variational inequalities and nearest matrices, on JAX.

SQP here means square quadratic proximal, not sequential quadratic programming.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sqp_jax._api import *  # noqa: F403

# From JAX 0.11 on, loading this module empties the cache of every `jit`. So if JAX is in use, it is
# loaded now, and not in the middle of the user's work.
if "jax" in sys.modules:
    importlib.import_module("jax.extend")

__version__ = "0.1.0"

__all__ = [  # noqa: F405
    "AdaptiveSQP",
    "Ball",
    "Block",
    "Box",
    "ConvexSet",
    "Entropy",
    "ExactSQP",
    "ExponentialCone",
    "Fit",
    "Free",
    "GroupNorm",
    "InexactSQP",
    "L1Norm",
    "LinearConstraint",
    "LogQuadraticADM",
    "Method",
    "NegativeLogDet",
    "Network",
    "NonNegative",
    "NuclearNorm",
    "PSDCone",
    "ParallelSplitting",
    "PartialSplitting",
    "Point",
    "Problem",
    "ProximalADM",
    "Report",
    "SecondOrderCone",
    "Shrunk",
    "Simplex",
    "Solution",
    "SolveOptions",
    "Status",
    "Step",
    "complete_matrix",
    "factor_correlation",
    "low_rank_correlation",
    "nearest_correlation",
    "nearest_matrix",
    "plot_history",
    "random_instance",
    "read_sdpa",
    "read_tntp",
    "repair_correlation",
    "repair_covariance",
    "shrink_correlation",
    "solve",
    "solve_batch",
    "solve_conic",
    "solve_game",
    "solve_qp",
    "solve_traffic",
    "three_block_problem",
]


def __getattr__(name: str) -> Any:
    # JAX loads at the first use of a name, so that `sqp-jax --help` answers at once.
    if name not in __all__:
        raise AttributeError(f"module 'sqp_jax' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module("sqp_jax._api"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
