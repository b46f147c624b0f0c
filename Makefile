PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv/lowest
# Installing compiles these.
KERNELS := $(shell find pipeline -name '*.[ch]')

.PHONY: demo demo-lowest test test-system lint bench soak constraints

demo: .venv/core.stamp
	$(BIN)/spherewatch demo

# The demo in an environment of its own, with each core dependency at its stated lower bound.
demo-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) deploy/pins.py lowest > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt .
	$(LOWEST)/bin/spherewatch demo --network

# Pins the image to the versions that the tests run on here.
constraints: .venv/test.stamp
	$(BIN)/python deploy/pins.py installed > deploy/constraints.txt

test: .venv/test.stamp
	$(BIN)/pytest -n 2 --dist worksteal -m "not system"

# Long runs of several processes together, and the examples of the manual.
test-system: .venv/test.stamp
	$(BIN)/pytest -n 2 --dist worksteal -m system

lint: .venv/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python deploy/compile_kernels.py

bench: .venv/bench.stamp
	$(BIN)/python -m benchmarks

soak: .venv/test.stamp
	$(BIN)/python -m benchmarks.soak

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core.stamp: pyproject.toml $(KERNELS) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/%.stamp: pyproject.toml $(KERNELS) | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
