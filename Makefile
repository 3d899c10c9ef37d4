PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The notebooks' kernel is the first `python` on the path.
PYTEST := PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pytest -n auto --dist loadgroup

.PHONY: demo test test-slow lint bench

demo: $(VENV)/installed
	$(BIN)/cdfilter-four-tank

test: $(VENV)/installed-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-dev
	$(PYTEST) -m slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed
	$(BIN)/python benchmarks/side_by_side.py
	$(BIN)/python benchmarks/long_records.py
	$(BIN)/python benchmarks/tuning.py
	$(BIN)/python benchmarks/smoothing.py
	$(BIN)/python benchmarks/ensembles.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/installed
