"""Gradients through time."""

from functools import partial

import numpy as np
import pytest
import ufl
from common import COMM, rebuilt, side, speed, unit_mesh, warp
from dolfinx import mesh
from gradient_checks import RTOL, bumps, check_together, constants, field
from hypothesis import strategies
from properties import for_all

import dolfinx_hybrid as dh
from dolfinx_hybrid.adjoint.schedule import Schedule

GAUGES = np.array([(0.31, 0.42), (0.83, 0.17)])


def check_run(flow, controls, run, **options):
    def recorded():
        with flow.record(controls, **options) as recording:
            run(recording)
        return recording

    recording = recorded()
    check_together(lambda: recorded().value, recording.value, controls, recording.gradient())


def test_a_tank_that_drains_has_its_closed_form():
    """With storage s p and the outflux c p, each Euler step divides p by 1 + c dt / s."""
    msh = unit_mesh(n=1)
    s, c, start = constants(msh, 2, 3, 5)
    bcs = [dh.RobinBC(lambda p: c * p, side(msh, 0, 1))]
    flow = dh.Transient(msh, dh.laws.darcy(1e7), lambda p: s * p, initial_pressure=start, bcs=bcs)
    with flow.record([s, c, start]) as recording:
        for _ in range(4):
            flow.step(0.1)
        recording.add(flow.pressure * ufl.dx)
    factor = 1 / (1 + 3 * 0.1 / 2)
    assert recording.value == pytest.approx(5 * factor**4)
    by_ratio = -4 * 5 * factor**5 * 0.1
    expected = [-by_ratio * 3 / 4, by_ratio / 2, factor**4]
    for _ in range(2):  # the first sweep frees the states
        assert recording.gradient() == pytest.approx(expected, rel=1e-5)


def aquifer(degree=1, **options):
    msh = rebuilt("triangle", 2, warp)
    k, stored, start = (field(msh, ("DG", 0), bumps) for _ in range(3))
    clock, is_open, rate, recharge, limit = constants(msh, 0, 1, 0.5, 0.3, 0.2)
    well = dh.RateBC(is_open * rate, side(msh, 0, 0), limit=limit)
    flow = dh.Transient(
        msh,
        lambda u, p: (1 / k + speed(u)) * u,
        lambda p: stored * (p + p**3 / 5),
        recharge * (1 + clock),
        initial_pressure=start**2,
        bcs=[well, dh.PressureBC(1 + recharge * clock, side(msh, 0, 1))],
        time=clock,
        degree=degree,
        rtol=RTOL,
        **options,
    )
    measured = field(msh, ("DG", 0), bumps)

    def misfit(f):
        return np.sum(f.pressure_at(GAUGES) ** 2) + f.well_pressure(well) * (
            f.outflow(well) + f.time + 1
        )

    def run(recording):
        recording.add(misfit)
        for opening, advance in ((1, partial(flow.run, tolerance=0.3)), (0.3, flow.step)):
            is_open.value = measured.x.array[:] = opening
            advance(0.2)
            recording.add([misfit, stored * (flow.pressure - measured) ** 2 * ufl.dx])
        is_open.value = 20
        flow.step(0.1)
        assert flow.well_pressure(well) == limit.value
        recording.add(misfit)
        flow.step(0.1)

    return flow, [k, stored, start, rate, recharge, limit], run


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("degree", [1, 2])
def test_each_kind_of_control_through_steps_of_each_kind(degree):
    flow, controls, run = aquifer(degree, preconditioner="gamg" if degree == 1 else "auto")
    check_run(flow, controls, run)


def test_little_memory_gives_the_same_gradient_and_leaves_the_flow_alone():
    flow, (*_, rate, recharge, limit), run = aquifer()
    found, solves = [], []
    for memory in (1e9, 1):
        with flow.record([rate, recharge, limit], memory=memory) as recording:
            run(recording)
        rate.value = 7
        before, counts = (flow.time, *flow.pressure.x.array), flow._equations.counts()
        found.append(recording.gradient())
        solves.append((flow._equations.counts() - counts)[0])
        assert (flow.time, *flow.pressure.x.array) == before
        assert rate.value == 7
        rate.value = 0.5
    assert found[1] == pytest.approx(found[0], rel=1e-7)
    assert solves[0] == 0 < solves[1]


