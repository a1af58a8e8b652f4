"""Tests run in float64 unless they say otherwise, with implicit promotion of any kind forbidden."""

import gc
import importlib.metadata
import os
from pathlib import Path

import pytest

# Tests run side by side, and idle BLAS threads spin. This must precede NumPy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Compiling is most of the tests' time, and XLA's optimisers are most of that. Set XLA_FLAGS, even
# to nothing, to test optimised code. XLA aborts on a flag that it does not know.
_VERSION = tuple(int(part) for part in importlib.metadata.version("jaxlib").split(".")[:2])
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
    + " --xla_cpu_use_fusion_emitters=false"
    * (_VERSION <= (0, 10)),
)

import jax  # noqa: E402

import sqp_jax as sj  # noqa: E402
from sqp_jax._jax.devices import accelerator_branches  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Tracing makes millions of small objects. Recording where each came from, and searching them for
# garbage as often as Python would, takes a tenth of the tests' time.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)


def pytest_collection_modifyitems(items):
    for item in items:
        if "data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
        if item.get_closest_marker("slow") and _is_left_out_of_the_sample(item):
            item.add_marker(pytest.mark.exhaustive)


def _is_left_out_of_the_sample(item):
    """Each case of a slow test is a compile. So `make test-slow` takes only some of the dearest."""
    if sample := item.get_closest_marker("sample"):
        return not any(word in item.callspec.id for word in sample.args)
    # Every other test takes the CPU's branches.
    return "branches" in item.fixturenames and item.callspec.params["branches"] == "cpu"


@pytest.fixture(params=["cpu", pytest.param("accelerator", marks=pytest.mark.slow)])
def branches(request):
    """Run a test on the branches of each kind of device."""
    with accelerator_branches(request.param == "accelerator"):
        yield request.param


@pytest.fixture(params=[None, pytest.param(False, marks=pytest.mark.slow)], ids=["newton", "first"])
def form(request):
    """The default method on a small problem, and the form that a large one would take."""
    return sj.AdaptiveSQP(newton=request.param)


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
