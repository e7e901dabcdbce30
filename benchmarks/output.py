"""Time one step of output against the solve that it shows, and print one line of JSON.

The solve runs from a ready mesh to a ready solution, and a write from there to a closed file.
"""

import argparse
import json
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import problems
from problems import COMM

import dolfinx_hybrid as dh


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds of the slowest rank, and the result."""
    COMM.barrier()
    start = time.perf_counter()
    result = call()
    return COMM.allreduce(time.perf_counter() - start, op=MPI.MAX), result


def measure(shape: list[int], folder: Path, repeats: int) -> dict:
    """The median of the solves, and of the first write of each in each format."""
    msh = dolfinx.mesh.create_unit_cube(COMM, *shape, dolfinx.mesh.CellType.hexahedron)
    formats = ["pvd", "bp"] if dolfinx.has_adios2 else ["pvd"]
    seconds: dict[str, list[float]] = {name: [] for name in ["solve", *formats]}
    for repeat in range(repeats):
        for name in formats:
            taken, solution = timed(lambda: problems.channel_problem(msh)[0].solve())
            seconds["solve"].append(taken)
            path = folder / name / str(repeat) / f"flow.{name}"
            seconds[name].append(timed(partial(dh.io.write_solution, path, solution))[0])

    solve = statistics.median(seconds["solve"])
    cells = msh.topology.index_map(3).size_global
    result = {"cells": cells, "ranks": COMM.size, "solve_seconds": round(solve, 3)}
    for name in formats:
        write = statistics.median(seconds[name])
        files = filter(Path.is_file, (folder / name / "0").rglob("*"))
        result[f"{name}_seconds"] = round(write, 3)
        result[f"{name}_over_solve"] = round(write / solve, 3)
        result[f"{name}_megabytes"] = round(sum(map(os.path.getsize, files)) / 1e6, 1)
    return result


def main() -> None:
    """Solve the channel problem on hexahedra, and write it with the default options."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=3, default=[80, 50, 50], help="cells by axis")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    folder = Path(COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None))
    try:
        measure([4, 4, 4], folder / "warm", 1)  # compiles the kernel
        result = measure(args.shape, folder, args.repeats)
        COMM.barrier()
    finally:
        if COMM.rank == 0:
            shutil.rmtree(folder)
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
