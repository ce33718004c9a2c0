PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint firmware install

demo: $(VENV)/.product
	$(BIN)/bms demo -o bms-demo

install: $(VENV)/.product

test: $(VENV)/.tools
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto $(ARGS)

lint: $(VENV)/.tools
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# firmware_c holds the default output; a test fails when it is stale.
firmware: $(VENV)/.product
	$(BIN)/bms generate --split -o firmware_c

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.product
