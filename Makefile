PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
PYTEST := $(BIN)/pytest --numprocesses=2 --dist=loadfile

.PHONY: demo install test test-system test-lowest test-image lint benchmark pictures constraints

demo: install
	$(BIN)/wrf demo

install: .venv/has-product

test: .venv/has-test
	$(PYTEST) -m 'not system'

test-system: .venv/has-test
	$(PYTEST) -m system

# The same tests, in an environment that has the lowest version of each of the product's libraries.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -n '/^dependencies/,/^test/s/.*"\([a-z0-9-]*\)[^>]*>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/lowest.txt --editable '.[test]'
	.venv-lowest/bin/pytest --numprocesses=2 --dist=loadfile

# Builds the image with buildah, and runs it as docker-compose.yml would. BASE_IMAGE is optional.
test-image: .venv/has-test
	$(BIN)/python -m tests.image $(BASE_IMAGE)

lint: .venv/has-lint .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks

pictures: .venv/has-test
	$(BIN)/python -m docs.pictures

# Pins the newest versions that pyproject.toml allows. Run the tests before committing them.
constraints:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/python -m pip install --quiet --editable '.[test,lint,benchmark]'
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/has-product: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv"
	$(INSTALL) .
	@touch $@

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	@touch $@
