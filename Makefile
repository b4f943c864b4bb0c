# `make demo` and `make test` need Python 3.11 or later and a C compiler, and do all their set-up.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet

.PHONY: demo install test lint docs bench check-platforms clean

demo: $(VENV)/.kernels
	$(BIN)/pygeesel demo

install: $(VENV)/.extras

test: $(VENV)/.group-test
	$(BIN)/python -m pytest --quiet --numprocesses auto $(TESTS)

lint: $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.group-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs docs/_build

# A fixed OpenBLAS kernel would slow the peers down.
bench: $(VENV)/.group-bench
	bash .ci/install-r
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(BENCH)

check-platforms:
	PYTHON=$(PYTHON) bash .ci/check-platforms $(PLATFORMS)

clean:
	rm -rf $(VENV) build dist wheelhouse docs/_build *.egg-info pygeesel/_ext/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Python compiles the modules that it imports; compiling all of SciPy and pandas takes far longer.
# Unlike --no-compile, the variable also reaches the environment in which pip builds.
$(VENV)/.kernels: pyproject.toml setup.py $(wildcard _ext/*) | $(BIN)/python
	@echo "Installing pygeesel and compiling its kernels; this takes a minute or two."
	PIP_COMPILE=0 $(PIP) --editable .
	@touch $@

# Asking pip for ".[plot]" would compile the kernels again. Groups need the newer pip.
$(VENV)/.extras: pyproject.toml | $(VENV)/.kernels
	$(BIN)/python .ci/requirements.py plot io tables >$@.txt
	$(PIP) "pip>=25.1" --requirement $@.txt
	@touch $@

# A group of development tools from pyproject.toml.
$(VENV)/.group-%: pyproject.toml | $(VENV)/.extras
	$(PIP) --group $*
	@touch $@
