"""The solver's heuristics, and the values of its private constants that switch each one off.

The names are under `sqp_jax._methods`. `benchmarks.ablation` tries each in turn.
"""

from math import inf

NEVER = 10**9

HEURISTICS = {
    "first-order": {
        "Anderson acceleration": {"general.acceleration._JUMP_BUDGET": 0},
        "the safeguard on acceleration": {"general.acceleration._SAFEGUARD": inf},
        "restarts": {"general.restarts._MAX_RESTARTS": 1},
        "the rule for beta": {"general.penalty._SMOOTHING": 0},
        "its smoothing": {"general.penalty._SMOOTHING": 1},
        "its balance of the residuals": {"general.penalty._MAX_IMBALANCE": 1},
        "its rule for a side that has not moved": {"general.penalty._STILL": 1e3},
        "its limit on one change": {"general.penalty._MAX_EVIDENCE": 1e30},
        "the limit on huge costs": {"general.penalty._OUTLIER": inf},
        "the margin on the curvature": {"general.curvature._MARGIN": 1},
        "the memory of the curvature": {"general.curvature._FADE": 0},
        "small guess": {"general.curvature._NEGLIGIBLE": 1},
        "fall": {"general.curvature._FALL": 0},
        "extra passes on the first curvature": {"general.restarted.FIRST_ROUNDS": 1},
        "slope margin": {"general.simultaneous._SLOPE_MARGIN": 1.5},
        "the limit on the metric's growth": {"general.simultaneous._MAX_GROWTH": 1e30},
        "retreat": {"general.simultaneous._RETREAT": 1.5},
    },
    "ordered": {
        "the smaller metric": {"general.ordered._SHARE": 1},
        "measured growth": {"general.ordered._MIN_GROWTH": 2, "general.ordered._MAX_GROWTH": 2},
        "the large first beta of a projection": {"general.penalty._OVER_SLOPE": 1},
        "the floor on that beta": {"general.penalty._FAST": -inf},
        "shortest wait": {"general.schedule._SHORTEST_WAIT": 1},
        "hoped": {"general.schedule._HOPED_RATE": 0},
    },
    "interior-point": {
        "residuals that fall with the products": {"newton.direction._MAX_LEFT": 0},
        "longer steps near the end": {"newton.steps._NEAREST_BOUNDARY": 0.995},
        "useful move": {"newton.steps._USEFUL_MOVE": inf},
        "damping after a failure": {"newton.steps._DAMPING_GROWTH": 1},
        "suspicious step": {"newton.steps._SUSPICIOUS_STEP": 0},
        "suspicious size": {"newton.steps._SUSPICIOUS_SIZE": inf},
        "the limit on distant bounds": {"newton.start._MAX_ROOM": inf},
        "further runs": {"newton.quadratic._MAX_RUNS": 1},
        "least conflict": {"newton.quadratic._MIN_CONFLICT": inf},
        "far": {"newton.quadratic._FAR": 1},
    },
    "nearness": {
        "the linear model": {"nearness.admm._MAX_MODEL_STEPS": 0},
        "its adaptive goal": {
            "nearness.stacked.Stacked.goal_power": 0,
            "nearness.factored.Factored.goal_power": 0,
        },
        "its trust radius": {"nearness.safeguard._REACH": inf},
        "its preconditioner": {"nearness.factored._MIN_DIAGONAL": inf},
        "its damping": {"nearness.safeguard._DAMPING_FALL": inf},
        "the rule for beta": {"nearness.penalty._LARGEST_CHANGE": 1},
        "its limit on one change": {"nearness.penalty._LARGEST_CHANGE": 1e30},
        "its waits": {"nearness.penalty._REVIEW_SHARE": NEVER},
        "its lower limit": {"nearness.penalty.LEAST": 1e-30},
        "its upper limit": {"nearness.penalty._HIGH": 1e3},
        "that limit's growth with a distant Q": {"nearness.penalty._FAR": 1e30},
        "its limit from the share of active bounds": {"nearness.penalty._GENERIC_ROUNDS": 0},
        "its fall after a failure": {"nearness.safeguard._PENALTY_FALL": 1},
    },
    "diagonal": {
        "parabola": {"nearness.diagonal._MAX_SHRINK": 0.5},
        "tightest": {"nearness.diagonal._TIGHTEST_GOAL": 0},
        "damping": {"nearness.diagonal._DAMPING": 0},
        "least damping": {"nearness.diagonal._MIN_DAMPING": 0},
        "margin": {"nearness.diagonal._MARGIN": 0.5},
        "continuation": {"nearness.diagonal._FALL": 1e30},
    },
    "loadings": {
        "first length": {"loadings.descent._FIRST_LENGTH": 1},
        "longest": {"loadings.descent._LONGEST": inf},
        "steps that may go uphill": {"loadings.descent._REMEMBERED": 1},
    },
    "traffic": {
        "damped shifts": {"traffic.shifts._DAMPING": 1},
        "least curvature": {"traffic.weights._MIN_CURVATURE": 0},
        "cut": {"traffic.weights._MAX_CUT": 1},
        "shortest": {"traffic.weights._SHORTEST": 0},
        "fast": {"traffic.weights._FAST": 0.4},
        "longer rounds in a stall": {"traffic.weights._PATIENCE": NEVER},
        "a growing penalty on limits": {"traffic.tolls._SLOW": inf},
        "its wait for the gap": {"traffic.tolls._GAP_LEAD": 0},
        "ample": {"traffic.rounds._AMPLE": 0},
    },
}
