# Each target makes its own virtual environment. Choose the interpreter with `make test PYTHON=python3.12 VENV=.venv-3.12`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
JOBS ?= auto

.PHONY: demo test lint docs bench calibration install-check

demo: $(VENV)/.has-package
	$(BIN)/bvpareto fit loss_alae --columns loss alae --threshold 25000 10000 --seed 1

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q --numprocesses $(JOBS) --dist loadfile

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

calibration: $(VENV)/.has-package
	$(BIN)/python -m benchmarks.false_ties
	$(BIN)/python -m benchmarks.convergence
	$(BIN)/python -m benchmarks.confidence
	$(BIN)/python -m benchmarks.commands
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.recorded
	$(BIN)/python -m benchmarks.joint_risks
	$(BIN)/python -m benchmarks.effects

install-check: $(VENV)/.has-package
	bash .ci/install-check $(BIN)/python

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV); the first time takes a minute or two."
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter package,$*),,[$*])"
	@touch $@
