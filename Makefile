# Each target installs what it needs into .venv. To choose a Python: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
RUN = $(VENV)/bin/python
PYTEST = $(RUN) -m pytest -q -n auto --maxprocesses 4 --dist loadfile
NEAREST = answers conflicts correlation input options scales singular_ceiling work
ON_ACCELERATOR = $(NEAREST:%=tests/matrices/test_%.py) \
	$(addprefix tests/,programmes/test_qp.py core/test_batch.py core/test_gradients.py)

.PHONY: demo test test-slow test-all check-device check-gpu-build lint docs tutorials bench bench-quick tables notebooks clean
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-base
	$(RUN) -m sqp_jax demo

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

# What `test` leaves out: notebooks, outside data, several processes, and the accelerator's branches.
# The table in tests/agreement, and the large networks, run with XLA's own optimisers. The other tests switch those off.
# `test-slow` runs only a sample of the dearest of these tests and of their cases. `test-all` runs every case.
test-slow: SAMPLE = and not exhaustive
test-slow test-all: $(VENV)/has-test
	$(PYTEST) -m "slow and not optimised $(SAMPLE)"
	XLA_FLAGS= $(PYTEST) --dist loadgroup -m "optimised $(SAMPLE)"
	SQP_JAX_BRANCHES=accelerator $(PYTEST) -m "not slow" $(ON_ACCELERATOR)

check-device: $(VENV)/has-base
	$(RUN) -m benchmarks.device

# XLA's CUDA compiler needs no GPU. It takes 1.2 GB, so it has an environment of its own.
check-gpu-build: $(GPU_VENV)/has-compiler
	JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 $(GPU_VENV)/bin/python -m benchmarks.gpu $(ARGS)

lint: $(VENV)/has-lint $(VENV)/has-all
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# Any warning, such as for a broken link, fails the build. Open site/index.html to read the result.
docs: $(VENV)/has-docs
	$(RUN) -m mkdocs build

tutorials: $(VENV)/has-all
	for page in docs/tutorials/*.md; do $(RUN) tools/tutorials.py --update $$page || exit; done

bench: $(VENV)/has-bench
	$(RUN) -m benchmarks $(ARGS)

bench-quick: $(VENV)/has-bench
	$(RUN) -m benchmarks --quick $(ARGS)

tables: $(VENV)/has-bench
	$(RUN) -m benchmarks.tables $(ARGS)

notebooks: $(VENV)/has-test
	$(RUN) notebooks/run.py

clean:
	rm -rf $(VENV) $(GPU_VENV) benchmarks/output site
$(RUN):
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sqp_jax needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)

$(GPU_VENV)/has-compiler: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --editable '.[cvxpy]' nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
	$(GPU_VENV)/bin/python -m pip install --quiet \
		"jax-cuda12-plugin==$$($(GPU_VENV)/bin/python -c 'import jaxlib.version as v; print(v.__version__)')"
	@touch $@

$(VENV)/has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	@touch $@
