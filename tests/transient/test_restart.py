"""A restart gives each condition its own totals, however `bcs` have changed."""

import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from common import COMM, side
from dolfinx import mesh

import dolfinx_hybrid as dh

pytestmark = pytest.mark.filterwarnings("error")
# Each was saved from `create(["west", "east", "drain", "river"])` after `run(10)`.
SAVED = Path(__file__).parents[1] / "checkpoints"
RATES = {"west": 1.0, "east": 3.0, "drain": 0.5, "beside east": 2.0, "other drain": 4.0}


def create(names):
    msh = mesh.create_rectangle(COMM, [(0, 0), (1000, 100)], (10, 2), mesh.CellType.quadrilateral)
    bcs = {
        "west": dh.Well((220, 30), 0.1, rate=RATES["west"]),
        "east": dh.Well((720, 30), 0.1, rate=RATES["east"]),
        "beside east": dh.Well((770, 30), 0.1, rate=RATES["beside east"]),
        "drain": dh.RateBC(RATES["drain"], side(msh, 0, 0)),
        "other drain": dh.RateBC(RATES["other drain"], side(msh, 1, 0)),
        "river": dh.PressureBC(0.0, side(msh, 0, 1000)),
    }
    bcs = [bcs[name] for name in names]
    G, storage = dh.laws.darcy(10.0), dh.laws.storage(0.1)
    return dh.Transient(msh, G, storage, initial_pressure=0, bcs=bcs), bcs


@pytest.mark.parametrize("version", [2, 3])
def test_conditions_in_another_order(version):
    flow, (_, east, _, west) = create(["drain", "east", "river", "west"])
    flow.restore(SAVED / f"version{version}_wells.ckpt")
    assert (flow.outflow(east), flow.outflow(west)) == pytest.approx((3, 1))
    unbroken, bcs = create(["west", "east", "drain", "river"])
    flow.run(20), unbroken.run(20)
    assert flow.well_pressure(east) == pytest.approx(unbroken.well_pressure(bcs[1]), rel=1e-3)
    assert np.delete(flow.ledger.outflows, 2) == pytest.approx([10, 60, 20])
    assert abs(flow.ledger.defect) < 1e-9 * flow.ledger.moved


@pytest.mark.parametrize("version", [2, 3])
def test_a_condition_that_replaces_another_starts_from_zero(version):
    flow, _ = create(["east", "west", "other drain", "river"])
    with pytest.warns(UserWarning, match=r"saved without bcs\[2\]"):
        flow.restore(SAVED / f"version{version}_wells.ckpt")
    flow.run(20)
    assert (*flow.ledger.outflows[:3], flow.ledger.retired) == pytest.approx([60, 20, 40, 5])
    assert abs(flow.ledger.defect) < 1e-9 * flow.ledger.moved


def test_two_wells_of_one_cell_are_told_apart(shared_path):
    first, _ = create(["east", "beside east"])
    first.run(10)
    first.save(shared_path / "flow")
    flow, bcs = create(["beside east", "east"])
    flow.restore(shared_path / "flow")
    assert [flow.perforations(well).rates[0] for well in bcs] == pytest.approx([2, 3])
    assert flow.ledger.outflows == pytest.approx([20, 30])
    flow, _ = create(["west", "east"])
    with pytest.warns(UserWarning, match=r"saved without bcs\[0\]"):
        flow.restore(shared_path / "flow")
    assert (*flow.ledger.outflows, flow.ledger.retired) == pytest.approx([0, 30, 20])


def test_arrays_of_a_later_release_are_passed_over_unless_they_are_required(shared_path):
    content = (SAVED / "version3_wells.ckpt").read_bytes()
    end = 20 + struct.unpack("<I", content[12:16])[0]
    header, (flow, _) = json.loads(content[20:end]), create(["west", "east", "drain", "river"])
    header["conditions"][0]["arrays"]["bore mass"] = [1.0]
    for name, required in (("optional", []), ("required", ["bore mass"])):
        text = json.dumps(header | {"required": required}).encode()
        sizes = struct.pack("<II", len(text), zlib.crc32(text))
        if COMM.rank == 0:
            (shared_path / name).write_bytes(content[:12] + sizes + text + content[end:])
    flow.restore(shared_path / "optional")
    assert flow.ledger.outflows[:3] == pytest.approx([10, 30, 5])
    with pytest.raises(ValueError, match="holds bore mass"):
        flow.restore(shared_path / "required")
