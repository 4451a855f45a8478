# Each target works on a fresh machine. They share one virtual environment, and add what they need to it.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs bench paper

demo: $(VENV)/.product
	$(BIN)/splitpsf demo -o out/demo --overwrite

# Two test processes of one thread each are faster than one process of two threads.
test: $(VENV)/.tools
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadgroup $(ARGS)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/python -m docs.builder out/site

bench: $(VENV)/.tools
	$(BIN)/python -m benchmarks $(ARGS)

paper: $(VENV)/.product
	$(BIN)/python examples/paper/run_all.py -o out/paper --workers 2 $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.product

$(VENV)/.tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[all,dev]"
	touch $@ $(VENV)/.product
