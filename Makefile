# make demo   the robot drives past its obstacles
# make test   the test suite
# make lint   ruff, mypy and cython-lint
# make sanitize   the solver tests on an extension built with AddressSanitizer and UBSan
#
# Each sets up what it needs in a virtual environment.

PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
export PATH := $(abspath $(BIN)):$(PATH)
SOURCES := setup.py pyproject.toml $(shell find bench build_support csrc pyx zoro -type f \
	-not -path '*/__pycache__/*' -not -path 'zoro/_bundle/*' -not -path 'zoro/_csrc/*')

.PHONY: demo test lint sanitize clean always

demo: $(VENV)/installed
	$(BIN)/zoro-bench robot

test: $(VENV)/tools
	$(BIN)/python -m pytest -n auto --dist loadfile $(PYTEST_FLAGS)

lint: $(VENV)/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy zoro bench build_support csrc/acados/probe.py setup.py
	$(BIN)/cython-lint pyx/*.pyx pyx/*.pxi pyx/*.pxd

SANITIZERS = -fsanitize=address,undefined -fno-sanitize-recover=all
sanitize: $(VENV)/tools
	CFLAGS="$(SANITIZERS)" $(BIN)/pip install --no-deps --upgrade --target $(VENV)/sanitized .
	nm -D $(VENV)/sanitized/zoro/_core*.so | grep -q __asan_init
	PYTHONPATH=$(VENV)/sanitized ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
	$(BIN)/python -P -m pytest -n auto --dist loadfile -m sanitized $(PYTEST_FLAGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# Changes only when the choice of acados does.
$(VENV)/acados: always | $(BIN)/pip
	@printf '%s\n' "$$ACADOS_SOURCE_DIR" | cmp -s - $@ || printf '%s\n' "$$ACADOS_SOURCE_DIR" > $@

$(VENV)/installed: $(SOURCES) $(VENV)/acados
	$(BIN)/pip install .
	touch $@

$(VENV)/tools: $(SOURCES) $(VENV)/acados
	$(BIN)/pip install '.[test,lint]'
	touch $(VENV)/installed $@

clean:
	rm -rf $(VENV) build figures *.egg-info
