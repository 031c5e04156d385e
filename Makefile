PYTHON ?= python3
VENV ?= .venv
VENV_GPU ?= .venv-gpu
GPU_EXTRAS := gpu-check$(if $(shell command -v nvidia-smi),$(shell echo ,cuda,dev))
BIN := $(VENV)/bin
# Python compiles what is imported, which is a small share of what is installed.
unexport PYTHONDONTWRITEBYTECODE
PIP := python -m pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt
INSTALL := $(BIN)/$(PIP)
ONE_CORE := $(shell command -v taskset >/dev/null && echo taskset -c 0)
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile
GPU_VENV := $(if $(shell command -v nvidia-smi),$(VENV_GPU),$(VENV))
GPU_PYTHON ?= $(firstword $(wildcard $(GPU_VENV)/bin/python) $(PYTHON))
GPU_TESTS := $(GPU_PYTHON) -m pytest tests/backend/cuda/test_card.py

.PHONY: demo docs docs-outputs test test-slow test-all test-gpu lint check-gpu bench bench-gpu bench-kinds bench-regression bench-seasons bench-all paper clean

demo: $(VENV)/installed-examples
	$(BIN)/python examples/demo.py

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs out/site
	$(BIN)/python -m validation.links out/site
	@echo "Open out/site/index.html."

# Runs the pages' code, and rewrites the output and the pictures that they show.
docs-outputs: $(VENV)/installed-examples
	$(BIN)/python -m validation.pages

test: $(VENV)/installed-dev
	$(PYTEST) -m "not slow and not exhaustive and not gpu" $(TESTS)

test-slow: $(VENV)/installed-dev
	$(PYTEST) -m "slow and not exhaustive and not gpu" --dist worksteal $(TESTS)

# The GPU's compiler needs Linux, and Python 3.12 or later.
test-all: $(VENV)/installed-dev
	$(PYTEST) --dist worksteal
	if $(BIN)/python -c 'import sys; sys.exit(sys.platform != "linux" or sys.version_info < (3, 12))'; \
	then $(MAKE) check-gpu PYTHON=$(BIN)/python GPU_CASES=--methods; fi

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: bench-jobs bench-accuracy bench-speed bench-scaling

bench-all: bench bench-atlas bench-noise bench-corrections bench-questions bench-answers bench-kinds bench-regression bench-seasons bench-sharing bench-groups bench-samplers bench-calibration bench-files bench-cluster bench-report bench-reading

# CUDA's plugin gets an environment of its own, since without a card it complains at each start.
check-gpu: $(VENV_GPU)/installed-gpu
	$(VENV_GPU)/bin/python -m benchmarks.gpu_compiled $(GPU_CASES)

# These two install nothing. They use an environment that `make` has made, or else $(PYTHON).
# The test that fills the card runs last, and alone.
test-gpu:
	$(GPU_TESTS) --numprocesses auto --maxprocesses 8 -k "not out_of_memory" $(if $(QUICK),-m "not slow")
	$(if $(QUICK),,$(GPU_TESTS) -k out_of_memory)

bench-gpu:
	$(GPU_PYTHON) -m benchmarks.gpu $(if $(QUICK),--quick)

bench-kinds: $(VENV)/installed-dev
	-$(INSTALL) Rbeast
	$(ONE_CORE) $(BIN)/python -m benchmarks.kinds

bench-regression: $(VENV)/installed-dev
	$(ONE_CORE) $(BIN)/python -m benchmarks.regression

bench-seasons: $(VENV)/installed-dev
	$(INSTALL) statsmodels
	$(BIN)/python -m benchmarks.seasons

bench-%: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks.$*

paper: $(VENV)/installed
	$(BIN)/python -m benchmarks.paper

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(INSTALL) --editable ".[$*]"
	touch $@

.PRECIOUS: $(VENV)/installed-%

$(VENV_GPU)/installed-gpu: pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12) and "This needs PYTHON=python3.12 or later.")'
	$(PYTHON) -m venv $(VENV_GPU)
	$(VENV_GPU)/bin/$(PIP) --editable ".[$(GPU_EXTRAS)]"
	touch $@

clean:
	rm -rf $(VENV) .venv-new $(VENV_GPU) out
