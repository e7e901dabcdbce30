"""Time steps, the ledger, wells, and steps that fail."""

import itertools
import warnings

import numpy as np
import pytest
import ufl
from common import CELLS, COMM, cellwise, integral, largest, rebuilt, side, unit_mesh, warp
from dolfinx import fem
from hypothesis import strategies as st
from properties import for_all
from scipy import constants
from test_cases import (
    GAMMA,
    KIDDER_END,
    METHANE,
    MOLAR_MASS,
    P0,
    POROSITY,
    SAND,
    TEMPERATURE,
    VISCOSITY,
    D,
    K,
    kidder,
    kidder_error,
    sector,
    strip,
)

import dolfinx_hybrid as dh
from dolfinx_hybrid.gas import GasFlow, IdealGas, Rock
from dolfinx_hybrid.model import Model

MASS = POROSITY * GAMMA * P0  # in the unit square or cube


def test_the_ledger_closes_while_the_temperature_changes():
    msh = rebuilt("quadrilateral", 5, warp)
    x, t = ufl.SpatialCoordinate(msh), fem.Constant(msh, 0.0)
    temperature = TEMPERATURE + 30 * x[0] * ufl.sin(D * t)
    gas, rock = IdealGas(MOLAR_MASS, VISCOSITY, temperature), Rock(K, POROSITY, 1e10)
    rate, dt, outlet = 0.1 * MASS * D, 0.05 / D, side(msh, 0, 0)
    bcs = [
        dh.PressureBC(200 * P0 * (1 + 0.01 * x[1] * D * t), outlet),
        dh.RateBC(rate, side(msh, 0, 1)),
        dh.FluxBC(-rate * x[0], side(msh, 1, 0)),
    ]
    flow = GasFlow(msh, gas, rock, initial_pressure=200 * P0, bcs=bcs, source=rate * D * t, time=t)
    produced = 0.0
    for _ in range(100):
        flow.step(dt)
        produced += dt * flow.outflow(outlet)
    ledger = flow.ledger
    assert abs(ledger.defect) < 1e-9 * ledger.moved
    expected = [produced, 100 * dt * rate, -50 * dt * rate]
    assert ledger.outflows == pytest.approx(expected, abs=1e-9 * abs(produced))
    assert ledger.sources == pytest.approx(rate * D * dt**2 * 5050, rel=1e-12)
    density = flow.pressure * MOLAR_MASS / (constants.R * temperature)
    assert ledger.stored == pytest.approx(integral(msh, POROSITY * density, 2), rel=1e-12)


def test_a_sealed_vessel_keeps_its_mass_and_follows_its_temperature():
    msh = unit_mesh("tetrahedron", 2)
    temperature = fem.Constant(msh, TEMPERATURE)
    gas = IdealGas(MOLAR_MASS, VISCOSITY, temperature)
    flow = GasFlow(msh, gas, SAND, initial_pressure=P0 * (0.5 + ufl.SpatialCoordinate(msh)[0]))
    for _ in range(20):
        temperature.value += TEMPERATURE / 20
        flow.step(1 / D)
        assert flow.mass() == pytest.approx(MASS, rel=1e-11)
    assert largest(flow.pressure.x.array / (2 * P0) - 1) < 1e-9


@for_all(
    12,
    level=st.floats(3, 8),
    permeability=st.floats(-19, -9),
    length=st.floats(-1, 4),
    steps=st.lists(st.floats(-1, 3), min_size=1, max_size=3),
    seed=st.integers(0, 99),
)
def test_any_scale_keeps_mass_and_keeps_bounds_or_warns(level, permeability, length, steps, seed):
    pressure, k, size = 10**level, 10**permeability, 10**length
    msh = unit_mesh("triangle", 4)
    outlet = side(msh, 0, 0)
    field = cellwise(msh, lambda x: k * 3 ** (1 + np.sin(seed + 40 * x[0] + 90 * x[1])))
    msh.geometry.x[:] *= size
    bcs = [dh.PressureBC(pressure / 2, outlet)]
    flow = GasFlow(msh, METHANE, Rock(field, POROSITY, 1e8), initial_pressure=pressure, bcs=bcs)
    left = POROSITY * GAMMA * pressure * size**2
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for exponent in steps:
            dt = 10**exponent * size**2 * VISCOSITY * POROSITY / (k * pressure)
            flow.step(dt)
            left -= dt * flow.outflow(outlet)
            is_bounded = largest(flow.pressure.x.array / pressure - 0.75) <= 0.25 + 0.5e-3
            assert is_bounded or "smallest safe dt" in str(caught[0].message)
    assert integral(msh, POROSITY * GAMMA * flow.pressure, 0) == pytest.approx(left, rel=1e-9)


