PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
SLOW ?= slow
BIN = $(VENV)/bin
# The workers already fill the cores.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n $(JOBS)

.PHONY: demo test test-slow lint docs notebooks bench validate

# `make demo GSS=path/to/gss_2006_2008.csv` runs on the GSS extract.
demo: $(VENV)/.with-core
	@$(BIN)/python -m pymc_raking.demo $(if $(GSS),"$(GSS)")

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow"

# Samplers, simulation studies, back ends, worker processes, notebooks and packaging.
test-slow: $(VENV)/.with-test,docs,nutpie,jax,dask
	$(PYTEST) -m "$(SLOW)"

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

# These three rewrite committed outputs.
notebooks: $(VENV)/.with-docs
	$(BIN)/python -m tests.notebooks

bench: $(VENV)/.with-bench
	$(BIN)/python -m tests.benchmarks $(ONLY)

validate: $(VENV)/.with-validate
	$(BIN)/python -m tests.validation $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@
