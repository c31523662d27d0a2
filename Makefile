PYTHON ?= python3
BIN = .venv/bin
INSTALLED = .venv/.installed
OLDEST_PYTHON ?= python3.10
OLDEST = .venv-oldest
PYTEST = pytest -q -n auto --maxprocesses 4 --dist worksteal
SOURCES = pyproject.toml setup.py $(wildcard $(addprefix lightning_prom/runtime/csrc/,* */*))

.PHONY: demo test test-gpu lint test-install test-oldest

demo: $(INSTALLED)
	$(BIN)/prom demo

test: $(INSTALLED)
	$(BIN)/$(PYTEST)

# GPU machines often come with PyTorch and without a network: GPU_PYTHON=python uses what is there.
test-gpu: $(if $(GPU_PYTHON),,$(INSTALLED))
	$(or $(GPU_PYTHON),$(BIN)/python) -m pytest -q -rs tests/gpu
	$(or $(GPU_PYTHON),$(BIN)/python) -m benchmarks.gpu_step

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Builds the sdist, builds the wheel from that, and uses the wheel outside the checkout.
test-install: $(INSTALLED)
	$(BIN)/python tests/check_install.py

# The same tests, on the lowest version of each dependency that pyproject.toml allows. These old
# libraries warn about each other, so only the project's own warnings count.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/$(PYTEST) -W ignore -W error::lightning_prom.PROMWarning
	$(OLDEST)/bin/python tests/check_install.py --oldest

$(INSTALLED): $(SOURCES)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

# pip cannot choose the lowest versions, and uv can. The tools for testing stay recent.
$(OLDEST)/.installed: $(SOURCES)
	$(OLDEST_PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/pip install --quiet uv
	$(OLDEST)/bin/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct \
		--editable '.[demo,heic,onnx]'
	$(OLDEST)/bin/uv pip install --quiet --python $(OLDEST) --editable '.[dev]'
	touch $@

include engine.mk