def test_run_lands_on_the_times_and_reports_each_step(capsys):
    flow, seen = kidder(strip("triangle", 20)), []
    times = KIDDER_END * np.array([0.7, 0.1, 1 / 3, 5])
    steps = flow.run(
        KIDDER_END,
        times=times,
        tolerance=1e-2,
        max_dt=KIDDER_END / 12,
        on_step=lambda step: seen.append(flow.time),
        progress=True,
    )
    assert seen == [step.time for step in steps]
    assert set(times[:3]) < set(seen) and flow.time == seen[-1] == KIDDER_END
    assert np.diff(seen, prepend=0) == pytest.approx([step.dt for step in steps])
    assert max(step.dt for step in steps) <= KIDDER_END / 12 * (1 + 1e-9)
    assert ("100%" in capsys.readouterr().err) == (COMM.rank == 0)
    assert flow.run(KIDDER_END) == []
    assert capsys.readouterr().err == ""


@pytest.mark.serial
def test_a_tighter_tolerance_gives_a_smaller_error():
    msh, errors = strip("triangle", 100), []
    for tolerance in (1e-1, 1e-3):
        flow = kidder(msh)
        flow.run(KIDDER_END, tolerance=tolerance)
        errors.append(abs(kidder_error(flow, 100)))
    assert errors[1] < errors[0] / 4


@pytest.mark.serial
def test_drawdown_and_build_up_have_the_slope_of_radial_flow():
    msh, bore, _ = sector("quadrilateral", 30, outer=3000)
    t, q, level, shut = fem.Constant(msh, 0.0), 1e-3, 200e5, 2e4
    well = dh.RateBC(ufl.conditional(ufl.le(t, shut), q * np.pi / 32, 0), bore)
    flow, drops = GasFlow(msh, METHANE, SAND, initial_pressure=level, bcs=well, time=t), {}
    assert flow.well_pressure(well) == level
    flow.run(
        1.25 * shut,
        times=[shut],
        tolerance=1e-3,
        on_step=lambda step: drops.update({step.time: level**2 - flow.well_pressure(well) ** 2}),
    )
    slope = VISCOSITY * q / (GAMMA * K)
    theis = np.log(4 * D * level / P0 * shut / 0.1**2) - np.euler_gamma
    assert drops[shut] == pytest.approx(slope * theis, rel=0.01)
    assert drops[1.25 * shut] == pytest.approx(slope * np.log(5), rel=0.1)  # Horner
    assert flow.ledger.outflows[0] == pytest.approx(q * np.pi / 32 * shut, rel=1e-9)


@pytest.mark.parametrize("start", [0.0, P0])
def test_run_finds_a_well_that_opens_in_gas_at_rest(start):
    msh = unit_mesh("triangle", 2)
    t, rate = fem.Constant(msh, 0.0), MASS * D
    well = dh.RateBC(ufl.conditional(ufl.gt(t, 1 / D), -rate, 0), side(msh, 0, 0))
    flow = GasFlow(msh, METHANE, SAND, initial_pressure=start, bcs=[well], time=t)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*undershoot")
        flow.run(2 / D, tolerance=1e-2)
    assert flow.mass() == pytest.approx(MASS * (1 + start / P0), rel=0.03)


def test_a_step_near_the_steady_state_is_short_work():
    msh = unit_mesh("triangle", 12)
    inlet = fem.Constant(msh, 200e5)
    bcs = [dh.PressureBC(inlet, side(msh, 0, 0)), dh.PressureBC(100e5, side(msh, 0, 1))]
    k = cellwise(msh, lambda x: K * 10 ** np.sin(9 * x[0] + 5 * x[1]))
    flow = GasFlow(msh, METHANE, Rock(k, POROSITY, 1e10), initial_pressure=150e5, bcs=bcs)
    flow.solve_steady()
    inlet.value *= 1.001
    assert max(flow.step(0.01 / D).newton_iterations for _ in range(5)) <= 3


def drained(kind, msh, rate):
    bcs = {
        "RateBC": [dh.RateBC(rate, side(msh, 0, 0))],
        "FluxBC": [dh.FluxBC(rate, side(msh, 0, 0))],
    }
    source = -rate if kind == "source" else None
    return GasFlow(msh, METHANE, SAND, initial_pressure=P0, bcs=bcs.get(kind, []), source=source)


@pytest.mark.parametrize("kind", ["RateBC", "FluxBC", "source"])
def test_an_overdrawn_step_says_so_and_changes_nothing(kind):
    msh = unit_mesh("triangle", 4)
    flow, twin = (drained(kind, msh, 0.01 * MASS * D) for _ in range(2))
    flow.step(1 / D), twin.step(1 / D)

    def state():
        arrays = flow.pressure.x.array.tolist(), flow.mass_flux.x.array.tolist()
        return flow.time, flow.ledger, flow.outflow(side(msh, 0, 0)), arrays

    before = state()
    with pytest.raises(dh.IllPosedError, match=f"{kind}.* more gas than the rock can deliver"):
        flow.step(200 / D)
    with pytest.raises(dh.IllPosedError, match="no steady state"):
        flow.solve_steady()
    assert state() == before
    flow.step(1 / D), twin.step(1 / D)
    assert largest(flow.pressure.x.array - twin.pressure.x.array) < 1e-9 * P0


