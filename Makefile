PYTHON ?= python3
BIN := .venv/bin
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

.PHONY: demo test lint doc bench

demo: .venv/.plot
	$(BIN)/python examples/redwood.py

test: .venv/.test
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

doc: .venv/.doc
	$(ONE_THREAD) $(BIN)/python doc/run_pages.py
	$(ONE_THREAD) $(BIN)/python -m sphinx -q -W --keep-going doc doc/_build

bench: .venv/.bench
	$(BIN)/python benchmarks/scorecard.py $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp file per extra, so that each target installs only what it needs.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
