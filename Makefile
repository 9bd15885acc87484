PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test test-slow test-oldest lint docs gpu-check gpu-check-slow

demo: $(INSTALLED)
	$(BIN)/qtorch demo --out runs/demo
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

docs: $(INSTALLED)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs site

# These two use the machine's own Python and torch, and install nothing.
gpu-check:
	$(PYTHON) -m experiments.gpu_check $(ARGS)

gpu-check-slow:
	$(PYTHON) -m experiments.gpu_check --slow --out runs/gpu-check-slow $(ARGS)

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -nE 's/^    "([a-z-]+)(\[[a-z]+\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/pins.txt --editable ".[dev]"
	.venv-oldest/bin/pytest -q -n 2

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
