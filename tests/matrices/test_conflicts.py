"""Nearness problems whose constraints conflict, or nearly do."""

import dataclasses

import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.problems import nearest, paper_instance
from benchmarks.reference import Instance, correlation_instance
from tests.helpers import symmetric

N = 12


def conflicting_triangle(last):
    C = symmetric(6, low=-0.3, high=0.3)
    C[:3, :3] = [[1, 0.9, 0.9], [0.9, 1, last], [0.9, last, 1]]
    fixed = np.zeros((N, N), bool)
    fixed[:3, :3] = True
    return correlation_instance(C, fixed)


def _partly_bounded():
    lower, upper = np.full((N, N), -np.inf), np.full((N, N), np.inf)
    upper[0, 0] = upper[1, 1] = 1
    lower[0, 1] = lower[1, 0] = 1.5
    return Instance(symmetric(7), lower, upper)


INFEASIBLE = {
    "fixed triangle": conflicting_triangle(-0.9),
    # The third correlation must be at least 2 * 0.81 - 1 = 0.62.
    "narrowly": conflicting_triangle(0.619),
    "low ceiling": dataclasses.replace(paper_instance(N), ceiling=0.9 * np.eye(N)),
    "floor over ceiling": Instance(
        symmetric(8),
        np.full((N, N), -np.inf),
        np.full((N, N), np.inf),
        ceiling=symmetric(9) + 2 * np.eye(N),
    ),
    "partly bounded": _partly_bounded(),
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible_problems_come_with_a_certificate(name):
    instance = INFEASIBLE[name]
    solution = nearest(instance)
    assert solution.status == sj.Status.INFEASIBLE
    Y = np.asarray(solution.certificate.multiplier)
    assert np.linalg.eigvalsh(Y).min() > -1e-13
    pressure, needed = (Y[0], 0) if len(Y) == 1 else (Y[0] - Y[1], -np.sum(Y[1] * instance.ceiling))
    felt = np.abs(pressure) > 1e-13
    assert (
        np.sum(pressure[felt] * np.where(pressure > 0, instance.upper, instance.lower)[felt])
        < needed
    )
    assert "certificate" in repr(solution)


@pytest.mark.parametrize("last", [0.621, 0.62])
def test_barely_feasible_is_not_infeasible(last):
    solution = nearest(conflicting_triangle(last), max_iterations=3000)
    assert solution.converged or (last == 0.62 and solution.status == sj.Status.MAX_ITERATIONS)


@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "step"},
        {"method": sj.InexactSQP()},
        {"method": sj.InexactSQP(), "criterion": "step", "tol": 1e-2},
    ],
)
@pytest.mark.slow
def test_no_option_calls_an_infeasible_problem_converged(options):
    assert not nearest(INFEASIBLE["low ceiling"], max_iterations=500, **options).converged
