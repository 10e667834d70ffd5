PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The versions that the tests are known to pass with. `make test CONSTRAINTS=` takes the newest instead.
CONSTRAINTS ?= constraints.txt
# pip reads the second variable for the environment in which it builds a package.
PINNED := $(if $(CONSTRAINTS),PIP_CONSTRAINT=$(CONSTRAINTS) PIP_BUILD_CONSTRAINT=$(CONSTRAINTS))
INSTALL := $(PINNED) $(BIN)/pip install -q
# The launch code is also tested over the oldest CuPy that pyproject.toml allows, which goes in a folder of its own.
OLDEST_CUPY := cupy-cuda13x==14.2.0
# Its denoisers are tested as priors. They need neither torchvision, which must match PyTorch's build, nor torchmetrics.
DEEPINV := deepinv==0.5.0 einops==0.8.2 natsort==8.4.0
# The driver's CUDA version, if this machine has a GPU. Its tests then get cuFFT, and may not skip.
CUDA := $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA Version: \([0-9]*\).*/\1/p')
GPU := $(if $(CUDA),$(if $(filter 12,$(CUDA)),cuda12,cuda13))

.PHONY: demo test lint bench constraints wheels

demo: $(VENV)/.product
	$(BIN)/gpudeconv demo

test: lint
	GPUDECONV_TEST_GPU=$(GPU) GPUDECONV_TEST_OLDEST_CUPY=$(VENV)/oldest-cupy OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 \
		$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.product
	$(INSTALL) -e '.[bench]'
	$(BIN)/pytest -q bench

# For `python -m bench.on_gpu --wheels .wheels`, on a GPU machine that has the usual scientific stack but no network.
WHEELS ?= PyWavelets imagecodecs ptwt docstring-parser cucim-cu13
WHEELS_PYTHON ?= 3.12
wheels:
	rm -rf .wheels
	$(PYTHON) -m pip download -q --no-deps --only-binary=:all: --python-version $(WHEELS_PYTHON) -d .wheels \
		$(foreach glibc,2_17 2_27 2_28,--platform manylinux_$(glibc)_x86_64) $(WHEELS)

# NVIDIA's own libraries are left out: they must follow the machine's driver and its build of PyTorch.
constraints: $(VENV)/.tools
	echo '# The test environment, for Python 3.11 on Linux. `make constraints` writes this file.' > constraints.txt
	$(BIN)/pip freeze --exclude-editable | grep -v -E '^(nvidia-|cuda-(toolkit|bindings)=)' | sed 's/+.*//' >> constraints.txt

$(VENV)/.product: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	touch $@

$(VENV)/.tools: $(VENV)/.product
	$(INSTALL) -e '.[test]'
	$(INSTALL) --no-deps $(DEEPINV)
	$(if $(filter Linux,$(shell uname)),$(BIN)/pip install -q --no-deps --upgrade --target $(VENV)/oldest-cupy $(OLDEST_CUPY))
	$(if $(filter cuda12,$(GPU)),$(BIN)/pip uninstall -q -y cupy-cuda13x)
	$(if $(GPU),$(INSTALL) -e '.[$(GPU)]')
	touch $@
