PYTHON ?= python3
VENV ?= .venv
# Add sb3, minari and dask to run the tests that need them. sb3 installs torch, which is large.
EXTRAS ?= dev
PINS ?=
BIN = $(VENV)/bin
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
MARKS ?= not slow
PYTEST = pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal -m "$(MARKS)"

.PHONY: demo test test-all test-lowest lint docs

demo: $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python examples/demo.py

test: $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]" $(PINS)
	$(BIN)/python -m compileall -q agents confounded_envs
	$(ONE_THREAD) $(BIN)/python -m $(PYTEST)

test-all:
	$(MAKE) test MARKS=

# uv can resolve each direct dependency to its lowest declared version. pip cannot.
test-lowest: $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable ".[$(EXTRAS)]"
	.venv-lowest/bin/python -m compileall -q agents confounded_envs
	$(ONE_THREAD) .venv-lowest/bin/python -m $(PYTEST)

docs: $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site

lint: $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: set PYTHON" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
