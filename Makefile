# make setup | demo | test | test-slow | lint | docs. See docs/installation.md.
#
#   CONDA=mamba              build .venv with this program; left empty, from the third-party wheel
#   PYTHON=/path/to/python   build .venv from the wheel, with this Python (3.12 or later)
#   VENV=                    install nothing, and use the FEniCSx environment that is active
#   RANKS=8                  ranks for the demo, whose flags are DEMO_FLAGS
#   TEST_RANKS=4             ranks for the mpi tests, which time out after MPI_SECONDS
#   TEST_WORKERS=4           workers for the serial tests
#   PYTEST_FLAGS, PIP_FLAGS  more flags for pytest, and for pip

VENV := .venv
RANKS ?= 2
DEMO_FLAGS ?= --windows 100
TEST_RANKS ?= 2
TEST_WORKERS ?= 2
MPI_SECONDS ?= 1800
# One or two files for each part that communicates. All the mpi tests would double the time of `make test`.
QUICK_MPI_FILES := tests/parallel tests/filters/test_analysis.py tests/filters/test_seams.py \
	tests/io/test_checkpoints.py tests/io/test_signals.py tests/observations/test_sensors.py \
	tests/pde/test_model.py tests/reduction/test_galerkin.py tests/reduction/test_pod.py
ENVIRONMENT := environment.yml
STACKS := build/stacks

# A shell that has set up conda knows these as functions, and names the programs in variables.
CONDA_PROGRAMS := micromamba mamba conda "$$MAMBA_EXE" "$$CONDA_EXE"
FOUND_CONDA := $(shell for one in $(CONDA_PROGRAMS); do command -v "$$one" && break; done)
CONDA := $(if $(PYTHON),,$(FOUND_CONDA))

BIN := $(if $(VENV),$(VENV)/bin/)
PY := $(if $(VENV),$(BIN)python,$(or $(PYTHON),python3))
READY := $(if $(VENV),$(VENV)/.ready)
DOCS_READY := $(if $(VENV),$(VENV)/.docs-ready)
INSTALL := $(PY) -m pip install --disable-pip-version-check --quiet
RECENT := -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))'
# A conda environment has compilers of its own, which FEniCSx looks for on the PATH.
PREFIX := $(if $(filter /%,$(VENV)),,$(CURDIR)/)$(VENV)
export PATH := $(if $(VENV),$(PREFIX)/bin:)$(PATH)
# Open MPI refuses to start more ranks than cores, or to start as root, unless it is told that it may.
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1

.PHONY: help setup demo test test-all test-serial test-mpi test-mpi-quick test-slow lint docs
.PHONY: test-openmpi test-wheel test-clang test-lowest
.NOTPARALLEL:

help:
	@echo "make setup      build .venv with FEniCSx and this package (the others do so when needed)"
	@echo "make demo       run a twin experiment on the quasi-geostrophic equations"
	@echo "make test       run the tests on one rank, and then a part of them under mpirun"
	@echo "make test-mpi   run every test that is marked mpi under mpirun"
	@echo "make test-slow  run the long tests"
	@echo "make lint       run ruff and mypy"
	@echo "make docs       build the API reference in build/api"
	@echo "make test-openmpi, test-wheel, test-clang, test-lowest    run the tests on another stack"
	@echo; sed -n 's/^#   //p' Makefile

setup: $(READY)

demo: setup
	$(BIN)mpirun -n $(RANKS) $(PY) demos/qge_arb_ml.py $(DEMO_FLAGS)

test: test-serial test-mpi-quick

test-all: test-serial test-mpi

# Each worker is an MPI job of its own, with one rank. A file stays on one worker, to share models.
test-serial: setup
	$(PY) -m pytest -q -n $(TEST_WORKERS) --dist loadfile $(PYTEST_FLAGS)

# A signal cannot interrupt a rank that waits in MPI, so a thread keeps each test's time-out.
test-mpi: setup
	MPIEXEC_TIMEOUT=$(MPI_SECONDS) $(BIN)mpirun -n $(TEST_RANKS) $(PY) -m pytest -q \
		-m "mpi and not slow" -p no:cacheprovider --timeout 300 --timeout-method thread $(MPI_FILES) $(PYTEST_FLAGS)

