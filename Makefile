# Each target installs what it needs into .venv. To choose a Python: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python
PYTEST = $(RUN) -m pytest -q -n auto --maxprocesses 4 --dist loadfile
ON_ACCELERATOR = $(addprefix tests/,models/test_nearness.py models/test_nearness_conflicts.py \
	models/test_correlation.py models/test_qp.py engine/test_batch.py engine/test_gradients.py)

.PHONY: demo test test-all check-device lint bench bench-quick tables notebooks clean
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-base
	$(RUN) -m sqp_jax demo

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

# What `test` leaves out: notebooks, outside data, several processes, and the accelerator's branches.
# The table in tests/agreement, and the large networks, run with XLA's own optimisers. The other tests switch those off.
test-all: $(VENV)/has-test
	$(PYTEST) -m "slow and not optimised"
	XLA_FLAGS= $(PYTEST) --dist loadgroup -m optimised
	SQP_JAX_BRANCHES=accelerator $(PYTEST) -m "not slow" $(ON_ACCELERATOR)

check-device: $(VENV)/has-base
	$(RUN) -m benchmarks.device

lint: $(VENV)/has-lint $(VENV)/has-all
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

bench: $(VENV)/has-bench
	$(RUN) -m benchmarks $(ARGS)

bench-quick: $(VENV)/has-bench
	$(RUN) -m benchmarks --quick $(ARGS)

tables: $(VENV)/has-bench
	$(RUN) -m benchmarks.tables $(ARGS)

notebooks: $(VENV)/has-test
	$(RUN) notebooks/run.py

clean:
	rm -rf $(VENV) benchmarks/output

$(RUN):
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sqp_jax needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	@touch $@
