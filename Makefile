# `make demo` and `make test` install whatever they need first.
PYTHON ?= python3
BIN := .venv/bin
DEVICE_PACKAGES := gcc libc6-dev gcc-xtensa-lx106 picolibc-xtensa-lx106-elf qemu-system-misc
TEST_PACKAGES := $(DEVICE_PACKAGES) g++ cmake git sumo chromium \
	gcc-riscv64-unknown-elf gcc-arm-none-eabi libstdc++-arm-none-eabi-dev qemu-system-arm
REQUIRE_TOOLS := 1
# One more than the cores, since many tests wait for a device or a server.
WORKERS := $(shell expr `OMP_NUM_THREADS= nproc 2>/dev/null || getconf _NPROCESSORS_ONLN` + 1)
# Pinned, so that a new release fails no test until someone moves this and pyproject.toml's bound.
NEWEST_ESPHOME := 2026.10.0
# The readers, the maths, every family's calls and commands, and the frozen formats.
QUICK_TESTS := -m 'not real_data' tests/test_families.py tests/test_released.py tests/test_links.py \
	tests/trainer/tables tests/trainer/gp tests/trainer/statespace tests/trainer/test_archive.py \
	tests/trainer/tree/test_storage.py tests/codegen/filter tests/codegen/field/test_loader.py \
	tests/hil/test_framing.py tests/hil/test_device.py

# Compiling only the modules that get imported saves over a minute of installing.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test test-packages newest-esphome pytest lint docs dist clean

demo: .venv/installed
	-@sh .ci/install-packages $(DEVICE_PACKAGES)
	$(BIN)/kriglet demo

quick: .venv/installed-test
	@$(MAKE) --no-print-directory -j2 lint pytest TESTS="$(QUICK_TESTS)" REQUIRE_TOOLS=

test:
	@$(MAKE) --no-print-directory $(BIN)/pip
	@$(MAKE) --no-print-directory -j2 .venv/installed-test test-packages
	@$(MAKE) --no-print-directory newest-esphome
	@$(MAKE) --no-print-directory -j2 lint pytest docs

pytest:
	KRIGLET_REQUIRE_TOOLS=$(REQUIRE_TOOLS) $(BIN)/pytest -n $(WORKERS) --dist loadfile \
		--no-loadscope-reorder -q $(TESTS)

test-packages:
	@sh .ci/install-packages $(TEST_PACKAGES)

# Only its C++ is used, so it may be for a newer Python.
newest-esphome: .venv/esphome-newest/esphome-$(NEWEST_ESPHOME).dist-info

.venv/esphome-newest/esphome-%.dist-info: | $(BIN)/pip
	rm -rf $(@D)
	$(BIN)/pip install --quiet --no-compile --no-deps --ignore-requires-python --only-binary :all: \
		--target $(@D) esphome==$*

lint: .venv/installed-test .types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONPATH=.types $(BIN)/lint-imports --no-cache
	MYPYPATH=.types $(BIN)/mypy -p kriglet

# The manual as a site, in build/site. A broken link or a malformed docstring is an error.
docs: .venv/installed-test .types
	$(BIN)/mkdocs build --strict

# The wheel, and the C library as a zip for the Arduino IDE. setuptools would reuse a stale build/.
VERSION = $(shell sed -n 's/^version=//p' firmware/library/library.properties)
dist: | $(BIN)/pip
	rm -rf build dist
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	cp -R firmware/library build/kriglet
	cp LICENSE build/kriglet
	$(BIN)/python -m zipfile -c dist/kriglet-arduino-$(VERSION).zip build/kriglet

$(BIN)/pip:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || sh .ci/install-packages python3 python3-venv
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing kriglet and its Python dependencies into .venv"
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-test: pyproject.toml | $(BIN)/pip
	@echo "Installing kriglet and its test tools into .venv"
	$(BIN)/pip install --quiet --no-compile --editable '.[test]'
	@touch $@ .venv/installed

# mypy, import-linter and mkdocstrings cannot follow setuptools' package-dir table, so they read the
# package through links.
.types:
	mkdir -p .types/kriglet
	ln -s ../../api/__init__.pyi ../../trainer ../../codegen ../../firmware ../../hil \
		../../cli .types/kriglet/

clean:
	rm -rf .venv .types build dist kriglet-demo *.egg-info
