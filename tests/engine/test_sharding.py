"""A batch that is split over devices, by each of JAX's ways to say so."""

import pytest

from tests.helpers import run_python


@pytest.mark.slow
@pytest.mark.parametrize(
    "work", ["correlation", "ceiling", "singular", "qp", "solve", "game", "traffic", "gradient"]
)
def test_each_device_solves_only_its_share(work):
    run_python("-m", "tests.engine.sharded", work, JAX_PLATFORMS="cpu")
