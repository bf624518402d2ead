# Each target sets up what it needs in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint manual clean

demo: $(VENV)/.base
	$(BIN)/impid demo --overwrite

# The test processes fill the cores, so each keeps to one BLAS thread
test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Warnings, such as a broken link, are errors
manual: $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/manual
	@echo "Open build/manual/index.html"

clean:
	rm -rf $(VENV) build dist

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check -e ".[gis]"
	touch $@

$(VENV)/.docs: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check -e ".[docs]"
	touch $@

$(VENV)/.dev: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check -e ".[dev,paper,gis,dask]"
	touch $@ $(VENV)/.base
