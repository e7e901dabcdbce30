"""Time one problem with dolfinx-hybrid, and print one line of JSON. `run.py` calls this.

Seconds run from a ready mesh to a ready solution, with all set-up in them.
"""

import argparse
import ctypes
import json
import resource
import statistics
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import problems
from dolfinx import fem, mesh
from problems import COMM

import dolfinx_hybrid as dh

PHASES = ("SetUp", "Data", "Eliminate", "Assemble", "Precondition", "Solve", "Recover")


def megabytes() -> int:
    """This rank's peak memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def measure(msh: mesh.Mesh, create: Callable[[], tuple[dh.HybridProblem, np.ndarray]]) -> dict:
    """Create and solve a problem."""
    COMM.barrier()
    start = time.perf_counter()
    problem, outlet = create()
    made = time.perf_counter()
    solution = problem.solve()
    end = time.perf_counter()
    return {
        "seconds": COMM.allreduce(end - start, op=MPI.MAX),
        "solve()": COMM.allreduce(end - made, op=MPI.MAX),
        "steps": solution.newton_iterations,
        "iterations": solution.linear_iterations,
        "outflow": solution.outflow(outlet),
        "cells": msh.topology.index_map(msh.topology.dim).size_global,
        "mb": COMM.allreduce(megabytes(), op=MPI.MAX),
        "mb in all": COMM.allreduce(megabytes()),
        **{name: PETSc.Log.Event("Hybrid" + name).getPerfInfo()["time"] for name in PHASES},
    }


def channel(dim: int, n: int, cell: str | None = None, gas: float = 0, **options: Any) -> dict:
    """The channel, with the gas law of this size as R."""
    msh = problems.unit_mesh(dim, n, *([mesh.CellType[cell]] if cell else []))
    options["R"] = dh.laws.gas_storage(gas) if gas else None
    if options.get("preconditioner") == "hierarchy":
        options["preconditioner"] = dh.multigrid.Hierarchy(problems.unit_mesh(dim, n // 8), 3)
        msh = options["preconditioner"].mesh
    return measure(msh, lambda: problems.channel_problem(msh, **options))


def wells(beta: float) -> dict:
    """Two wells."""
    msh = problems.unit_mesh(2, 96)
    return measure(msh, lambda: problems.two_wells(msh, beta))


def spe10(
    cell: str, shape: tuple[int, int, int], layer: int, beta: float = 0, **options: Any
) -> dict:
    """A part of SPE10."""
    msh = problems.spe10_mesh(cell, shape)
    return measure(msh, lambda: problems.spe10_problem(msh, shape, layer, beta, **options))


def anisotropy(cell: str, n: int, **options: Any) -> dict:
    """Of a million, askew to the cells."""
    kind = mesh.CellType[cell]
    msh = problems.unit_mesh(mesh.cell_dim(kind), n, kind)
    return measure(msh, lambda: problems.askew_problem(msh, 1e6, **options))


def slivers(cell: str, n: int, **options: Any) -> dict:
    """A uniform medium on badly shaped cells."""
    msh = problems.sliver_mesh(cell, n)
    return measure(msh, lambda: problems.askew_problem(msh, 1, **options))


def gas_step(n: int) -> dict:
    """A cold steady solve of methane in the channel, then steps as a 0.1 % rise dies away."""
    msh = problems.unit_mesh(2, n)
    start = time.perf_counter()
    alpha, beta = problems.channel_fields(msh, 1e8)
    rock, inlet = dh.gas.Rock(1e-12 / alpha, 0.2, beta), fem.Constant(msh, 2e6)
    bcs = [
        dh.PressureBC(inlet, problems.side(msh, 0, 0)),
        dh.PressureBC(1e6, problems.side(msh, 0, 1)),
    ]
    flow = dh.gas.GasFlow(
        msh, dh.gas.IdealGas(0.016, 1.1e-5, 300), rock, initial_pressure=1e6, bcs=bcs
    )
    flow.solve_steady()
    cold, seconds, steps = time.perf_counter() - start, [], []
    inlet.value *= 1.001
    for _ in range(8):
        start = time.perf_counter()
        steps.append(flow.step(1.0).newton_iterations)
        seconds.append(time.perf_counter() - start)
    return {
        "cold": cold,
        "seconds": statistics.median(seconds),
        "first": seconds[0],
        "steps": steps,
    }


def collectives(library: str, n: int) -> dict:
    """Collective MPI calls in each Newton step after the first, by `count_collectives.c`."""
    counter = ctypes.c_long.in_dll(ctypes.CDLL(library), "collective_calls")
    problem, _ = problems.channel_problem(problems.unit_mesh(2, n))
    marks = []
    problem.solver.setMonitor(lambda snes, *_: marks.append((counter.value, snes.ksp.its)))
    problem.solve()
    calls, iterations = np.transpose(marks)
    return {"calls": np.diff(calls).tolist(), "iterations": iterations[1:].tolist()}


if __name__ == "__main__":
    everything = (channel, wells, spe10, anisotropy, slivers, gas_step, collectives)
    cases = {case.__name__: case for case in everything}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("arguments", type=json.loads, help="the case's arguments, as JSON")
    args = parser.parse_args()
    PETSc.Log.begin()
    result = cases[args.case](**args.arguments)
    if COMM.rank == 0:
        print(json.dumps(result))
