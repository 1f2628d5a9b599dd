PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip
READY := .venv/.ready
# Small tensors gain more from a second process than from a second thread.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: setup demo check test lint

setup: $(READY)

demo: $(READY)
	$(BIN)/loco demo

# The slowest tests are listed, so that one which has outgrown the quick tier is seen.
check: lint
	HF_HUB_OFFLINE=1 $(PYTEST) --quick --durations 5

# The tests start hundreds of processes, which should not each compile the source.
test: $(READY)
	$(BIN)/python -m compileall -q locodet pretrain
	$(PYTEST)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# mmengine requires opencv-python, which cannot load on a server without libGL.
# The headless build provides the same module.
$(READY): pyproject.toml setup.py $(wildcard requirements/*.txt)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) install --only-binary :all: -c requirements/constraints.txt -e '.[dev]'
	$(BIN)/python -c 'import cv2' 2>/dev/null || { $(PIP) uninstall -y opencv-python && \
		$(PIP) install --only-binary :all: --force-reinstall --no-deps opencv-python-headless; }
	touch $@
