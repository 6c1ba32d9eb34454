PYTHON ?= python3
BIN := .venv/bin
# Packages are installed without bytecode, and each of the tests' processes would compile them anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint wheel-test newest-test

demo: .venv/runtime.stamp
	$(BIN)/airig svm

test: .venv/dev.stamp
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

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runtime.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@