def test_a_well_is_overdrawn_before_its_cells_are_empty():
    msh = unit_mesh("quadrilateral", 2)
    most = GAMMA * K * P0**2 / (2 * VISCOSITY)
    bcs = [dh.RateBC(1.01 * most, side(msh, 0, 0)), dh.PressureBC(P0, side(msh, 0, 1))]
    with pytest.raises(dh.IllPosedError, match=r"bcs\[0\].* deliver in a steady state"):
        GasFlow(msh, METHANE, SAND, initial_pressure=P0, bcs=bcs).solve_steady()


def test_run_shortens_failed_steps_until_the_vessel_is_empty():
    flow = drained("source", unit_mesh("triangle", 2), MASS / 100)
    with pytest.raises(dh.IllPosedError, match=r"deliver.* stays at t ="):
        flow.run(1000)
    assert 99.8 < flow.time <= 100


def test_run_retries_a_solve_that_fails(monkeypatch):
    msh, t_end = strip("triangle", 10), 0.3 / D
    flow, solve, calls = kidder(msh), Model.solve, itertools.count()
    wanted, failing = flow.run(t_end, tolerance=0.1), []

    def plan(step):  # the next two solves after the fourth step
        if step.time == wanted[3].time:
            failing.extend(next(calls) + np.array([1, 2]))

    def flaky(*arguments):
        if next(calls) in (0, *failing):
            raise dh.ConvergenceError("No luck.")
        return solve(*arguments)

    monkeypatch.setattr(Model, "solve", flaky)
    flow = kidder(msh)
    with pytest.raises(dh.ConvergenceError):
        flow.step(t_end)
    assert flow.time == 0
    steps = flow.run(t_end, tolerance=0.1, on_step=plan)
    cuts = [a.dt / b.dt for a, b in zip(wanted, steps, strict=False)]
    assert next(cut for cut in cuts if abs(cut - 1) > 1e-6) == pytest.approx(16)
    assert flow.time == t_end and abs(flow.ledger.defect) < 1e-9 * flow.ledger.moved


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("face", [0.1 * P0, 10 * P0])
def test_the_dt_in_the_warning_is_safe(cell, face):
    def excess(flow):
        return largest((flow.pressure.x.array - (P0 + face) / 2) / abs(P0 - face)) - 0.5

    msh = unit_mesh(cell, 4)
    flow = kidder(msh, face)
    with pytest.warns(RuntimeWarning, match="smallest safe dt") as caught:
        flow.step(2e-4 / D)
    assert excess(flow) > 1e-3
    safe, flow = float(str(caught[0].message).split("safe dt is ")[1].split()[0]), kidder(msh, face)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(3):
            flow.step(safe)
            assert excess(flow) < 1e-12


def test_the_safe_dt_does_not_depend_on_a_uniform_thickness():
    msh, rock, found = strip("quadrilateral", 4), Rock(K, POROSITY, 1e13), []
    bcs = [dh.PressureBC(0.1 * P0, side(msh, 0, 0))]
    for thickness in (None, 20.0):
        flow = GasFlow(msh, METHANE, rock, initial_pressure=P0, bcs=bcs, thickness=thickness)
        with pytest.warns(RuntimeWarning, match="smallest safe dt") as caught:
            flow.step(2e-3 / D)
        found.append(float(str(caught[0].message).split("safe dt is ")[1].split()[0]))
    assert found[1] == pytest.approx(found[0], rel=0.01)


def test_a_long_step_into_vacuum_leaves_no_negative_mass():
    """A second-order step would end a fifth of the drop below vacuum."""
    msh = strip("quadrilateral", 4)
    face = fem.Constant(msh, P0)
    flow = kidder(msh, face)
    flow.run(100 / D)
    face.value, masses = 0.0, []
    steps = flow.run(200 / D, tolerance=10, on_step=lambda _: masses.append(flow.mass()))
    assert steps[0].dt > 10 / D
    assert 0 < min(masses) < 0.05 * flow.ledger.initial


def test_run_warns_only_of_an_overshoot_that_is_asked_for():
    """The front needs 0.01 / D to cross a cell, and the run passes through that time anyway."""
    msh, excess = unit_mesh("quadrilateral", 4), []
    flow = kidder(msh)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        flow.run(0.1 / D, on_step=lambda _: excess.append(largest(flow.pressure.x.array) / P0 - 1))
    assert max(excess) > 0.005 and excess[-1] < 0
    with pytest.warns(RuntimeWarning, match="above the highest.* whatever the steps") as caught:
        kidder(msh).run(0.1 / D, times=[2e-3 / D])
    assert caught[0].filename == __file__


def test_ranks_without_cells():
    msh = unit_mesh("quadrilateral", 1)
    t, rate = fem.Constant(msh, 0.0), 0.01 * MASS * D
    gas = IdealGas(MOLAR_MASS, VISCOSITY, TEMPERATURE + D * t)
    bcs = [dh.RateBC(rate, side(msh, 0, 0)), dh.FluxBC(rate * (1 + 0 * t), side(msh, 0, 1))]
    flow = GasFlow(msh, gas, SAND, initial_pressure=P0, bcs=bcs, time=t)
    flow.run(10 / D, tolerance=1e-2)
    assert flow.mass() == pytest.approx(0.8 * MASS, rel=1e-9)
    assert float(t.value) == flow.time
