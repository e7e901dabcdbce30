"""A Well in GasFlow and Transient."""

import numpy as np
import pytest
import ufl
from common import COMM, boundary
from dolfinx import fem
from radial_flow import box
from scipy.constants import R, bar, day
from scipy.special import exp1

import dolfinx_hybrid as dh

GAS, GAMMA = dh.gas.IdealGas(0.016, 2e-5, 350.0), 0.016 / (R * 350)
ROCK = dh.gas.Rock(1e-14, 0.2, 1e10)


def layer(*bcs, msh=None):
    msh = msh or box("quadrilateral", (1050, 1050), (7, 7))
    return dh.gas.GasFlow(msh, GAS, ROCK, initial_pressure=200 * bar, bcs=bcs, thickness=20.0)


def test_a_pumping_test_follows_theis():
    msh, thickness, k, storage = box("quadrilateral", (2100, 2100), (21, 21)), 20.0, 1e-4, 1e-5
    well = dh.Well((0, 0), 0.15, rate=0.01)
    options = {"initial_pressure": 0.0, "bcs": [well], "thickness": thickness}
    flow = dh.Transient(msh, dh.laws.darcy(k), lambda p: storage * p, **options)
    flow.run(t := 2e4)
    exact = 0.01 / (4 * np.pi * k * thickness) * exp1(0.15**2 * storage / (4 * k * t))
    assert flow.well_pressure(well) == pytest.approx(-exact, rel=3e-3)
    assert flow.mass() == pytest.approx(-0.01 * t)


def real_gas_square(n):
    """The well's errors in bar on days 10 and 100. An even n puts it on a vertex."""
    msh, well = box("quadrilateral", (1050, 1050), (n, n)), dh.Well((0, 0), 0.1, rate=4.7211)
    gas, rock = dh.gas.RealGas("Methane", 350.0), dh.gas.Rock(9.869233e-15, 0.2)
    flow = dh.gas.GasFlow(msh, gas, rock, initial_pressure=200 * bar, bcs=[well], thickness=20.0)
    errors = []
    for days, expected in [(10, 149.97), (100, 131.37)]:
        flow.run(days * day)
        errors.append(flow.well_pressure(well) / bar - expected)
    return errors


@pytest.mark.serial
def test_the_real_gas_square():
    pytest.importorskip("CoolProp")
    assert real_gas_square(21) == pytest.approx([0, 0], abs=0.1)


def test_steady_radial_flow_in_a_layer_of_varying_thickness():
    msh = box("triangle", (1050, 1050), (14, 14))
    x, q = ufl.SpatialCoordinate(msh), 4 / (2 * np.pi * 20)
    r = ufl.sqrt(ufl.dot(x, x))
    rise = 2 / GAMMA * (2e-5 / 1e-14 * q * ufl.ln(r / 0.1) + 1e10 * q**2 * (1 / 0.1 - 1 / r))
    well = dh.Well((0, 0), 0.1, rate=4.0)
    bcs = [well, dh.PressureBC(ufl.sqrt((120 * bar) ** 2 + rise), boundary(msh))]
    thickness = 20 + 1e-3 * x[0]
    flow = dh.gas.GasFlow(msh, GAS, ROCK, initial_pressure=2e7, bcs=bcs, thickness=thickness)
    flow.solve_steady()
    assert flow.well_pressure(well) / bar == pytest.approx(120, abs=0.3)  # of a drawdown of 64


def test_slip_in_a_tight_rock_at_open_flow():
    """With Klinkenberg's b, the square of P + b is linear in ln r."""
    msh, b = box("quadrilateral", (1050, 1050), (11, 11)), 10 * bar
    x, well = ufl.SpatialCoordinate(msh), dh.Well((0, 0), 0.1, pressure=bar)
    rise = GAMMA**-1 * 2e-5 / 1e-17 * 1e-4 * ufl.ln(ufl.dot(x, x) / 0.1**2)
    bcs = [well, dh.PressureBC(ufl.sqrt((bar + b) ** 2 + rise) - b, boundary(msh))]
    rock = dh.gas.Rock(1e-17, 0.1, klinkenberg=b)
    flow = dh.gas.GasFlow(msh, GAS, rock, initial_pressure=200 * bar, bcs=bcs)
    flow.solve_steady()
    assert flow.outflow(well) == pytest.approx(2 * np.pi * 1e-4, rel=0.01)