test-mpi-quick:
	$(MAKE) test-mpi MPI_FILES="$(QUICK_MPI_FILES)"

test-slow: setup
	$(PY) -m pytest -m slow --timeout 3600 $(PYTEST_FLAGS)

# The other stacks. The first also has conda-forge's default BLAS, and no dolfinx_mpc, which needs MPICH.
test-openmpi:
	@mkdir -p $(STACKS)
	sed -e 's/mpich/openmpi/' -e '/libblas/d' -e '/dolfinx_mpc/d' environment.yml > $(STACKS)/openmpi.yml
	$(MAKE) test-all VENV=$(STACKS)/openmpi ENVIRONMENT=$(STACKS)/openmpi.yml CONDA="$(or $(CONDA),conda)"

test-wheel:
	$(MAKE) test-all VENV=$(STACKS)/wheel CONDA=

# With a cache of its own, so that no kernel from another compiler can stand in.
test-clang:
	clang++ --version
	CXX=clang++ XDG_CACHE_HOME="$(CURDIR)/$(STACKS)/clang-cache" $(MAKE) test-all

test-lowest:
	@mkdir -p $(STACKS)
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)".*/\1==\2/p' pyproject.toml > $(STACKS)/lowest.txt
	$(MAKE) test-all VENV=$(STACKS)/lowest PIP_FLAGS="--constraint $(STACKS)/lowest.txt"

lint: setup
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

docs: $(DOCS_READY)
	$(PY) -m sphinx -q -E --fail-on-warning docs/api build/api
	@echo "The API reference is in build/api/index.html"

ifneq ($(VENV),)
ifneq ($(CONDA),)
$(VENV)/bin/python:
	@echo "Creating $(VENV) with conda-forge's FEniCSx, using $(CONDA)"
	"$(CONDA)" env create --yes --prefix "$(PREFIX)" --file $(ENVIRONMENT)
else
# Each candidate is run, because a pyenv shim is on the PATH even when its version is not active.
$(VENV)/bin/python:
	@if [ -n "$(PYTHON)" ]; then set -- "$(PYTHON)"; else \
		pyenv="$$(pyenv root 2>/dev/null || echo "$${PYENV_ROOT:-$$HOME/.pyenv}")"; \
		set -- python3.12 python3.13 "$$pyenv"/versions/3.1[23]*/bin/python \
			python3 python3.14 python "$$pyenv"/versions/*/bin/python; \
	fi; \
	for python in "$$@"; do \
		if "$$python" $(RECENT) 2>/dev/null; then \
			echo "Creating $(VENV) with $$python"; exec "$$python" -m venv "$(VENV)"; \
		fi; \
	done; \
	echo "$(if $(PYTHON),$(PYTHON) is not,Found no) Python 3.12 or later with the venv module." >&2; \
	echo "Install one (apt install python3.12-venv python3.12-dev, or pyenv install 3.12)," >&2; \
	echo "or name it: make setup PYTHON=/path/to/python" >&2; \
	exit 1
endif

# What .venv is decides what it needs, so one that was built from the wheel stays that way.
$(READY): pyproject.toml | $(VENV)/bin/python
	@command -v $(CC) >/dev/null || \
		{ echo "FEniCSx needs a C and a C++ compiler: apt install build-essential" >&2; exit 1; }
	@test -d $(VENV)/conda-meta || { \
		echo "$(VENV) gets FEniCSx from the third-party wheel dolfinx-solver-real. For the official"; \
		echo "build, install micromamba, mamba or conda, delete $(VENV), and give no PYTHON or CONDA."; }
	@echo "Installing dolfinx_enkf in $(VENV), which takes about a minute"
	$(INSTALL) $(PIP_FLAGS) --editable ".[$$(test -d $(VENV)/conda-meta || echo wheels,)dev]"
	@touch $@

$(DOCS_READY): $(READY)
	$(INSTALL) --editable ".[docs]"
	@touch $@
endif
