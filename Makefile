# Each target sets up what it needs in $(VENV). It takes Python 3.11 or later and a C compiler.

PYTHON ?= python3
VENV ?= .venv
# For the training tests and for mypy. `make test TORCH=` leaves it out, and skips those tests.
TORCH ?= torch==2.13.0
PYTEST_ARGS ?= --numprocesses auto --maxprocesses 4 --dist loadfile

BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check
SOURCES := pyproject.toml setup.py $(wildcard cython_ext/*/*.pyx cython_ext/*/*.pxd cython_ext/*/*.h)

.PHONY: demo test lint site referee torch clean

demo: $(VENV)/.installed
	rm -rf out/demo
	$(BIN)/rigor example cw_corridor out/demo
	$(BIN)/rigor certify out/demo/cw_corridor.toml --out out/demo
	$(BIN)/rigor check out/demo/certificate.rigor

test: $(VENV)/.developer torch
	$(BIN)/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/.developer torch
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint cython_ext
	$(BIN)/mypy
	$(BIN)/mypy referee/rigor_referee
	$(BIN)/python -m mypy.stubtest rigor.kernels --allowlist cython_ext/stubtest.txt \
		--mypy-config-file pyproject.toml --ignore-missing-stub --ignore-disjoint-bases

site: $(VENV)/.developer
	$(BIN)/mkdocs build

# Installs the referee where rigor is not, and lets it judge a witness.
referee:
	$(PYTHON) -m venv $(VENV)-referee
	$(VENV)-referee/bin/python -m pip install --quiet --disable-pip-version-check ./referee
	$(VENV)-referee/bin/rigor-referee referee/tests/data/pendulum.witness \
		--problem referee/tests/data/pendulum.toml --expect proved

# Any recent release will do where the tested one is not to be had.
torch: $(VENV)/.developer
ifneq ($(TORCH),)
	@$(BIN)/python -m pip show --quiet torch 2>/dev/null \
		|| $(INSTALL) '$(TORCH)' || $(INSTALL) 'torch>=2.6'
endif

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(SOURCES) | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.developer: $(SOURCES) | $(BIN)/python
	$(INSTALL) --editable '.[test,lint,docs]'
	@touch $@ $(VENV)/.installed

clean:
	rm -rf build referee/build dist site out/demo *.egg-info cython_ext/*/*.so $(VENV)/.installed $(VENV)/.developer
