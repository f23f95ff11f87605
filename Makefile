PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
# Narrow the tests by their paths, and the slow ones by their markers too.
TESTS ?=
SLOW ?= slow
BIN = $(VENV)/bin
# The workers already fill the cores.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n $(JOBS) $(TESTS)
# Or each process that a test starts would compile all of PyMC's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow studies lint docs notebooks bench validate

# `make demo GSS=path/to/gss_2006_2008.csv` runs on the GSS extract.
demo: $(VENV)/.with-core
	@$(BIN)/python -m pymc_raking.demo $(if $(GSS),"$(GSS)")

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow and not study"

# Samplers, back ends, worker processes, notebooks and packaging.
test-slow: $(VENV)/.with-test,docs,nutpie,jax,bambi
	$(PYTEST) -m "($(SLOW)) and not study"

# The tests that compare long runs of samplers and simulations.
studies: $(VENV)/.with-test,docs,nutpie,jax,dask
	$(PYTEST) -m study

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build -q -W --keep-going -c docs . build/docs

# These three rewrite committed outputs.
notebooks: $(VENV)/.with-docs
	$(BIN)/python -m tests.notebooks

bench: $(VENV)/.with-bench
	$(BIN)/python -m tests.benchmarks $(ONLY)

validate: $(VENV)/.with-validate $(if $(ONLY),,studies)
	$(BIN)/python -m tests.validation $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@
