PYTHON ?= python3
CONFIG ?= breast-cancer
BIN := .venv/bin
# The environment of test-oldest. One that exists is used.
OLDEST ?= .venv-oldest
# Two workers of one thread each. Without cached bytecode, every subprocess would compile again.
WORKERS ?= 2
TESTING := PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1
PYTEST := -m pytest -n $(WORKERS) --dist worksteal

.PHONY: demo lint pytest test quick test-oldest test-gpu docs

demo: .venv/installed
	$(BIN)/python recipes/train.py --config configs/$(CONFIG).yaml $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint docs pytest

pytest: .venv/installed
	$(TESTING) $(BIN)/python $(PYTEST) $(ARGS)

quick: .venv/installed
	$(BIN)/ruff check .
	$(TESTING) $(BIN)/python $(PYTEST) -m "not slow" $(ARGS)

test-oldest: $(OLDEST)/installed
	$(TESTING) $(OLDEST)/bin/python $(PYTEST) $(ARGS)

# With whatever torch PYTHON has, since the environment of the other targets has the CPU's.
test-gpu:
	$(PYTHON) -m benchmarks.gpu $(ARGS)

docs: .venv/installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . site

.venv/installed: pyproject.toml constraints-dev.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(PIP_FLAGS) -r constraints-dev.txt
	$(BIN)/pip install --quiet $(PIP_FLAGS) -c constraints-dev.txt -e ".[dev]"
	touch $@

$(OLDEST)/installed: pyproject.toml constraints-oldest.txt
	test -x $(OLDEST)/bin/python || $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet -c constraints-oldest.txt -e ".[dev]"
	touch $@
