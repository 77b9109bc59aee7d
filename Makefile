# Each target makes its own virtual environment. Choose the interpreter with `make test PYTHON=python3.12 VENV=.venv-3.12`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
JOBS ?= auto
OLDEST ?= .venv-oldest
OLDEST_TESTS := tests/reading tests/records tests/numerics/test_arrays.py tests/cli tests/inference/test_storage.py \
	tests/inference/test_mle_interface.py tests/models/tails/test_fits.py tests/analysis/test_report.py \
	tests/analysis/test_comparison.py tests/samplers/test_steps.py tests/batch/test_many.py tests/batch/test_cluster.py \
	tests/numerics/test_caching.py

.PHONY: demo test test-quick test-oldest lint docs bench calibration install-check

demo: $(VENV)/.has-package
	$(BIN)/bvpareto fit loss_alae --family block-basu --columns loss alae --threshold 25000 10000 --seed 1
	@$(BIN)/python .ci/readme-example

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q --numprocesses $(JOBS) --dist loadfile

test-quick: $(VENV)/.has-test
	$(BIN)/python -m pytest -q --numprocesses $(JOBS) --dist loadfile -m "not slow"

test-oldest: $(OLDEST)/.has-lower-bounds
	$(OLDEST)/bin/python -m pytest -q --numprocesses $(JOBS) --dist loadfile $(OLDEST_TESTS)

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.has-docs
	@rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

calibration: $(VENV)/.has-package
	$(BIN)/python -m benchmarks.clean_samples
	$(BIN)/python -m benchmarks.false_ties
	$(BIN)/python -m benchmarks.convergence
	$(BIN)/python -m benchmarks.confidence
	$(BIN)/python -m benchmarks.commands
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.recorded
	$(BIN)/python -m benchmarks.joint_risks
	$(BIN)/python -m benchmarks.effects
	$(BIN)/python -m benchmarks.margins
	$(BIN)/python -m benchmarks.trends
	$(BIN)/python -m benchmarks.false_alarms
	$(BIN)/python -m benchmarks.events
	$(BIN)/python -m benchmarks.maxima
	$(BIN)/python -m benchmarks.books
	$(BIN)/python -m benchmarks.regions
	$(BIN)/python -m benchmarks.programmes
	$(BIN)/python -m benchmarks.functions
	$(BIN)/python -m benchmarks.many_columns
	$(BIN)/python -m benchmarks.workflow
	$(BIN)/python -m benchmarks.published_estimates

install-check: $(VENV)/.has-package
	bash .ci/install-check $(BIN)/python

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(OLDEST)/.has-lower-bounds: pyproject.toml .ci/lower-bounds
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python .ci/lower-bounds > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/constraints.txt --editable ".[test]"
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV); the first time takes a minute or two."
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter package,$*),,[$*])"
	@touch $@
