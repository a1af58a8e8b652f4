"""The solver's heuristics, and the values of its private constants that switch each one off.

The names are under `sqp_jax`. `benchmarks.ablation` tries each in turn. A constant that
only prevents an overflow or an endless loop is not listed.
"""

from math import inf

HEURISTICS = {
    "first-order": {
        "Anderson acceleration": {"_splitting.acceleration._JUMP_BUDGET": 0},
        "the safeguard on acceleration": {"_splitting.acceleration._SAFEGUARD": inf},
        "restarts": {"_splitting.acceleration._MAX_RESTARTS": 1},
        "the rule for beta": {"_splitting.penalty._SMOOTHING": 0},
        "its smoothing": {"_splitting.penalty._SMOOTHING": 1},
        "its balance of the residuals": {"_splitting.penalty._MAX_IMBALANCE": 1},
    },
    "ordered": {
        "the smaller metric": {"_splitting.iterations._SHARE": 1},
        "the floor on beta": {"_splitting.penalty._FAST": -inf},
    },
    "interior-point": {
        "longer steps near the end": {"_interior.steps._NEAREST_BOUNDARY": 0.995},
        "residuals that fall with the products": {"_interior.direction._MAX_LEFT": 0},
    },
    "nearness": {
        "the linear model": {"_matrices.admm.rounds._MAX_MODEL_STEPS": 0},
        "its trust radius": {"_matrices.admm.penalty._REACH": inf},
        "its preconditioner": {"_matrices.admm.factored._MIN_DIAGONAL": inf},
        "its damping": {"_matrices.admm.penalty._DAMPING_FALL": inf},
        "the rule for beta": {"_matrices.admm.penalty._LARGEST_CHANGE": 1},
        "its upper limit": {"_matrices.admm.penalty._HIGH": 1e3},
        "that limit's growth with a distant Q": {"_matrices.admm.penalty._FAR": 1e30},
        "its limit from the share of active bounds": {"_matrices.admm.penalty._GENERIC_ROUNDS": 0},
    },
    "diagonal": {
        "interpolation in the line search": {"_matrices.diagonal._MAX_SHRINK": 0.5},
        "a diagonal that starts large": {"_matrices.diagonal._FALL": 1e30},
    },
    "loadings": {"steps that may go uphill": {"_matrices.descent._REMEMBERED": 1}},
    "traffic": {
        "damped shifts of route": {"_traffic.paths._DAMPING": 1},
        "the floor on a weight's curvature": {"_traffic.weights._MIN_CURVATURE": 0},
        "the penalty's wait for the gap": {"_traffic.problem._GAP_LEAD": 0},
    },
}
