"""The solver's heuristics, and the values of its private constants that switch each one off.

The names are under `sqp_jax._methods`. `benchmarks.ablation` tries each in turn. A constant that
only prevents an overflow or an endless loop is not listed.
"""

from math import inf

HEURISTICS = {
    "first-order": {
        "Anderson acceleration": {"general.acceleration._JUMP_BUDGET": 0},
        "the safeguard on acceleration": {"general.acceleration._SAFEGUARD": inf},
        "restarts": {"general.restarts._MAX_RESTARTS": 1},
        "the rule for beta": {"general.penalty._SMOOTHING": 0},
        "its smoothing": {"general.penalty._SMOOTHING": 1},
        "its balance of the residuals": {"general.penalty._MAX_IMBALANCE": 1},
    },
    "ordered": {
        "the smaller metric": {"general.ordered._SHARE": 1},
        "the floor on beta": {"general.penalty._FAST": -inf},
    },
    "interior-point": {
        "longer steps near the end": {"newton.steps._NEAREST_BOUNDARY": 0.995},
    },
    "nearness": {
        "the linear model": {"nearness.admm._MAX_MODEL_STEPS": 0},
        "its trust radius": {"nearness.safeguard._REACH": inf},
        "its preconditioner": {"nearness.factored._MIN_DIAGONAL": inf},
        "its damping": {"nearness.safeguard._DAMPING_FALL": inf},
        "the rule for beta": {"nearness.penalty._LARGEST_CHANGE": 1},
        "its upper limit": {"nearness.penalty._HIGH": 1e3},
        "that limit's growth with a distant Q": {"nearness.penalty._FAR": 1e30},
        "its limit from the share of active bounds": {"nearness.penalty._GENERIC_ROUNDS": 0},
    },
    "diagonal": {
        "interpolation in the line search": {"nearness.diagonal._MAX_SHRINK": 0.5},
        "a diagonal that starts large": {"nearness.diagonal._FALL": 1e30},
    },
    "loadings": {"steps that may go uphill": {"loadings.descent._REMEMBERED": 1}},
    "traffic": {
        "damped shifts of route": {"traffic.shifts._DAMPING": 1},
        "the floor on a weight's curvature": {"traffic.weights._MIN_CURVATURE": 0},
        "the penalty's wait for the gap": {"traffic.tolls._GAP_LEAD": 0},
    },
}
