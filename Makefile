PYTHON ?= python3
# Of the dependencies: those in constraints.txt, or the oldest or newest that pyproject.toml admits.
VERSIONS ?= pinned
PINS_pinned := cat constraints.txt
PINS_oldest := sed -nE 's/^    "([a-z-]+)(\[[a-z]+\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml
PINS_newest := true
$(if $(PINS_$(VERSIONS)),,$(error VERSIONS must be pinned, oldest or newest))

VENV := $(patsubst %-pinned,%,.venv-$(VERSIONS))
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed

.PHONY: demo test test-slow lint docs gpu-check gpu-check-slow

demo: $(INSTALLED)
	$(BIN)/qtorch demo --out runs/demo
	$(BIN)/qtorch forecast --out runs/demo

test: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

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

# The launcher is copied, even by an editable install.
$(INSTALLED): pyproject.toml constraints.txt qtorch/cli/_launcher.py
	$(PYTHON) -m venv $(VENV)
	$(PINS_$(VERSIONS)) > $(VENV)/pins.txt
	$(BIN)/pip install --quiet --constraint $(VENV)/pins.txt --editable ".[dev]"
	touch $@
