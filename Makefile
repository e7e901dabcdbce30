# Every target sets up .venv first if need be. `make setup PYTHON=...` picks the interpreter.

BIN := .venv/bin
READY := .venv/.ready
MPI_TEST_SECONDS ?= 2400

# MPI ranks are the parallelism, and BLAS threads would only compete with them.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# Another DOLFINx on this path would hide the one in .venv.
unexport PYTHONPATH

.PHONY: help setup demo test lint test-serial test-parallel bench
.NOTPARALLEL:

help:
	@echo "make setup   install the project and DOLFINx into .venv"
	@echo "make demo    solve Forchheimer flow on two ranks (options go in ARGS=...)"
	@echo "make test    run ruff, mypy, and pytest on one rank and on three"
	@echo "make bench   run the benchmarks (options go in ARGS=...)"

setup: $(READY)

demo: setup
	$(BIN)/mpirun -n 2 $(BIN)/python demos/heterogeneous_flow.py $(ARGS)

test: lint test-serial test-parallel

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The tests run more ranks than a small machine has cores, so let a rank that waits sleep.
test-serial test-parallel: export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1
test-serial test-parallel: export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT := 50

# They also start Python many times, so let it keep its bytecode.
test-serial test-parallel: export PYTHONDONTWRITEBYTECODE :=

test-serial: setup
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

# With -x and mpi4py's launcher, a failure on one rank ends the others, which would wait for it.
# Capturing only Python's output lets the message of an MPI abort through.
test-parallel: setup
	MPIEXEC_TIMEOUT=$(MPI_TEST_SECONDS) $(BIN)/mpirun -n 3 \
		$(BIN)/python -m mpi4py -m pytest -q -x --capture=sys -p no:cacheprovider $(ARGS)

bench: setup
	@$(BIN)/python -m pip install --quiet --editable ".[bench]" \
		|| echo "NGSolve could not be installed, so the benchmarks run without it."
	$(BIN)/python benchmarks/run.py $(ARGS)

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
		echo "$$python -m venv .venv"; "$$python" -m venv --clear .venv; }
	@$(BIN)/python -c "import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path('include') + '/Python.h'))" \
		|| { echo "No Python.h, which DOLFINx compiles against: install Python's headers (Debian: apt install python3-dev)."; exit 1; }
	$(BIN)/python -m pip install --editable ".[binary,test]"
	@touch $@
