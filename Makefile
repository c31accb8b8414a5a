PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

# The tests' tensors are small, so processes use the cores better than threads do.
PYTEST = OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 $(1)/bin/python -m pytest -n auto --maxprocesses 4 $(ARGS)

OLDEST ?= .venv-oldest
NEWEST ?= .venv-newest
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= $(shell for p in python3 python3.12 python3.13 python3.14 python3.15 \
	"$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.*/bin/python; do \
	"$$p" -c 'import sys; print(sys.version_info.minor, sys.executable)' 2>/dev/null; \
	done | sort -n | tail -n 1 | cut -d ' ' -f 2-)

.PHONY: run test test-oldest test-newest test-gpu lint

# Each run gets a new folder under runs/. For other flags: make run ARGS="--engine compiled"
run: $(VENV)/has-package
	$(BIN)/python -m torchmmx run yeast $(ARGS)

test: $(VENV)/has-test
	$(call PYTEST,$(VENV))

# These two download several GB each, so .ci/run leaves them out.
test-oldest: | $(OLDEST)/bin/python
	$(OLDEST)/bin/python -m pip install --quiet --constraint constraints-oldest.txt --editable ".[test]"
	$(call PYTEST,$(OLDEST))

test-newest: | $(NEWEST)/bin/python
	$(NEWEST)/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[test]"
	$(call PYTEST,$(NEWEST))

$(OLDEST)/bin/python:
	$(OLDEST_PYTHON) -m venv $(OLDEST)

$(NEWEST)/bin/python:
	$(NEWEST_PYTHON) -m venv $(NEWEST)

# Writes gpu-report.txt.
test-gpu: $(VENV)/has-test
	$(BIN)/python -m experiments.gpu_report $(ARGS)

lint: $(VENV)/has-lint
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

$(VENV)/has-package: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("The pinned versions need Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	@touch $@

$(VENV)/has-test $(VENV)/has-lint: $(VENV)/has-%: $(VENV)/has-package
	$(INSTALL) ".[$*]"
	@touch $@
