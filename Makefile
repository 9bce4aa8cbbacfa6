PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test lint format

setup: .venv/.ready

.venv/.ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "xorcast needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@echo "Compiling the packet loops, once..."
	@$(BIN)/python -m compileall -q $(dir $(wildcard */__init__.py))
	@$(BIN)/python -P -c 'import xorcast.client, xorcast.station, xorcast.codec.jit as jit; jit.load_kernels()'
	@touch $@

demo: setup
	@$(BIN)/xorcast demo

test: setup
	$(BIN)/pytest --numprocesses 2

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@mkdir -p build/typing && ln -sfn ../.. build/typing/xorcast
	$(BIN)/mypy

format: setup
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
