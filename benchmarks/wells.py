"""Time a problem with wells, and print one line of JSON.

    python benchmarks/wells.py many '{"count": 100}'
    DOLFINX_HYBRID_DATA=folder python benchmarks/wells.py reservoir

Seconds run from a ready mesh to a ready solution, with all set-up in them.
"""

import argparse
import json
import time
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import problems
from dolfinx import fem, mesh
from hybrid import PHASES, megabytes
from problems import COMM
from scipy.constants import bar, day, g

import dolfinx_hybrid as dh

MILLIDARCY = 9.869233e-16


def totals(msh: mesh.Mesh, start: float, solves: list[Any]) -> dict:
    """What all cases report."""
    return {
        "seconds": COMM.allreduce(time.perf_counter() - start, op=MPI.MAX),
        "steps": sum(solve.newton_iterations for solve in solves),
        "iterations": sum(solve.linear_iterations for solve in solves),
        "cells": msh.topology.index_map(msh.topology.dim).size_global,
        "mb": COMM.allreduce(megabytes(), op=MPI.MAX),
        **{name: PETSc.Log.Event("Hybrid" + name).getPerfInfo()["time"] for name in PHASES},
    }


def many(count: int, cell: str = "hexahedron", inertia: float = 1e9, **options: Any) -> dict:
    """Vertical water wells at random in 100,000 cells of a log-normal aquifer, open on one side."""
    shape = {"hexahedron": (100, 100, 10), "tetrahedron": (58, 58, 5), "triangle": (224, 224)}[cell]
    dim, rng = len(shape), np.random.default_rng(0)
    create = mesh.create_box if dim == 3 else mesh.create_rectangle
    msh = create(COMM, [(0, 0, 0)[:dim], (2000, 2000, 50)[:dim]], shape, mesh.CellType[cell])
    field = 1e-12 * np.exp(rng.normal(size=(20, 20, 5)[:dim]))
    k = dh.io.grid_to_cells(msh, field, axes="xyz"[:dim])
    start = time.perf_counter()
    wells = [
        dh.Well(
            [(*x, 0), (*x, 50)] if dim == 3 else x, 0.1, rate=0.01 * (-1) ** i / 50 ** (3 - dim)
        )
        for i, x in enumerate(rng.uniform(100, 1900, (count, 2)))
    ]
    bcs = [*wells, dh.PressureBC(100 * bar, problems.side(msh, 0, 0))]
    G = dh.laws.forchheimer(1e-3 / k, inertia) if inertia else dh.laws.darcy(k, 1e-3)
    solution = dh.HybridProblem(msh, G, bcs=bcs, **options).solve()
    return totals(msh, start, [solution]) | {
        "first well bar": solution.well_pressure(wells[0]) / bar
    }


def reservoir(layers: int = 8, **options: Any) -> dict:
    """Methane in the top layers of SPE10: 20 steps of 5 days on a rate, and 10 of a day shut."""
    sides = np.array([6.096, 3.048, 0.6096])
    shape, field = (60, 220, layers), np.load(problems.spe10_file())
    corners = [(0, 0, -layers * sides[2]), (*(sides * shape)[:2], 0)]
    msh = mesh.create_box(COMM, corners, shape, mesh.CellType.hexahedron)
    k = np.stack([field[name][:layers][::-1] for name in ("kx", "ky", "kz")], axis=-1)
    rock = dh.gas.Rock(dh.io.grid_to_cells(msh, MILLIDARCY * k, axes="zyx"), 0.2)
    gas = dh.gas.RealGas("Methane", 350.0)
    start = time.perf_counter()
    x, y = sides[:2] * (29.5, 109.5)
    rate = fem.Constant(msh, 1.5737)
    well = dh.Well([(x, y, 0), (x, y, corners[0][2])], 0.1, rate=rate, pressure=120 * bar)
    initial = fem.Function(fem.functionspace(msh, ("DG", 0)))
    initial.interpolate(lambda x: 200 * bar - gas.density(200 * bar) * g * x[2])
    flow = dh.gas.GasFlow(
        msh, gas, rock, initial_pressure=initial, gravity=(0, 0, -g), bcs=[well], **options
    )
    steps = [flow.step(5 * day) for _ in range(20)]
    rate.value = 0.0
    steps += [flow.step(day) for _ in range(10)]
    produced = {"kg": flow.ledger.outflows[0], "last well bar": flow.well_pressure(well) / bar}
    return totals(msh, start, steps) | produced


if __name__ == "__main__":
    cases = {case.__name__: case for case in (many, reservoir)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("arguments", type=json.loads, nargs="?", default={}, help="as JSON")
    args = parser.parse_args()
    PETSc.Log.begin()
    result = cases[args.case](**args.arguments)
    if COMM.rank == 0:
        print(json.dumps(result))
