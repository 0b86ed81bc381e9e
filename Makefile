# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SIZE ?= quick
# On a machine with a GPU: make test CUDA=cuda13, make bench CUDA=cuda12
GPU := $(if $(CUDA),$(VENV)/.installed-$(CUDA))

.PHONY: demo test lint bench papers check-wheel check-git

demo: $(VENV)/.installed
	$(BIN)/tensorsketch cp examples/data/flights.npz --rank 8 --log1p --nonnegative --backend numba

# The test processes already share out the cores, and idle BLAS threads spin. pip compiles no
# bytecode here, so Python must be free to keep what it compiles on first import.
test: lint $(GPU)
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 \
		$(BIN)/pytest -q -n 2 --dist loadgroup

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-bench $(GPU)
	$(BIN)/python -m bench --size $(SIZE) $(if $(FILE),--file=$(FILE))

papers: $(VENV)/.installed-bench $(GPU)
	$(BIN)/python -m bench --size $(SIZE) --papers

check-wheel check-git:
	PYTHON=$(PYTHON) .ci/check-install $(@:check-%=%)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
