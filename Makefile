PYTHON ?= python3
VENV ?= .venv
# Add sb3 to test Stable-Baselines3 and the neural bridge. It installs torch, which is large.
EXTRAS ?= dev,minari,dask
PINS ?=
BIN = $(VENV)/bin

.PHONY: demo test lint

demo: $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/superrl reproduce --quick

test: $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]" $(PINS)
	$(BIN)/python -m compileall -q agents confounded_envs
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4

lint: $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: set PYTHON" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
