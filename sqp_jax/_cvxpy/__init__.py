"""The adapter between CVXPY and `solve_conic`.

CVXPY's *canonical form* is a conic programme, whose x holds the model's variables and further ones.
"""

import re

import cvxpy

# Before this version, CVXPY does not say how it has rewritten a model's parameters and variables.
_OLDEST = (1, 9)

if tuple(map(int, re.findall(r"\d+", cvxpy.__version__)[:2])) < _OLDEST:
    raise ImportError(
        f"sqp_jax.cvxpy needs CVXPY {_OLDEST[0]}.{_OLDEST[1]} or later, but {cvxpy.__version__} is "
        "installed: run pip install --upgrade cvxpy"
    )
