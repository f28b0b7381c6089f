PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 8 --dist worksteal
# Python 3.13 installs a newer JAX than 3.11 does.
NEWER ?= $(shell for each in python3.13 "$$(pyenv root 2>/dev/null)"/versions/3.13*/bin/python; \
	do "$$each" -c '' 2>/dev/null && echo "$$each" && break; done)

.PHONY: demo test test-slow test-all test-between lint docs tutorials experiments

demo: $(VENV)/.installed
	$(BIN)/jaxhear demo --out demo

test: $(VENV)/.developing
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.developing
	$(PYTEST) -m slow

test-all: test test-slow
	$(if $(NEWER),$(MAKE) test test-slow test-between PYTHON="$(NEWER)" VENV=.venv-3.13,\
		@echo "Python 3.13 is not installed, so its newer JAX was not tested.")

# JAX 0.11, which neither Python installs by itself, on the code that depends on the version.
test-between: $(VENV)/.developing
	$(BIN)/pip install --quiet --upgrade --no-deps --target $(VENV)/between "jax==0.11.2" "jaxlib==0.11.2"
	PYTHONPATH=$(abspath $(VENV)/between) $(PYTEST) tests/xla

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.documenting
	$(BIN)/python -m website
	$(BIN)/python -m zensical build --clean --strict

tutorials: $(VENV)/.installed
	$(BIN)/python -m website.tutorials

experiments: $(VENV)/.developing
	$(BIN)/python -m experiments

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.documenting: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	$(BIN)/pip install --quiet --no-deps pyclarity
	touch $@
