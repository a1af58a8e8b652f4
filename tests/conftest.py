"""Tests run in float64 unless they say otherwise, with implicit rank promotion forbidden."""

import os
from pathlib import Path

import pytest

# Tests run side by side, and idle BLAS threads spin. This must precede NumPy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data():
    """The folder of outside problems, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SQP_JAX_DATA", default))
    if not folder.is_dir():
        pytest.skip("the outside problems are absent: set SQP_JAX_DATA to their folder")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled programme holds many memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
