PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: survey test lint bench figures

# An earlier run is never replaced unless you ask: make survey ARGS=--overwrite
survey: $(VENV)/.installed
	$(BIN)/tdjax run configs/survey_tables.toml --out results/survey_tables $(ARGS)

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n auto $(ARGS)

lint: $(VENV)/.installed-test $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/run.py $(ARGS)
	$(BIN)/python benchmarks/studies.py
	$(BIN)/python benchmarks/logs.py

figures: $(VENV)/.installed
	for script in $(filter-out %/common.py,$(wildcard experiments/*.py)); do $(BIN)/python $$script --overwrite $(ARGS) || exit 1; done

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tdjax needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
