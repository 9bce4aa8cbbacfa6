PYTHON ?= python3
BIN := .venv/bin
# As root, long runs get a network of their own, with nothing but loopback.
ISOLATED := $(if $(filter 0,$(shell id -u)),unshare --net sh -c 'ip link set lo up && exec "$$@"' isolated)

.PHONY: setup released demo test lint format figure bench fuzz campaign soak check-install check-oldest pin

setup: .venv/.ready

.venv/.ready: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "xorcast needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	@echo "Compiling the packet loops, once..."
	@$(BIN)/python -m compileall -q $(dir $(wildcard */__init__.py))
	@$(BIN)/python -P -c 'import xorcast.analysis, xorcast.client, xorcast.station, xorcast.base.jit as jit; jit.load_kernels()'
	@touch $@

# The tests deliver to and from the last release, if this has installed it.
RELEASE := 5a5ea89
released: build/released/.ready

build/released/.ready:
	rm -rf build/released && mkdir -p build/released/source
	git archive --output build/released/source.tar $(RELEASE)
	tar -xf build/released/source.tar -C build/released/source
	$(PYTHON) -m venv build/released
	cd build/released && bin/pip install --quiet --disable-pip-version-check --constraint source/constraints.txt ./source
	build/released/bin/python -P -c 'import xorcast.client, xorcast.station, xorcast.codec.jit as jit; jit.load_kernels()'
	@touch $@

demo: setup
	@$(BIN)/xorcast demo

test: setup
	$(BIN)/pytest --numprocesses 2

# BENCH names some of the benchmarks, as in: make bench BENCH="codec speed"
bench: setup
	$(ISOLATED) $(BIN)/python -m bench $(BENCH)

FUZZ_SECONDS ?= 60
fuzz: setup
	$(BIN)/python -m pip install --quiet --disable-pip-version-check atheris
	for parser in datagram control manifest input capture; do \
		$(BIN)/python -m tests.fuzz $$parser -max_total_time=$(FUZZ_SECONDS) || exit 1; done

campaign: setup
	seq 0 500 9999 | xargs -P 2 -I FIRST $(BIN)/python -m tests.campaign FIRST 500

soak: setup
	$(BIN)/python -m bench.soak

check-install: setup
	tests/check_install.sh

# Runs the tests with the oldest version of each direct dependency that pyproject.toml allows.
check-oldest: setup
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/oldest
	$(BIN)/uv pip install --quiet --python build/oldest --resolution lowest-direct --editable '.[dev]'
	NUMBA_CACHE_DIR=$(CURDIR)/build/oldest/numba $(ISOLATED) build/oldest/bin/pytest --numprocesses 2

pin:
	$(PYTHON) -m venv --clear build/pin
	build/pin/bin/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	build/pin/bin/pip freeze --exclude-editable > constraints.txt

figure: setup
	$(BIN)/xorcast simulate --users 3 --cache-probability 0.5 --max-cycle 3 --max-clique 3 \
		--policy ratio,uncoded --frames 5M --plot docs/figure.png \
		--rate 0.05,0.1,0.15,0.2,0.25,0.3,0.32,0.33,0.34,0.4,0.45,0.5,0.53,0.55,0.56,0.57,0.58

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@mkdir -p build/typing && ln -sfn ../.. build/typing/xorcast
	$(BIN)/mypy

format: setup
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
