"""Checkpoints. As a script, this file is one leg of a broken run."""

import json
import os
import signal
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from common import CELLS, COMM, largest, rebuilt, side, unit_mesh
from dolfinx import fem
from launch import run
from test_cases import GAMMA, METHANE, P0, POROSITY, D, K

import dolfinx_hybrid as dh
from dolfinx_hybrid.gas import GasFlow, Rock

# Saved by version 0.1.0 from `create(unit_mesh("quadrilateral", 2))` after `step(1 / D)`.
VERSION_1 = Path(__file__).parents[1] / "checkpoints" / "version1.ckpt"
# Saved from the same flow after `run(1 / D)`.
VERSION_2 = VERSION_1.with_name("version2.ckpt")
RATE = 0.1 * POROSITY * GAMMA * P0 * D


def create(msh):
    bcs = [dh.RateBC(RATE, side(msh, 0, 0))]
    rock, t = Rock(K, POROSITY, 1e11), fem.Constant(msh, 0.0)
    return GasFlow(
        msh, METHANE, rock, initial_pressure=P0, bcs=bcs, source=RATE * D * t / 2, time=t
    )


def summary(flow):
    x = flow.pressure.function_space.tabulate_dof_coordinates()
    owned = flow.pressure.x.index_map.size_local
    moment = COMM.allreduce((flow.pressure.x.array * np.sin(9 * x[:, 0] + x[:, 1]))[:owned].sum())
    well = side(flow.mesh, 0, 0)
    rates = [flow.well_pressure(well), flow.outflow(well), *flow.ledger.outflows]
    return [flow.time, flow.mass(), flow.ledger.sources, moment, *rates]


@pytest.mark.parametrize("cell", CELLS)
def test_a_restored_flow_is_the_saved_one(cell, shared_path):
    msh, path = rebuilt(cell, 2, shuffle=3), shared_path / "new folder" / "12:00 é.ckpt"
    flow, twin = create(msh), create(msh)
    flow.save(path)
    flow.step(1 / D)
    flow.save(path)
    twin.restore(str(path))
    assert summary(twin) == summary(flow) and twin.ledger == flow.ledger
    assert largest(twin.mass_flux.x.array - flow.mass_flux.x.array) == 0
    assert list(path.parent.iterdir()) == [path]


def test_ranks_without_cells(shared_path):
    flow = create(unit_mesh("quadrilateral", 1))
    flow.step(1 / D)
    saved = summary(flow)
    flow.save(shared_path / "one")
    flow.step(1 / D)
    flow.restore(shared_path / "one")
    assert summary(flow) == saved


@pytest.mark.serial
def test_saved_on_two_ranks_and_restored_on_three(tmp_path):
    flow = create(unit_mesh("triangle", 6))
    steps = flow.run(2 / D, times=[1 / D], tolerance=1e-2)
    run(__file__, "save", tmp_path / "half", ranks=2)
    figures, count = json.loads(run(__file__, "restore", tmp_path / "half", ranks=3).stdout)
    assert figures == pytest.approx(summary(flow), rel=1e-9)
    assert count == sum(step.time > 1 / D for step in steps)


@pytest.mark.serial
def test_a_kill_during_the_write_leaves_the_earlier_file(tmp_path):
    process = run(__file__, "die", tmp_path / "state", check=False)
    assert process.returncode == -signal.SIGKILL
    flow = create(unit_mesh("triangle", 6))
    flow.restore(tmp_path / "state")
    assert flow.time == 1 / D


def test_version_one_can_still_be_read():
    flow = create(unit_mesh("quadrilateral", 2))
    flow.restore(VERSION_1)
    assert flow.time == pytest.approx(1 / D, rel=1e-15)
    assert flow.outflow(side(flow.mesh, 0, 0)) == pytest.approx(RATE, rel=1e-9)
    flow.step(1 / D)
    assert flow.mass() == pytest.approx(POROSITY * GAMMA * P0 * (1 - 0.2 + 0.05 + 0.1), rel=1e-9)


def test_version_two_can_still_be_read():
    flow, unbroken = (create(unit_mesh("quadrilateral", 2)) for _ in range(2))
    flow.restore(VERSION_2)
    assert flow.mass() == pytest.approx(POROSITY * GAMMA * P0 * (1 - 0.1 + 0.025), rel=1e-5)
    flow.run(2 / D), unbroken.run(2 / D)
    assert summary(flow) == pytest.approx(summary(unbroken), rel=1e-3)


def test_a_mesh_that_differs_by_round_off_is_accepted():
    msh = unit_mesh("quadrilateral", 2)
    msh.geometry.x[:, 1] = np.nextafter(msh.geometry.x[:, 1], 2)
    flow = create(msh)
    flow.restore(VERSION_2)
    with pytest.warns(UserWarning, match="not bit for bit"):
        flow.restore(VERSION_1)
    assert flow.mass() == pytest.approx(0.95 * POROSITY * GAMMA * P0, rel=1e-9)


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2], ids=["1", "2"])
def test_another_numbering_is_refused(path):
    with pytest.raises(ValueError, match=r"another mesh.* numbering"):
        create(rebuilt("quadrilateral", 2, shuffle=3)).restore(path)


def test_damaged_files_are_refused_with_the_cause(shared_path):
    flow, good = create(unit_mesh("quadrilateral", 2)), VERSION_1.read_bytes()
    cases = [(good[:size], "truncated") for size in (0, 10, 100, len(good) - 1)] + [
        (b"<VTKFile/>" * 9, "not a checkpoint"),
        (good[:8] + struct.pack("<I", 4) + good[12:], "version 4"),
        (good.replace(b'"time": 4', b'"time": 5'), "corrupt"),
        (good[:-40] + bytes([good[-40] ^ 1]) + good[-39:], "corrupt"),
    ]
    for index, (content, cause) in enumerate(cases):
        if COMM.rank == 0:
            (shared_path / str(index)).write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            flow.restore(shared_path / str(index))
    with pytest.raises(FileNotFoundError):
        flow.restore(shared_path / "missing")
    with pytest.raises(OSError, match="exists"):
        flow.save(shared_path / "0" / "below a file")
    assert flow.time == 0


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2], ids=["1", "2"])
def test_another_mesh_is_refused(path):
    with pytest.raises(ValueError, match="another mesh: it has 4 quadrilateral cells"):
        create(unit_mesh("quadrilateral", 3)).restore(path)
    msh = unit_mesh("quadrilateral", 2)
    msh.geometry.x[:, 1] *= 1 + 1e-9
    with pytest.raises(ValueError, match=r"another mesh.* coordinates"):
        create(msh).restore(path)


def test_other_conditions_open_a_new_ledger():
    flow = GasFlow(unit_mesh("quadrilateral", 2), METHANE, Rock(K, POROSITY), initial_pressure=0)
    with pytest.warns(UserWarning, match="ledger starts anew"):
        flow.restore(VERSION_1)
    assert flow.ledger.outflows == ()
    assert flow.ledger.initial == pytest.approx(0.95 * POROSITY * GAMMA * P0, rel=1e-9)


def main(leg, path):
    flow = create(unit_mesh("triangle", 6))
    if leg == "restore":
        flow.restore(path)
        count = len(flow.run(2 / D, tolerance=1e-2))
        figures = summary(flow)
        if COMM.rank == 0:
            print(json.dumps([figures, count]))
        return
    flow.run(1 / D, tolerance=1e-2)
    flow.save(path)
    if leg == "die":
        flow.step(1 / D)
        # The header is on the disk by then, and the table is not.
        dh.transient.checkpoint._transfer = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
        flow.save(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
