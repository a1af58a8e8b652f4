# Each target installs what it needs into .venv. To choose a Python: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test lint bench bench-quick tables notebooks clean
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-base
	$(RUN) -m sqp_jax demo

test: $(VENV)/has-test
	$(RUN) -m pytest -q -n auto --maxprocesses 4 --dist loadfile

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
