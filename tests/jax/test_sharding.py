"""A batch or one matrix that is split over devices, by each of JAX's ways to say so."""

import pytest

from tests.helpers import run_python, run_two_processes


@pytest.mark.slow
@pytest.mark.parametrize(
    "work", ["correlation", "ceiling", "singular", "qp", "solve", "game", "traffic", "gradient"]
)
@pytest.mark.sample("solve")
def test_each_device_solves_only_its_share(work):
    run_python("-m", "tests.jax.sharded", work, JAX_PLATFORMS="cpu")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("work", "branches"),
    [
        ("matrix", "auto"),
        ("correlation", "auto"),
        ("explicit_with_other_arguments_on_the_host", "auto"),
        ("gradient", "auto"),
        ("kept_bases", "auto"),
        ("two_solves_on_their_own_axes", "auto"),
    ],
)
@pytest.mark.sample("matrix", "correlation", "kept_bases", "two_solves")
def test_one_matrix_by_rows(work, branches):
    run_python("-m", "tests.jax.by_rows", work, JAX_PLATFORMS="cpu", SQP_JAX_BRANCHES=branches)


@pytest.mark.slow
@pytest.mark.parametrize("work", ["correlation", "explicit_with_other_arguments_on_the_host"])
@pytest.mark.sample("explicit")
def test_one_matrix_over_two_processes(work):
    run_two_processes(lambda *place: ["-m", "tests.jax.by_rows", work, *place], JAX_PLATFORMS="cpu")
