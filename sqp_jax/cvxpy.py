"""CVXPY models, solved and differentiated in JAX. `import sqp_jax` does not load this module."""

import importlib.util

if importlib.util.find_spec("cvxpy") is None:
    raise ImportError(
        "sqp_jax.cvxpy needs cvxpy: install sqp-jax with its 'cvxpy' extra, or run: "
        "pip install cvxpy"
    )

from sqp_jax._cvxpy.layer import as_function
from sqp_jax._cvxpy.solver import Solver

__all__ = ["Solver", "as_function"]
