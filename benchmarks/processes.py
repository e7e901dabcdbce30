"""Runs each measurement in a process of its own."""

import json
import os
import shutil
import statistics
import subprocess
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
Run = Callable[[], dict]


def program(name: str) -> str:
    """The one beside this Python, or else on the PATH."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return shutil.which(name, path=search) or name


def has_hypre() -> bool:
    """Whether PETSc has hypre. Says so if it has not.

    Another process asks, because under Open MPI a process that has started MPI cannot run mpirun.
    """
    code = "import mpi4py.MPI, petsc4py.PETSc as P; print(P.Sys.hasExternalPackage('hypre'))"
    is_there = "True" in subprocess.check_output([sys.executable, "-c", code], text=True)
    if not is_there:
        print("hypre: skipped, as this PETSc has none. conda-forge's has it.")
    return is_there


def script(
    name: str, *arguments: object, ranks: int = 1, env: Mapping | None = None, cap: float = 3600
) -> Run:
    """A run of a script here, which returns the JSON that it prints last."""
    launcher = [program("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(HERE / name), *map(str, arguments)]

    def run() -> dict:
        environment = {**os.environ, **ONE_THREAD, **(env or {})}
        output = subprocess.check_output(command, env=environment, text=True, timeout=cap)
        return json.loads(output.splitlines()[-1])

    return run


def shown(name: str, *arguments: object) -> None:
    """Run a script here that prints its own report."""
    command = [sys.executable, str(HERE / name), *map(str, arguments)]
    subprocess.check_call(command, env={**os.environ, **ONE_THREAD})


def ours(case: str, ranks: int = 1, env: Mapping | None = None, **arguments: Any) -> Run:
    """A run of a case of `hybrid.py`."""
    return script("hybrid.py", case, json.dumps(arguments), ranks=ranks, env=env)


def in_turn(repeats: int, *runs: Run) -> list[list[dict]]:
    """The results of each run. They alternate, so that a change in the machine's pace hits all."""
    rounds = [[run() for run in runs] for _ in range(repeats)]
    return [list(results) for results in zip(*rounds, strict=True)]


def median(results: list[dict], key: str) -> float:
    """Of one figure."""
    return statistics.median(result[key] for result in results)


def ratio(above: list[dict], below: list[dict], key: str = "seconds") -> str:
    """The median of the ratios within each round, and their range."""
    ratios = [a[key] / b[key] for a, b in zip(above, below, strict=True)]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
