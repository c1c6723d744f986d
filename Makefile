# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint paper bench installs lowest

demo: .venv/has-demo
	$(BIN)/python demos/real_data.py
	$(BIN)/python demos/terrain.py

# The tests start many processes, whose imports take twice as long without bytecode.
test: .venv/has-test
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: .venv/has-demo
	set -e; for demo in demos/oscillatory.py demos/paper_*.py; do echo "== $$demo"; $(BIN)/python $$demo; done

bench: .venv/has-bench
	$(BIN)/python benchmarks/run.py

installs: .venv/has-test
	$(BIN)/python .ci/installs.py wheel sdist git

lowest: .venv/has-test
	$(BIN)/python .ci/installs.py lowest

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]"
	touch $@