@for_all(30, count=strategies.integers(1, 200), room=strategies.integers(2, 60))
def test_the_schedule_keeps_to_its_room(count, room):
    class Step:
        alive = 0

        def __init__(self, index):
            self.index, Step.alive = index, Step.alive + 1
            assert Step.alive <= room + 3  # and those in hand

        def __del__(self):
            Step.alive -= 1

    def solve(index, before):
        assert index == (before.index + 1 if before else 0)
        solved.append(index)
        return Step(index)

    schedule, solved = Schedule(), []
    schedule.room = room
    for index in range(count):
        schedule.append(Step(index))
    order = [(index, step.index) for index, step in schedule.backwards(solve)]
    assert order == [(index, index) for index in reversed(range(count))]
    assert len(solved) <= (0 if count <= room else count if count <= room**2 / 8 else count**2)


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("is_real", [False, True])
def test_a_gas_well_test_in_si_units(is_real):
    msh = mesh.create_rectangle(COMM, [(0, 0), (300, 200)], (3, 2), mesh.CellType.quadrilateral)
    k = field(msh, ("DG", 0), lambda x: 1e-14 * bumps(x / 200))
    porosity = field(msh, ("P", 1), lambda x: 0.1 * bumps(x / 200))
    beta, start, growth, skin, rate = constants(msh, 1e9, 2e7, 1e-8, 1, 0.1)
    P = np.linspace(1e5, 4e7, 9)
    table = dh.gas.RealGas.from_table(P, 6e-6 * P * (1 + 1e-8 * P), 1e-5 + 4e-13 * P)
    well = dh.Well((130, 70), 0.1, rate=rate, skin=skin)
    flow = dh.gas.GasFlow(
        msh,
        table if is_real else dh.gas.IdealGas(0.016, 1.5e-5, 350),
        dh.gas.Rock(k, porosity, beta, compressibility=growth),
        initial_pressure=start * (1 + ufl.SpatialCoordinate(msh)[0] / 1000),
        bcs=[well],
        rtol=RTOL,
    )

    def run(recording):
        for _ in range(2):
            flow.step(2e5)
            recording.add(lambda f: (f.well_pressure(well) - f.pressure_at((250, 150))[0]) / 1e6)
        recording.add(1e-12 * flow.pressure * ufl.dx)

    check_run(flow, [k, porosity, beta, start, growth, skin, rate], run)


def test_gas_that_enters_vacuum():
    msh = mesh.create_rectangle(COMM, [(0, 0), (1, 0.2)], (6, 1), mesh.CellType.quadrilateral)
    k, porosity, inlet = constants(msh, 1e-12, 0.2, 1e5)
    bc = dh.PressureBC(inlet, side(msh, 0, 0))
    gas, rock = dh.gas.IdealGas(0.016, 1e-5, 300), dh.gas.Rock(k, porosity)
    flow = dh.gas.GasFlow(msh, gas, rock, initial_pressure=0, bcs=[bc], rtol=RTOL)

    def run(recording):
        for _ in range(3):
            flow.step(2.0)
        recording.add(lambda f: f.outflow(bc))

    check_run(flow, [k, porosity, inlet], run)


def test_rain_on_a_soil_that_starts_from_its_steady_state():
    msh = mesh.create_rectangle(COMM, [(0, 0), (0.2, 1)], (1, 5), mesh.CellType.quadrilateral)
    conductivity, alpha, saturated, rain, storm = constants(msh, 1, 2, 0.4, -0.05, 1)
    soil, up = dh.laws.van_genuchten(0.1, saturated, alpha, 2.5), ufl.as_vector([0, 1])
    flow = dh.Transient(
        msh,
        lambda u, p: u / conductivity + up,
        soil.water_content,
        initial_pressure=-0.5,
        mobility=soil.mobility,
        bcs=[dh.PressureBC(-0.1, side(msh, 1, 0)), dh.FluxBC(rain * storm, side(msh, 1, 1))],
        rtol=RTOL,
    )

    def run(recording):
        storm.value = 1
        flow.solve_steady()
        storm.value = 8
        for _ in range(3):
            recording.add(lambda f: f.pressure_at((0.1, 0.75))[0] ** 2)
            flow.step(0.03)

    check_run(flow, [conductivity, alpha, saturated, rain], run, memory=1)


def test_a_state_that_counts_as_fixed():
    """A sealed tank gains f dt, whatever it held."""
    msh = unit_mesh(n=1)
    f, start = constants(msh, 2, 1)
    flow = dh.Transient(msh, dh.laws.darcy(1.0), lambda p: 4 * p, f, initial_pressure=start)
    flow.step(1.0)
    with flow.record(f, from_start=False) as recording:
        flow.run(4.0)
        assert recording.add(lambda flow: flow.pressure_at(GAUGES)[0]) == pytest.approx(3)
    assert recording.gradient() == pytest.approx([3 / 4])
    with flow.record([start], from_start=False) as recording:
        recording.add(lambda flow: flow.pressure_at(GAUGES)[0])
    with pytest.raises(ValueError, match=r"does not use controls\[0\]"):
        recording.gradient()


def test_what_a_recording_refuses(shared_path):
    msh = unit_mesh(n=1)
    (f,) = constants(msh, 0)
    flow = dh.Transient(msh, dh.laws.darcy(1.0), lambda p: 4 * p, f, initial_pressure=1)
    flow.save(shared_path / "state")
    with flow.record([f]) as recording:
        for call, message in [
            (recording.gradient, "no functional"),
            (lambda: flow.record([f]), "already"),
            (lambda: flow.restore(shared_path / "state"), "before recording"),
            (flow.solve_steady, "no condition fixes"),
        ]:
            with pytest.raises(ValueError, match=message):
                call()
        recording.add(lambda flow: flow.pressure_at(GAUGES)[0])
        f.value = 3
        with pytest.raises(ValueError, match="a Constant has changed during it"):
            flow.step(1.0)
    with pytest.raises(ValueError, match="has ended"):
        recording.add(flow.pressure * ufl.dx)
    with pytest.raises(ValueError, match="no gradient"):
        recording.gradient()
    flow.step(1.0)
