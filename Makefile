PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A pinned PyTorch keeps results repeatable, and lets pip take a CPU build where one is offered.
TORCH ?= torch==2.13.0

.PHONY: demo test lint bench

demo: $(VENV)/.product
	$(BIN)/gpudeconv demo

test: lint
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.product
	$(BIN)/pip install -q -e '.[bench]'
	$(BIN)/pytest -q bench

$(VENV)/.product: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.tools: $(VENV)/.product
	$(BIN)/pip install -q '$(TORCH)' -e '.[test]'
	touch $@
