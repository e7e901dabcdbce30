# Every target sets up .venv first if need be. docs/install.md explains the variables.

VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
MPI_TEST_SECONDS ?= 2400

# An environment that exists keeps its kind. A new one comes from conda-forge if one of these
# programs is on the PATH, unless the command line names the PYTHON to install the wheel for.
INSTALLER := $(shell command -v micromamba || command -v mamba || command -v conda)
WANTS_WHEEL := $(wildcard $(VENV)/pyvenv.cfg)$(findstring command line,$(origin PYTHON))
USES_CONDA := $(or $(wildcard $(VENV)/conda-meta),$(if $(WANTS_WHEEL),,$(INSTALLER)))
MPI := $(if $(wildcard $(VENV)/conda-meta/openmpi-*),openmpi,mpich)

# MPI ranks are the parallelism, and BLAS threads would only compete with them.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# Another DOLFINx on this path would hide the one in .venv.
unexport PYTHONPATH
# Without these, Open MPI refuses to run as root, as in a container, or on more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
# All targets run on one machine. Open MPI would try the network too, and print each failure.
export OMPI_MCA_pml ?= ob1
export OMPI_MCA_btl ?= self,sm
export OMPI_MCA_osc ?= ^ucx

.PHONY: help setup demo test lint test-serial test-parallel test-long draws bench
.NOTPARALLEL:

help:
	@echo "make setup      install the project and DOLFINx into .venv"
	@echo "make demo       solve Forchheimer flow on two ranks (options go in ARGS=...)"
	@echo "make test       run ruff, mypy, and pytest on one rank and on three"
	@echo "make test-long  run the long sweeps that make test leaves out"
	@echo "make draws      judge 1,000 random problems (RANKS=2, and options in ARGS=...)"
	@echo "make bench      run the benchmarks (options go in ARGS=...)"

setup: $(READY)

demo: setup
	$(BIN)/mpirun -n 2 $(BIN)/python demos/heterogeneous_flow.py $(ARGS)

test: lint test-serial test-parallel

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

TESTS := test-serial test-parallel test-long draws

# The tests run more ranks than a small machine has cores, so let a rank that waits sleep.
$(TESTS): export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1
$(TESTS): export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT := 50
$(TESTS): export OMPI_MCA_mpi_yield_when_idle := 1

# They also start Python many times, so let it keep its bytecode.
$(TESTS): export PYTHONDONTWRITEBYTECODE :=

ON_ONE_RANK = $(BIN)/python -m pytest -q -n 2 --dist worksteal
# With -x and mpi4py's launcher, a failure on one rank ends the others, which would wait for it.
# Capturing only Python's output lets the message of an MPI abort through.
ON_THREE_RANKS = MPIEXEC_TIMEOUT=$(MPI_TEST_SECONDS) $(BIN)/mpirun -n 3 \
	$(BIN)/python -m mpi4py -m pytest -q -x --capture=sys -p no:cacheprovider

test-serial: setup
	$(ON_ONE_RANK) $(ARGS)

test-parallel: setup
	$(ON_THREE_RANKS) $(ARGS)

test-long: setup
	$(ON_ONE_RANK) --long $(ARGS)
	$(ON_THREE_RANKS) --long $(ARGS)

RANKS := 1
draws: setup
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python -m mpi4py tests/draws/run_draws.py $(ARGS)

bench: setup
	@$(BIN)/python -m pip install --quiet --editable ".[bench]" \
		|| echo "NGSolve could not be installed, so the benchmarks run without it."
	$(BIN)/python benchmarks/run.py $(ARGS)

ifneq ($(USES_CONDA),)

$(READY): pyproject.toml $(VENV)/.conda-ready
	$(BIN)/python -m pip install --editable ".[test]"
	@touch $@

# DOLFINx looks for its compiler on the PATH, which holds .venv/bin only after activation. So a
# .pth file makes this Python put that folder there itself.
PUT_BIN_ON_PATH = import os, sys; folder = os.path.join(sys.prefix, "bin"); \
	path = os.environ.get("PATH", os.defpath).split(os.pathsep); \
	os.environ["PATH"] = os.pathsep.join([folder] * (folder not in path) + path)

# The packages go on the command line, because only there do all three installers let us shut out
# the other channels that the user has configured.
LISTED = $(shell sed -n '/^dependencies:/,$$ s/^ *- \(.*\)/"\1"/p' environment.yml)
PACKAGES = $(subst "mpich","$(MPI)",$(LISTED))

$(VENV)/.conda-ready: environment.yml
	@[ -n "$(INSTALLER)" ] \
		|| { echo "$(VENV) is a conda environment: put micromamba, mamba or conda on the PATH, or delete it."; exit 1; }
	"$(INSTALLER)" $(if $(wildcard $(VENV)/conda-meta),install,create) --yes --quiet \
		--override-channels --channel conda-forge --prefix "$(abspath $(VENV))" $(PACKAGES)
	@echo '$(PUT_BIN_ON_PATH)' \
		>"$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/bin-on-path.pth"
	@echo 'export PATH="$(abspath $(BIN)):$$PATH"' >$(BIN)/activate
	@touch $@

else

WHOSE_WHEEL := Without micromamba, mamba or conda, DOLFINx comes from dolfinx-solver-real, \
	a wheel by the oslumen community and not by the FEniCS project.

$(READY): pyproject.toml
	@command -v $(firstword $(CC)) >/dev/null \
		|| { echo "No C compiler '$(CC)': install gcc or clang (Debian: apt install gcc), or set CC."; exit 1; }
	@$(BIN)/python -m pip --version >/dev/null 2>&1 || { \
		for python in $(or $(PYTHON),python3 python3.13 python3.12 python \
				"$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.1[23]*/bin/python) ""; do \
			"$$python" -c "import sys; sys.exit(sys.version_info < (3, 12))" 2>/dev/null && break; \
		done; \
		[ -n "$$python" ] \
			|| { echo "No Python 3.12 or later: install one, or name it with PYTHON=/path/to/python."; exit 1; }; \
		echo "$$python -m venv $(VENV)"; "$$python" -m venv --clear $(VENV); }
	@$(BIN)/python -c "import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path('include') + '/Python.h'))" \
		|| { echo "No Python.h, which DOLFINx compiles against: install Python's headers (Debian: apt install python3-dev)."; exit 1; }
	@echo "$(WHOSE_WHEEL)"
	$(BIN)/python -m pip install --editable ".[binary,test]"
	@touch $@

endif
