PYTHON ?= python3
BIN := .venv/bin
# Packages are installed without bytecode, and each of the tests' processes would compile them anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint wheel-test newest-test lowest-test optimised-test

demo: .venv/runtime.stamp
	$(BIN)/airig svm

test: .venv/dev.stamp
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-all: .venv/dev.stamp
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The main job from a built wheel, in a new environment outside the checkout.
wheel-test: .venv/dev.stamp
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/python -m build --outdir "$$scratch" . >/dev/null; \
	$(PYTHON) -m venv "$$scratch/env"; cd "$$scratch"; \
	env/bin/pip install --quiet --no-compile ./*.whl; \
	env/bin/airig svm --no-cache --plot convergence.png

# A short subset on the newest JAX, which may need a newer Python than $(PYTHON).
newest-test:
	.ci/newest-jax

# A short subset on the lowest versions that pyproject.toml allows.
lowest-test:
	PYTHON=$(PYTHON) .ci/lowest

# A short subset compiled as users compile it; the other tests turn XLA's optimisations off.
optimised-test: .venv/dev.stamp
	AIRIG_TEST_OPTIMISED=1 $(BIN)/pytest -q -p no:cacheprovider \
		tests/test_promises.py::test_a_program_gives_the_same_numbers \
		tests/app/test_commands.py::test_default_data_reaches_the_optimum \
		tests/kinks/test_problems.py::test_a_penalty_on_least_squares

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runtime.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@
