# Each target sets up what it needs in $(VENV). For another interpreter:
#   make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --durations 10
BY_FILE := --dist loadfile --no-loadscope-reorder
ON_JAX := programs series interpreter integrate events core/test_equation.py test_transformations.py
FUZZ ?= 4000

# Tests start many interpreters, and each would compile JAX's source again.
unexport PYTHONDONTWRITEBYTECODE
# The compiler takes and frees gigabytes in small pieces, so malloc keeps them, in large pages.
test test-jax validate: export GLIBC_TUNABLES = glibc.malloc.hugetlb=1:glibc.malloc.top_pad=67108864

.PHONY: demo test test-jax validate fuzz lint figures docs bench

demo: $(VENV)/.with-demo
	$(BIN)/jaxpend orbits --m 3 --n 1 --set eps=0.2 --set omega=2.361741302189733 --plot portrait.png
	@echo "The portrait is in portrait.png."

test: $(VENV)/.with-test
	$(PYTEST) $(BY_FILE) -m "not slow"

test-jax: $(VENV)/.with-test
	$(PYTEST) $(BY_FILE) -m "not slow" $(addprefix tests/,$(ON_JAX))

fuzz: $(VENV)/.with-test
	FUZZ=$(FUZZ) $(BIN)/pytest tests/series/test_fuzz.py tests/interpreter/test_machine.py

validate: $(VENV)/.with-test
	$(PYTEST) --dist load -m slow validation tests

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: $(VENV)/.with-sweep
	$(BIN)/python experiments/run.py

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.with-bench
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-demo: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --only-binary heyoka --editable ".[$*]"
	@touch $@
