PYTHON ?= python3
BIN := .venv/bin
# dask-cuda pins an older Dask, so this second environment also tests the oldest one we support.
CLUSTER := .venv-cluster/bin
SYSTEM_PACKAGES := g++ iproute2 libpmi2-0 munge openssl slurm-client slurmctld slurmd

.PHONY: demo test lint test-cluster test-gpu bench

demo: .venv/.examples
	$(BIN)/python examples/demo.py

test: .venv/.test
	$(BIN)/python -m pytest

lint: .venv/.lint .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-cluster: .venv-cluster/.installed
	dpkg -s $(SYSTEM_PACKAGES) >/dev/null 2>&1 || { apt-get update -q && \
		DEBIAN_FRONTEND=noninteractive apt-get install -qy $(SYSTEM_PACKAGES); }
	.ci/isolated $(CLUSTER)/python -m pytest -m "deployment or not deployment"

test-gpu: .venv-cluster/.installed
	$(CLUSTER)/python -m pytest -m gpu

# CIFAR=folder and FASHION=file add the benchmarks on those data sets.
bench: .venv/.bench
	.ci/isolated $(BIN)/python -m benchmarks $(if $(CIFAR),--cifar $(CIFAR)) \
		$(if $(FASHION),--fashion $(FASHION))

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.venv-cluster/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-cluster
	$(CLUSTER)/python -m pip install --quiet --editable ".[test,mpi,ucx,cuda12]" \
		dask==2026.7.1 mpich nvidia-cuda-nvrtc-cu12
	touch $@
