PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO_FIT := $(BIN)/jaxtemper fit out/simulated/phantom.nii.gz --mask out/simulated/mask.nii.gz \
	--labels out/simulated/labels.nii.gz --posterior --maps main --overwrite
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --durations 15

.PHONY: demo test test-slow test-all test-oldest lint docs benchmark check-gpu

demo: $(VENV)/.installed
	$(BIN)/jaxtemper simulate --phantom brain --snr 100 --use-phase --out out/simulated --overwrite
	$(DEMO_FIT) --out out/magnitude
	$(DEMO_FIT) --use-phase --out out
	@echo "Open out/report.html, and compare it with out/magnitude/report.html"

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow

test-all: $(VENV)/.has-test
	$(PYTEST)

# Fits scans of each format with the lowest version that we allow of each dependency.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/constraints.txt --editable . hypothesis mpmath pytest
	.venv-oldest/bin/jaxtemper simulate --shape 24,24,1 --use-phase --out .venv-oldest/scan --overwrite
	.venv-oldest/bin/jaxtemper fit .venv-oldest/scan/phantom.nii.gz --use-phase --out .venv-oldest/fit --overwrite
	.venv-oldest/bin/python -m pytest -m "not slow" tests/io/test_formats.py tests/io/test_masks_and_arrays.py tests/diffusion

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs site
	@echo "Open site/index.html"

benchmark: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks $(WHICH)

# CUDA's libraries are large, so they are installed only where there is a GPU.
check-gpu:
	@nvidia-smi --list-gpus 2>/dev/null || { echo "This machine has no NVIDIA GPU that nvidia-smi can find, so there is nothing to check." >&2; exit 1; }
	@$(MAKE) --no-print-directory $(VENV)/.has-cuda
	$(BIN)/python -m benchmarks.device

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxtemper needs Python 3.11 or later; set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

# Installs the package with the extra that the target names.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
