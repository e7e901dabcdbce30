"""Many problems and many steps: no deadlock, and no growth in memory or communicators."""

import contextlib
import gc
import resource
from pathlib import Path

from mpi4py import MPI

import launch
import pytest
from common import COMM, ends, scotch, side, unit_mesh
from dolfinx import fem

import dolfinx_hybrid as dh


def spare_communicators():
    """MPICH has about 2,000."""
    taken = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < 3000:
            taken.append(COMM.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def growth(work, count):
    """Of peak memory in MB, and of the communicators in use, after a warm-up."""
    marks = []
    spare_communicators()
    for repeats in (count // 8, count):
        for index in range(repeats):
            work(index)
        gc.collect()
        spare = spare_communicators()
        marks.append((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, -spare))
    return [
        COMM.allreduce(after - before, op=MPI.MAX) for before, after in zip(*marks, strict=True)
    ]


def make_and_drop_problems():
    cycles = []

    def work(index):
        msh = unit_mesh("triangle", 24, partitioner=scotch())
        name = ["auto", "gamg", "direct"][index % 3]
        G = dh.laws.forchheimer(1, 1)
        problem = dh.HybridProblem(msh, G, bcs=ends(msh, 2), preconditioner=name)
        assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(1)
        # The ranks drop each problem at different times.
        cycles.append(problem)
        if (index + COMM.rank) % 3 == 0:
            cycles.clear()

    memory, communicators = growth(work, 200)
    assert memory < 10, memory
    assert communicators < 50, communicators


def take_many_steps():
    msh = unit_mesh("triangle", 20)
    inlet = fem.Constant(msh, 2e5)
    gas, rock = dh.gas.IdealGas(0.016, 1e-5, 300), dh.gas.Rock(1e-12, 0.2, 1e6)
    flow = dh.gas.GasFlow(msh, gas, rock, initial_pressure=1e5, bcs=ends(msh, inlet, 1e5))

    def work(index):
        inlet.value = 2e5 + 1e3 * (index % 7)
        flow.step(5.0)

    memory, communicators = growth(work, 2000)
    assert memory < 3
    assert communicators < 5
    assert abs(flow.ledger.defect) < 1e-9 * flow.ledger.moved


@pytest.mark.long
@pytest.mark.serial
@pytest.mark.parametrize("name", ["make_and_drop_problems", "take_many_steps"])
def test_on_two_ranks(name):
    code = f"import test_lifetime; test_lifetime.{name}(); print('done')"
    process = launch.run("-m", "mpi4py", "-c", code, ranks=2, cwd=Path(__file__).parent)
    assert process.stdout.count("done") == 2
