PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo test test-full lint bench

demo: .venv/has-plot
	$(BIN)/python examples/demo.py

test: lint
	$(PYTEST) -m "not full"

test-full: lint
	XLA_FLAGS= $(PYTEST)

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench
	$(BIN)/python benchmarks/kernels.py
	$(BIN)/python benchmarks/setup_time.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One mark for each extra that has been installed.
.PRECIOUS: .venv/has-%
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
