# make demo   the robot drives past its obstacles
# make test   the test suite
# make lint   style, types and the layers of the packages
# make sanitize   the solver tests on an extension built with AddressSanitizer and UBSan
# make docs   the manual, in site/
# make wheel   a manylinux wheel with the bundled acados, in dist/
# make test-wheel   some tests on that wheel, installed in a new environment
#
# Each sets up what it needs in a virtual environment.

PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
export PATH := $(abspath $(BIN)):$(PATH)
SOURCES := setup.py pyproject.toml $(shell find bench build_support csrc pyx zoro -type f \
	-not -path '*/__pycache__/*' -not -path 'zoro/_bundle/*' -not -path 'zoro/_csrc/*')
# xdist would run the files with the fewest tests last, and those take longest.
PARALLEL = -n auto --dist loadfile --no-loadscope-reorder

.PHONY: demo test lint sanitize docs wheel test-wheel clean always

demo: $(VENV)/installed
	$(BIN)/zoro-bench robot --no-cython

test: $(VENV)/tools
	$(BIN)/python -m pytest $(PARALLEL) $(PYTEST_FLAGS)

lint: $(VENV)/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy zoro bench build_support setup.py
	$(BIN)/cython-lint pyx/*.pyx pyx/*.pxi pyx/*.pxd
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run -Werror $(shell find bench csrc tests zoro/_legacy -name '*.[ch]')

# acados misaligns some of its own structures. tests/csrc/test_core.py checks the alignment of ours.
SANITIZERS = -fsanitize=address,undefined -fno-sanitize=alignment -fno-sanitize-recover=all
RUNTIMES = $(foreach name,asan stdc++,$(shell $(CC) -print-file-name=lib$(name).so))
# With --capture=sys a sanitizer's report reaches the terminal, though it ends the process.
sanitize: $(VENV)/tools
	CFLAGS="$(SANITIZERS)" $(BIN)/pip install --no-deps --upgrade --target $(VENV)/sanitized .
	nm -D $(VENV)/sanitized/zoro/_core*.so | grep -q __asan_init
	$(CC) -Wall -Wextra -Werror -shared -fPIC tests/support/shallow_dlopen.c -o $(VENV)/shallow_dlopen.so
	PYTHONPATH=$(VENV)/sanitized ASAN_OPTIONS=detect_leaks=0:verify_asan_link_order=0 \
	LD_PRELOAD="$(VENV)/shallow_dlopen.so $(RUNTIMES)" \
	$(BIN)/pytest $(PARALLEL) --capture=sys -m sanitized $(PYTEST_FLAGS)

docs: $(VENV)/tools
	$(BIN)/mkdocs build --strict

WHEEL_VENV = .venv-wheel
wheel:
	rm -rf $(WHEEL_VENV) dist
	$(PYTHON) -m venv $(WHEEL_VENV)
	$(WHEEL_VENV)/bin/pip install 'auditwheel>=6.3' patchelf
	ACADOS_SOURCE_DIR= $(WHEEL_VENV)/bin/pip wheel --no-deps --wheel-dir $(WHEEL_VENV)/plain .
	PATH="$(abspath $(WHEEL_VENV))/bin:$$PATH" auditwheel repair --wheel-dir dist $(WHEEL_VENV)/plain/*.whl

# Unlike `python -m pytest`, `pytest` does not find the checkout before the installed package.
test-wheel:
	$(WHEEL_VENV)/bin/pip install "$$(echo dist/*manylinux*.whl)[test]"
	$(WHEEL_VENV)/bin/pytest $(PARALLEL) $(PYTEST_FLAGS) \
		tests/acados/test_dialect.py tests/acados/test_notices.py tests/control/test_update.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# Changes only when the choice of acados does.
$(VENV)/acados: always | $(BIN)/pip
	@printf '%s\n' "$$ACADOS_SOURCE_DIR" | cmp -s - $@ || printf '%s\n' "$$ACADOS_SOURCE_DIR" > $@

$(VENV)/installed: $(SOURCES) $(VENV)/acados
	$(BIN)/pip install .
	touch $@

$(VENV)/tools: $(SOURCES) $(VENV)/acados
	$(BIN)/pip install '.[test,lint,docs]'
	touch $(VENV)/installed $@

clean:
	rm -rf $(VENV) $(WHEEL_VENV) build dist site figures *.egg-info
