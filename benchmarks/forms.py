"""Newton's method beside the first-order form: a batch of games, and QPs of growing size."""

import functools

import jax
import numpy as np
import scipy.sparse

import sqp_jax as sj
from benchmarks.problems import cart_pole
from benchmarks.timing import clock, in_turns

_FORMS = {"Newton": sj.AdaptiveSQP(newton=True), "first-order": sj.AdaptiveSQP(newton=False)}


def _market(method, unit_costs, powers, cap):
    """Cournot's firms, with the demand curve of Murphy, Sherali and Soyster, under a joint cap."""

    def cost(i, q):
        making = unit_costs[i] * q[i] + q[i] * (q[i] / 5) ** powers[i] / (1 + powers[i])
        return making - q[i] * (5000 / q.sum()) ** (1 / 1.1)

    firms = len(unit_costs)
    costs = [functools.partial(cost, i) for i in range(firms)]
    return sj.solve_game(costs, [1] * firms, shared=np.ones(firms), limit=cap, method=method)


def games(quick: bool) -> list[dict]:
    rng, count = np.random.default_rng(0), 128 if quick else 1024
    data = rng.uniform(2, 10, (count, 5)), rng.uniform(0.8, 1.3, (count, 5))
    data = jax.device_put((*data, rng.uniform(50, 300, count)))
    solvers = {
        name: functools.partial(jax.jit(jax.vmap(functools.partial(_market, method))), *data)
        for name, method in _FORMS.items()
    }
    first = {name: clock(solve, 1) for name, solve in solvers.items()}
    return [
        {
            "form": name,
            "members": count,
            "converged": int(first[name].result.converged.sum()),
            "most iterations": int(first[name].result.iterations.max()),
            "seconds": seconds,
            "compile s": first[name].first,
        }
        for name, seconds in in_turns(solvers, 5).items()
    ]


def _easy(n: int) -> tuple:
    """The nearest point whose neighbouring entries differ by little."""
    A = scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)
    return scipy.sparse.eye_array(n), np.random.default_rng(0).normal(size=n), A, -0.5, 0.5


def crossover(quick: bool) -> list[dict]:
    """A form that does not converge is charged for its 100,000 iterations, and marked."""
    cases = [("controller", n, cart_pole(n // 5)[:5]) for n in (500, 1000)]
    cases += [("easy sparse", n, _easy(n)) for n in (500, 1000)]
    rows = []
    for kind, n, arguments in cases[: 1 if quick else None]:
        row = {"problem": kind, "n": n}
        for name, method in (_FORMS | {"default": sj.AdaptiveSQP()}).items():
            solve = functools.partial(sj.solve_qp, *arguments, method=method)
            jax.block_until_ready(solve(tol=0.9))  # this compiles it, and ends soon
            timing = clock(functools.partial(solve, tol=1e-6), 3, patience=2, compiled=True)
            done = timing.result.converged
            row[f"{name} s"] = timing.seconds
            row[f"{name} iterations"] = int(timing.result.iterations) if done else "unfinished"
        rows.append(row)
    return rows
