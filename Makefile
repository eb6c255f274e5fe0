PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs pictures

demo: .venv/installed
	$(BIN)/gsf compare growth bearings long-range-radar --runs 10 --out results/demo

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs docs/_build
	@echo "The manual is docs/_build/index.html"

pictures: .venv/installed-docs
	$(BIN)/python docs/_site/pictures.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
