"""With default options `run` sees all of its data, and resolves a signal on any background."""

import numpy as np
import pytest
import ufl
from common import COMM, side
from dolfinx import fem, mesh
from hypothesis import strategies as st
from properties import for_all
from scipy.integrate import quad
from scipy.special import erfc

import dolfinx_hybrid as dh

RAIN = np.zeros(121)
RAIN[[41, 42, 97]] = 0.012, 0.03, 0.025
TABLE = dh.laws.table(np.arange(121), RAIN)
# Of the time in days and of x from 0 to 1, with their means over x integrated over 120 days.
SIGNALS = {
    "table": (lambda t, x: TABLE(t), 0.067),
    "table that travels": (lambda t, x: TABLE(t - 3 * x), 0.067),
    "box": (lambda t, x: ufl.conditional(ufl.And(t > 50.2, t < 50.201), 1, 0), 0.001),
    "box by its middle": (lambda t, x: 2 * x * ufl.conditional(abs(t - 7) < 1e-3, 1, 0), 0.002),
    "bell": (lambda t, x: ufl.exp(-(((t - 61.3) / 0.002) ** 2)), 0.002 * np.sqrt(np.pi)),
    "bell that travels": (lambda t, x: ufl.exp(-(((t - 30 - x) / 0.3) ** 2)), 0.3 * np.sqrt(np.pi)),
    "decay": (lambda t, x: ufl.exp(-t / 0.01), 0.01),
    "ramp": (lambda t, x: ufl.max_value(1 - abs(t - 80) / 0.01, 0), 0.01),
}


def strip(length=1000, count=20, height=1, layers=1):
    corners = [(0, 0), (length, height)]
    return mesh.create_rectangle(COMM, corners, (count, layers), mesh.CellType.quadrilateral)


def aquifer(msh, t, f=None, bcs=(), initial_pressure=0):
    G, storage = dh.laws.darcy(200.0), dh.laws.storage(0.2)
    return dh.Transient(msh, G, storage, f, initial_pressure=initial_pressure, bcs=bcs, time=t)


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("name", SIGNALS)
def test_a_source_brings_its_integral(name):
    msh, (signal, total) = strip(count=4), SIGNALS[name]
    t = fem.Constant(msh, 0.0)
    flow = aquifer(msh, t, signal(t, ufl.SpatialCoordinate(msh)[0] / 1000))
    assert len(flow.run(120)) < 400
    assert flow.mass() == pytest.approx(1000 * total, rel=5e-3)


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("kind", ["FluxBC", "RateBC", "SeepageBC", "Well", "RobinBC"])
def test_a_condition_brings_its_integral_and_steps_land_on_the_rows(kind):
    msh = strip(count=4, height=250)
    t, inlet = fem.Constant(msh, 0.0), side(msh, 0, 0)
    rate = -TABLE(t / 86400)
    bc = {
        "FluxBC": lambda: dh.FluxBC(rate / 250, inlet),
        "RateBC": lambda: dh.RateBC(rate, inlet),
        "SeepageBC": lambda: dh.SeepageBC(1e9, inlet, flux=rate / 250),
        "Well": lambda: dh.Well((375, 125), 0.1, rate=rate),
        "RobinBC": lambda: dh.RobinBC(lambda p: 1e-20 * p + rate / 250, inlet),
    }[kind]()
    flow = aquifer(msh, t, bcs=[bc])
    days = np.array([step.time for step in flow.run(120 * 86400)]) / 86400
    assert flow.mass() == pytest.approx(0.067 * 86400, rel=5e-3)
    assert np.abs(days[:, None] - [40, 41, 42, 43, 96, 97, 98]).min(axis=0).max() < 1e-9