def test_run_finds_when_the_limit_is_reached_and_the_ledger_closes():
    """Until then the well is one with no limit."""
    free, well = (dh.Well((0, 0), 0.1, rate=4.0, pressure=limit) for limit in (None, 110 * bar))
    flow = layer(well)
    (time,) = (step.time for step in flow.run(400 * day, tolerance=5e-3) if step.switched)
    assert flow.well_pressure(well) == pytest.approx(110 * bar) and 0 < flow.outflow(well) < 4
    assert abs(flow.ledger.defect) < 1e-9 * flow.ledger.outflows[0]
    (unlimited := layer(free)).run(time, tolerance=5e-3)
    assert unlimited.well_pressure(free) == pytest.approx(110 * bar, abs=0.1 * bar)
    with pytest.raises(dh.IllPosedError, match=r"Well\) asks for more gas"):
        unlimited.step(1300 * day)
    flow.solve_steady()
    assert flow.pressure_at([(300, 300)]) == pytest.approx(110 * bar)


@pytest.mark.parametrize("rate", [0.0, 1.0])
def test_a_sealed_layer_keeps_its_mass_if_no_limit_is_reached(rate):
    producer = dh.Well((300, 0), 0.1, rate=rate, pressure=100 * bar)
    flow = layer(producer, dh.Well((-300, 0), 0.1, rate=-rate))
    mass = flow.mass()
    flow.solve_steady()
    assert flow.mass() == pytest.approx(mass, rel=1e-8)
    assert flow.outflow(producer) == pytest.approx(rate)


def test_a_producer_whose_limit_is_too_high_stays_shut():
    flow = layer(dh.Well((300, 0), 0.1, rate=1.0, pressure=250 * bar))
    flow.solve_steady()
    assert flow.pressure_at([(0, 0)]) == pytest.approx(200 * bar)


def test_an_injector_sets_the_rate_of_a_producer_at_its_limit():
    producer = dh.Well((300, 0), 0.1, rate=1.0, pressure=100 * bar)
    flow = layer(producer, dh.Well((-300, 0), 0.1, rate=-0.99))
    flow.solve_steady()
    assert flow.well_pressure(producer) == pytest.approx(100 * bar)
    assert flow.outflow(producer) == pytest.approx(0.99)


def test_a_negative_pressure_is_refused():
    with pytest.raises(ValueError, match=r"Well\).*absolute"):
        layer(dh.Well((0, 0), 0.1, pressure=-1e5))


def test_a_shut_well_at_rest_and_a_checkpoint_of_two_wells_in_one_cell(tmp_path):
    msh = box("hexahedron", (300, 300, 100), (3, 3, 10))
    rate, path = fem.Constant(msh, 0.0), COMM.bcast(tmp_path) / "wells.ckpt"
    wells = [
        dh.Well([(0, 0, 50), (0, 0, -30)], 0.1, rate=rate, pressure=190 * bar),
        dh.Well([(-150, 9, 5), (150, 9, 5)], 0.1, rate=-rate / 50),
    ]
    at_rest = 200 * bar * ufl.exp(-GAMMA * 9.81 * ufl.SpatialCoordinate(msh)[2])
    flow, other = (
        dh.gas.GasFlow(msh, GAS, ROCK, initial_pressure=at_rest, gravity=(0, 0, -9.81), bcs=wells)
        for _ in range(2)
    )
    flow.step(100 * day)
    assert np.abs(flow.perforations(wells[0]).rates).max() < 1e-7
    assert flow.well_pressure(wells[0]) == pytest.approx(200 * bar * np.exp(-GAMMA * 98.1), abs=5)
    rate.value = 20.0
    flow.step(day)
    flow.save(path)
    other.restore(path)
    for well in wells:
        assert np.array_equal(other.perforations(well).rates, flow.perforations(well).rates)
    for each in (flow, other):
        each.step(day)
    assert other.outflow(wells[0]) == pytest.approx(flow.outflow(wells[0]), rel=1e-8)
    assert 0 < flow.outflow(wells[0]) < 20
