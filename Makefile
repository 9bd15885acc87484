PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test test-slow lint

demo: $(INSTALLED)
	$(BIN)/qtorch forecast --out runs/demo

test: $(INSTALLED)
	$(BIN)/pytest -q -n 2 -m "not slow"

test-slow: $(INSTALLED)
	$(BIN)/pytest -q -n 2 -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
