"""Limits, boundary laws, thickness and the head in a bore, in time and for gas."""

import numpy as np
import pytest
import ufl
from common import COMM, largest, side, unit_mesh
from dolfinx import fem, mesh

import dolfinx_hybrid as dh
from dolfinx_hybrid.gas import GasFlow, IdealGas, RealGas, Rock

pytestmark = pytest.mark.filterwarnings("error")
METHANE, GAMMA = IdealGas(0.016, 2e-5, 360.0), 0.016 / (8.31446261815324 * 360)


def closes(flow):
    return abs(flow.ledger.defect) <= 1e-9 * flow.ledger.moved


def tank(**options):
    """Past its first moments p = 10 - t - x^2 / 2 + 1 / 6, so the well is at 5 at t = 14 / 3."""
    msh = mesh.create_rectangle(COMM, [(0, 0), (1, 1)], (12, 1), mesh.CellType.quadrilateral)
    well = dh.RateBC(1.0, side(msh, 0, 1), limit=5)
    law, storage = dh.laws.darcy(1), dh.laws.storage(1)
    return dh.Transient(msh, law, storage, initial_pressure=10, bcs=[well], **options), well


def test_run_lands_on_the_time_at_which_a_well_reaches_its_limit():
    flow, well = tank()
    pressures = []
    steps = flow.run(8, on_step=lambda step: pressures.append(flow.well_pressure(well)))
    (index,) = [i for i, step in enumerate(steps) if step.switched]
    assert steps[index].switched == (0,)
    assert steps[index].time == pytest.approx(14 / 3, abs=4e-3)
    assert min(pressures[:index]) > 5 == max(pressures[index:]) == min(pressures)
    assert flow.mass() == pytest.approx(5, abs=1e-3) and closes(flow)


def test_a_well_takes_its_rate_again():
    msh = unit_mesh("quadrilateral", 3)
    clock = fem.Constant(msh, 0.0)
    well = dh.RateBC(1.0, side(msh, 0, 1), limit=0)
    rising = dh.PressureBC(0.2 * clock, side(msh, 0, 0))
    law, storage = dh.laws.darcy(1), dh.laws.storage(1e-9)
    flow = dh.Transient(msh, law, storage, initial_pressure=0, bcs=[rising, well], time=clock)
    steps = [step for step in flow.run(9) if step.switched]
    assert steps[-1].time == pytest.approx(5, abs=5e-3)
    assert flow.ledger.outflows[1] == pytest.approx(2.5 + 4, rel=1e-3) and closes(flow)


def test_a_restart_keeps_the_controls(shared_path):
    (flow, _), (resumed, well) = (tank(preconditioner="direct") for _ in range(2))
    flow.run(5)
    flow.save(shared_path / "tank")
    resumed.restore(shared_path / "tank")
    steps, resumed_steps = flow.run(7), resumed.run(7)
    assert [(s.time, s.newton_iterations, s.switched) for s in steps] == [
        (s.time, s.newton_iterations, ()) for s in resumed_steps
    ]
    assert resumed.mass() == pytest.approx(flow.mass(), rel=1e-9)
    assert resumed.well_pressure(well) == 5


def barometric(kind, z):
    """A gas, and its pressure at rest."""
    if kind == "real":  # with the density 1e-5 P + 30
        P = np.linspace(1e7, 5e7, 9)
        gas = RealGas.from_table(P, 1e-5 * P + 30, 2e-5 + 0 * P)
        return gas, 33e6 * ufl.exp(-9.81e-5 * z) - 3e6
    if kind == "geothermal":
        T = 360 - 0.03 * z
        return IdealGas(0.016, 2e-5, T), 300e5 * (T / 360) ** (GAMMA * 360 * 9.81 / 0.03)
    return METHANE, 300e5 * ufl.exp(-GAMMA * 9.81 * z)


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("kind", ["ideal", "geothermal", "real"])
def test_gas_at_rest_beside_a_shut_well_stays_so(kind):
    msh = mesh.create_rectangle(COMM, [(0, -100), (500, 0)], (8, 10), mesh.CellType.quadrilateral)
    gas, pressure = barometric(kind, ufl.SpatialCoordinate(msh)[1])
    well = dh.RateBC(0.0, side(msh, 0, 0))
    flow = GasFlow(
        msh, gas, Rock(1e-13, 0.2), gravity=(0, -9.81), initial_pressure=pressure, bcs=[well]
    )
    before = flow.pressure.x.array.copy()
    flow.solve_steady()
    assert largest(flow.pressure.x.array - before) < 1
    assert largest(flow.mass_flux.x.array) < 2e-6  # without the head, 0.02 kg/(s m) a facet
    assert flow.well_pressure(well) == pytest.approx(pressure((0, -50)), abs=2)


