PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n 3 --dist worksteal -q

FUZZ_SECONDS ?= 600
LOWEST := .venv/lowest

.PHONY: demo test test-slow test-lowest lint bench fuzz

demo: .venv/.demo
	$(BIN)/ssr demo

test: .venv/.test
	$(PYTEST) -m "not slow"

test-slow: .venv/.test
	$(PYTEST) -m slow

# The built package, on the lowest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -E 's/\[[a-z]+\]//' pyproject.toml | grep -oE '[A-Za-z][A-Za-z0-9._-]*>=[0-9.]+' | sed 's/>=/==/' > $(LOWEST)/pins
	$(LOWEST)/bin/pip install --quiet --disable-pip-version-check --no-compile -c $(LOWEST)/pins ".[demo,sparkplug,cluster]"
	cd $(LOWEST) && bin/python -c 'import ssr.adapters.web.server, ssr.adapters.mqtt.sparkplug.host, distributed'
	cd $(LOWEST) && bin/ssr --help > /dev/null && bin/ssr demo

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.test
	$(BIN)/python -m tests.benchmarks $(ONLY)

fuzz: .venv/.fuzz
	$(BIN)/python -m tests.fuzz --seconds $(FUZZ_SECONDS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo .venv/.test .venv/.dev .venv/.fuzz: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	$(BIN)/python -m compileall -q adapters config controller formulation
	touch $@