@pytest.mark.long(but_every=2)
@pytest.mark.serial
@pytest.mark.parametrize("is_rectified", [False, True])
def test_a_daily_cycle_with_daily_stops(is_rectified):
    """The fall midway is the series for a steady sink, as the ripple is zero at midnight."""
    msh, days = strip(), 10
    t, slope = fem.Constant(msh, 0.0), 20 - ufl.SpatialCoordinate(msh)[0] / 100
    wave = -ufl.cos(2 * np.pi * t)
    cycle = np.pi * ufl.max_value(wave, 0) if is_rectified else 1 + wave
    banks = [dh.PressureBC(slope, side(msh, 0, x)) for x in (0, 1000)]
    flow = aquifer(msh, t, -0.003 * cycle, banks, slope)
    flow.run(days, times=range(days))
    odd = np.arange(1, 400, 2)
    decay = np.exp(-((odd * np.pi) ** 2) * 1e-3 * days) * (-1.0) ** (odd // 2) / odd**3
    fall = 0.003e6 / 200 * (1 / 8 - 4 / np.pi**3 * decay.sum())
    assert flow.ledger.sources == pytest.approx(-3 * days, rel=5e-3)
    assert 15 - flow.pressure_at([(500, 0.5)])[0] == pytest.approx(fall, rel=0.02)


def response(x, t, boundary_slope, diffusivity):
    """Duhamel's integral for a half-line whose end has a head with this slope in time."""

    def part(s):
        return boundary_slope(s) * erfc(x / np.sqrt(4 * diffusivity * (t - s)))

    return quad(part, 0, t, limit=200)[0]


@pytest.mark.parametrize("background", ["weight", "flow"])
def test_a_tide_on_a_background_a_thousand_times_its_size(background):
    msh, omega = strip(600, 60, 1000, 2), 2 * np.pi / 44700
    t, (x, z) = fem.Constant(msh, 0.0), ufl.SpatialCoordinate(msh)
    weight = fem.Constant(msh, 1e4 * (background == "weight"))
    still = weight * (1000 - z) + (1e4 - weight) / 0.6 * x
    bcs = [
        dh.PressureBC(still + 1e4 * ufl.sin(omega * t), side(msh, 0, 0)),
        dh.PressureBC(still, side(msh, 0, 600)),
    ]
    G = dh.laws.darcy(1e-13, 1e-3, body_force=ufl.as_vector([0, -weight]))
    flow = dh.Transient(msh, G, lambda p: 1e-9 * p, initial_pressure=still, bcs=bcs, time=t)
    before = flow.pressure_at([(50, 400)])[0]
    flow.run(2.3 * 44700)
    exact = response(50, flow.time, lambda s: 1e4 * omega * np.cos(omega * s), 0.1)
    assert flow.pressure_at([(50, 400)])[0] - before == pytest.approx(exact, abs=0.005 * 1e4)


@pytest.mark.parametrize("start", [0.0, 1.7e9, 3.15e11])
def test_a_short_event_at_a_late_time(start):
    msh = strip(100, 50)
    bcs, G = dh.PressureBC(1, side(msh, 0, 0)), dh.laws.darcy(10.0)
    flow = dh.Transient(msh, G, dh.laws.storage(1.0), initial_pressure=0, bcs=bcs, time=start)
    flow.run(start + 0.01)
    assert flow.mass() > 0.1
    flow.run(start + 20)
    assert flow.mass() == pytest.approx(2 * np.sqrt(200 / np.pi), rel=5e-3)
    with pytest.raises(TypeError, match="Divide a duration"):
        flow.run(np.timedelta64(20, "ns"))


def test_a_small_change_long_after_a_large_one():
    msh = strip(100, 50)
    head, G = fem.Constant(msh, 1.0), dh.laws.darcy(10.0)
    bcs = dh.PressureBC(head, side(msh, 0, 0))
    flow = dh.Transient(msh, G, dh.laws.storage(1.0), initial_pressure=0, bcs=bcs)
    flow.run(1e5)
    before, head.value = flow.mass(), 1.001
    flow.run(1e5 + 20)
    assert flow.mass() - before == pytest.approx(2e-3 * np.sqrt(200 / np.pi), rel=0.02)


@for_all(4, seed=st.integers(0, 999), rows=st.integers(3, 12))
def test_any_record_of_rain_enters(seed, rows):
    rng, msh = np.random.default_rng(seed), strip(count=4)
    times = np.cumsum(10 ** rng.uniform(-2, 1, rows))
    table = dh.laws.table(times, 10 ** rng.uniform(-2, 0, rows) * (np.arange(rows) % 3 == 1))
    t = fem.Constant(msh, times[0])
    flow = aquifer(msh, t, table(t))
    flow.run(times[-1])
    exact = quad(table, times[0], times[-1], points=times[1:-1])[0]
    assert flow.mass() == pytest.approx(1000 * exact, rel=5e-3)


def test_rain_after_a_restart_from_a_flow_whose_pressure_varied(shared_path):
    """What the pressure has brought, in Pa s, must not be taken for rain in the past."""
    msh, day = mesh.create_rectangle(COMM, [(0, 0), (100, 100)], (4, 4)), 86400.0
    t, left, top = fem.Constant(msh, 0.0), side(msh, 0, 0), side(msh, 1, 100)
    shower = dh.laws.table(day * np.array([0, 16, 17, 18, 40]), [0, 0, 1e-8, 0, 0])

    def flow(pressure, rain):
        bcs = [dh.PressureBC(pressure, left), dh.FluxBC(-rain, top)]
        G, storage = dh.laws.darcy(1e-9), lambda p: 1e-6 * p
        return dh.Transient(msh, G, storage, initial_pressure=0, bcs=bcs, time=t)

    first = flow(1e5 * ufl.exp(-t / day), 0)
    first.run(10 * day)
    first.save(shared_path / "flow")
    second = flow(0, shower(t))
    second.restore(shared_path / "flow")
    second.run(40 * day)
    assert second.ledger.outflows[1] == pytest.approx(-100 * 1e-8 * day, rel=5e-3)
