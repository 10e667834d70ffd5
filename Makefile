PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A pinned PyTorch keeps results repeatable, and lets pip take a CPU build where one is offered.
TORCH ?= torch==2.13.0
# The driver's CUDA version, if this machine has a GPU. Its tests then get cuFFT, and may not skip.
CUDA := $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA Version: \([0-9]*\).*/\1/p')
GPU := $(if $(CUDA),$(if $(filter 12,$(CUDA)),cuda12,cuda13))

.PHONY: demo test lint bench

demo: $(VENV)/.product
	$(BIN)/gpudeconv demo

test: lint
	GPUDECONV_TEST_GPU=$(GPU) OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal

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
	$(if $(filter cuda12,$(GPU)),$(BIN)/pip uninstall -q -y cupy-cuda13x)
	$(if $(GPU),$(BIN)/pip install -q -e '.[$(GPU)]')
	touch $@