def test_a_vessel_blows_down_through_an_orifice():
    """In r and z, and so permeable that it has one pressure."""
    msh = unit_mesh("triangle", 4)
    outside, size = 1e5, 2e-5
    law = lambda P: size * ufl.sign(P - outside) * ufl.sqrt(abs(P**2 - outside**2)) * 1e-3  # noqa: E731
    around = 2 * np.pi * ufl.SpatialCoordinate(msh)[0]
    vent = dh.RobinBC(law, side(msh, 1, 1))
    flow = GasFlow(
        msh, METHANE, Rock(1e-9, 0.3), initial_pressure=10e5, bcs=[vent], thickness=around
    )
    assert flow.mass() == pytest.approx(np.pi * 0.3 * GAMMA * 10e5)
    rate = 1e-3 * size / (0.3 * GAMMA)
    empty = np.arccosh(10) / rate  # P = outside cosh(rate (empty - t)), and then outside for ever
    flow.run(empty / 2)
    assert flow.pressure_at([(0.5, 0.5)]) == pytest.approx(
        outside * np.cosh(rate * empty / 2), rel=4e-3
    )
    flow.run(2 * empty)
    assert flow.pressure_at([(0.5, 0.5)]) == pytest.approx(outside, rel=1e-3)
    assert flow.ledger.outflows[0] == pytest.approx(np.pi * 0.3 * GAMMA * 9e5, rel=1e-3)
    assert closes(flow)


@pytest.mark.serial
def test_a_relief_valve_and_an_injector_with_a_limit():
    msh = unit_mesh("quadrilateral", 4)
    rate = fem.Constant(msh, -1e-3)
    injector, valve = (
        dh.RateBC(rate, side(msh, 0, 0), limit=6e5),
        dh.SeepageBC(5e5, side(msh, 0, 1)),
    )
    flow = GasFlow(msh, METHANE, Rock(1e-12, 0.3), initial_pressure=1e5, bcs=[injector, valve])
    alpha = 2 * 2e-5 / (GAMMA * 1e-12)
    flow.run(300)
    assert flow.ledger.outflows == pytest.approx((-0.3, 0), abs=1e-9)
    flow.run(3000)
    assert flow.well_pressure(injector) == pytest.approx(np.sqrt(25e10 + alpha * 1e-3), rel=1e-4)
    rate.value = -1.0
    flow.run(4000)
    assert flow.well_pressure(injector) == pytest.approx(6e5, rel=1e-14)
    assert flow.outflow(valve) == pytest.approx(11e10 / alpha, rel=1e-4) and closes(flow)


@pytest.mark.serial
def test_a_tank_does_not_overshoot_the_limit_that_it_settles_at():
    flow, well = tank()
    lowest = []
    flow.run(1e3, on_step=lambda _: lowest.append(flow.well_pressure(well)))
    assert min(lowest) > 5 - 1e-5 and flow.mass() == pytest.approx(5, abs=1e-5)


@pytest.mark.parametrize(
    ("conditions", "level"),
    [
        (lambda left, right: [dh.RateBC(1, right, limit=5)], 5),
        (lambda left, right: [dh.RateBC(1, right, limit=12)], 10),
        (lambda left, right: [dh.RateBC(-1, right, limit=12)], 12),
        (lambda left, right: [dh.RateBC(-1, left, limit=99), dh.RateBC(1, right, limit=0)], 10),
        (lambda left, right: [dh.SeepageBC(12, right)], 10),
        (lambda left, right: [dh.SeepageBC(7, right)], 7),
        (lambda left, right: [dh.RobinBC(lambda p: ufl.max_value(p - 12, 0), right)], 10),
        (lambda left, right: [dh.RobinBC(lambda p: p - 3, right)], 3),
    ],
)
def test_the_steady_level_is_the_one_that_the_flow_would_reach(conditions, level):
    msh = unit_mesh("quadrilateral", 4)
    start = 9.5 + ufl.SpatialCoordinate(msh)[0]
    bcs = conditions(side(msh, 0, 0), side(msh, 0, 1))
    flow = dh.Transient(msh, dh.laws.darcy(1), dh.laws.storage(1), initial_pressure=start, bcs=bcs)
    flow.solve_steady()
    assert flow.mass() == pytest.approx(level, rel=1e-8)


@pytest.mark.parametrize(("threshold", "bottom"), [(4.5e5, 398100), (4e5, 398100), (3e5, 3e5)])
@pytest.mark.parametrize("power", [1, 1.5])
def test_a_valve_under_gravity_never_fills_a_sealed_aquifer(power, threshold, bottom):
    msh = mesh.create_rectangle(COMM, [(0, 0), (100, 20)], (5, 4), mesh.CellType.quadrilateral)
    level = fem.Constant(msh, threshold)
    valve = dh.RobinBC(lambda p: 1e-9 * ufl.max_value(p - level, 0) ** power, side(msh, 1, 0))
    G = dh.laws.darcy(1e-12, 1e-3, body_force=[0, -9810])
    flow = dh.Transient(msh, G, dh.laws.storage(1e-9), initial_pressure=3e5, bcs=[valve])
    flow.solve_steady()
    assert flow.pressure_at([(50, 0)])[0] == pytest.approx(bottom, rel=1e-6)
