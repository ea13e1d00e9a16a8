PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
# Threads that compete for a busy core are many times slower than one.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: install demo test lint docs wheel

install: $(INSTALLED)

# torch comes first and pinned, so that a CPU build which pip is set up to find is kept.
$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/spikelatent demo --output demo_output --overwrite

test: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/sphinx-build -W --keep-going -q docs docs/_build

wheel: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/python -m tests.check_wheel
