PYTHON ?= python3
BIN = .venv/bin
INSTALLED = .venv/.installed

.PHONY: demo test lint test-install

demo: $(INSTALLED)
	$(BIN)/prom demo

test: $(INSTALLED)
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Builds the sdist, builds the wheel from that, and uses the wheel outside the checkout.
test-install: $(INSTALLED)
	$(BIN)/python tests/check_install.py

$(INSTALLED): pyproject.toml setup.py $(wildcard lightning_prom/runtime/csrc/*)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

include engine.mk
