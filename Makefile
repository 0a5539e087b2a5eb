PYTHON ?= python3
CONFIG ?= breast-cancer
BIN := .venv/bin

.PHONY: demo test

demo: .venv/installed
	$(BIN)/python recipes/train.py --config configs/$(CONFIG).yaml $(ARGS)

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2

.venv/installed: pyproject.toml constraints-dev.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r constraints-dev.txt
	$(BIN)/pip install --quiet -c constraints-dev.txt -e ".[dev]"
	touch $@
