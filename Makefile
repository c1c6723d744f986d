# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
LOOP_TESTS = tests/compiled/test_elementary.py tests/compiled/test_linear_algebra.py $(shell find tests -name 'test_*loops.py')

.PHONY: demo test lint paper bench installs lowest newest loops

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

newest: .venv/has-test
	$(BIN)/python .ci/installs.py newest

# The loops without AVX-512, as on most laptops, and then as a release of Numba that we have not tested compiles them.
# Without the empty list of features, Numba would keep this processor's.
loops: .venv/has-test
	if [ "$$(uname -m)" = x86_64 ]; then NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES= $(BIN)/python -m pytest -q $(LOOP_TESTS); fi
	$(BIN)/python -c "import numba, pytest; numba.__version__ = '0.999.0'; raise SystemExit(pytest.main())" -q $(LOOP_TESTS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]"
	touch $@
