# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# pip compiles nothing, so Python must be free to cache the modules that are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test docs figures benchmarks clean

demo: .venv/with-nothing
	$(BIN)/python examples/heat_equation.py --output figures $(ARGS)

test: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 $(ARGS) --dist worksteal

docs: .venv/with-docs
	$(BIN)/python -m sphinx -W docs docs/_build

figures: .venv/with-test
	$(BIN)/python docs/pages.py $(ARGS)

benchmarks: .venv/with-benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv build dist docs/_build docs/gallery figures *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(if $(filter nothing,$*),,[$*])"
	touch $@
