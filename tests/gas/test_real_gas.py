"""Real gases, and rock with slip or compressible pores."""

import sys

import numpy as np
import pytest
from common import ends, largest, side, unit_mesh
from dolfinx import mesh
from scipy import integrate, optimize
from test_cases import COMM, GAMMA, METHANE, P0, POROSITY, SAND, VISCOSITY, D, K, strip

import dolfinx_hybrid as dh
from dolfinx_hybrid.gas import GasFlow, RealGas, Rock


def density(P):
    """With Z = 1 - 2e-8 P + 5e-16 P^2."""
    return GAMMA * P / (1 - 2e-8 * P + 5e-16 * P**2)


def viscosity(P):
    return 1.2e-5 * (1 + (P / 300e5) ** 2)


ROWS = np.linspace(10e5, 300e5, 59)
GAS = RealGas.from_table(ROWS, density(ROWS), viscosity(ROWS))


@pytest.fixture(scope="module")
def coolprop():
    return pytest.importorskip("CoolProp.CoolProp")


@pytest.mark.parametrize(
    ("fluid", "temperature", "published"),
    [("Methane", 350, 59.261), ("Hydrogen", 350, 6.5764), ("CO2", 500, 113.07)],
)
def test_published_densities(coolprop, fluid, temperature, published):
    """At 10 MPa, as quoted in MOOSE's tests."""
    flow = GasFlow(strip("triangle", 1), RealGas(fluid, temperature), SAND, initial_pressure=10e6)
    assert flow.mass() == pytest.approx(POROSITY * published, rel=2e-4)
    assert largest(flow.pressure.x.array / 10e6 - 1) < 1e-13


@pytest.mark.serial
@pytest.mark.parametrize(
    ("fluid", "temperature"), [("CO2", 308), ("Methane[0.9]&Ethane[0.1]", 350), ("Air", 300)]
)
def test_the_table_follows_coolprop(coolprop, fluid, temperature):
    gas, P = RealGas(fluid, temperature), np.array([1e3, 1e5, 30e5, 79e5, 81e5, 400e5])
    for table, name in (gas.density, "D"), (gas.viscosity, "V"):
        exact = coolprop.PropsSI(name, "T", temperature, "P", P, fluid)
        assert table(P) == pytest.approx(exact, rel=2e-4)


def test_a_depleting_tank_follows_the_p_over_z_line(coolprop):
    msh, start, line = unit_mesh("triangle", 2), 200e5, []
    rate = POROSITY * coolprop.PropsSI("D", "T", 350, "P", start, "Methane") / 1e5
    well = dh.RateBC(rate, side(msh, 0, 0))
    flow = GasFlow(
        msh, RealGas("Methane", 350), Rock(1e-10, POROSITY), initial_pressure=start, bcs=well
    )
    for time in np.arange(0, 1e5, 3e4):
        flow.run(time)
        P = flow.well_pressure(well)
        line.append(P / coolprop.PropsSI("Z", "T", 350, "P", P, "Methane"))
    assert np.divide(line, line[0]) == pytest.approx([1, 0.7, 0.4, 0.1], rel=2e-5)


@pytest.mark.parametrize("forchheimer", [0, 1e11])
def test_steady_flow_through_a_core(forchheimer):
    def length(q):
        resistance = lambda P: viscosity(P) / K * q + forchheimer * q**2  # noqa: E731
        return integrate.quad(lambda P: density(P) / resistance(P), 50e5, 250e5)[0]

    msh, rock = strip("quadrilateral", 50), Rock(K, POROSITY, forchheimer)
    flow = GasFlow(msh, GAS, rock, initial_pressure=100e5, bcs=ends(msh, 250e5, 50e5))
    flow.solve_steady()
    exact = optimize.brentq(lambda q: length(q) - 1, 1e-3, 10)
    assert 50 * flow.outflow(side(msh, 0, 1)) == pytest.approx(exact, rel=1e-4)


def test_a_column_at_rest():
    msh = mesh.create_rectangle(COMM, [(0, 0), (100, 3000)], (2, 30), mesh.CellType.quadrilateral)
    bcs = [dh.PressureBC(200e5, side(msh, 1, 0))]
    flow = GasFlow(msh, GAS, SAND, initial_pressure=200e5, bcs=bcs, gravity=(0, -9.81))
    flow.solve_steady()
    exact = integrate.solve_ivp(lambda z, P: -9.81 * density(P), (0, 3000), [200e5], rtol=1e-10)
    assert flow.pressure_at([[50, 3000]]) == pytest.approx(exact.y[:, -1], rel=1e-5)


@pytest.mark.parametrize("is_tabulated", [False, True])
def test_klinkenberg_core(is_tabulated):
    """The apparent permeability is k (1 + b / the mean of the pressures at the ends)."""
    msh, slip, rows = strip("quadrilateral", 50), 2e5, np.array([0, 1e6])
    gas = RealGas.from_table(rows, GAMMA * rows, [VISCOSITY] * 2) if is_tabulated else METHANE
    rock = Rock(K, POROSITY, klinkenberg=slip)
    flow = GasFlow(msh, gas, rock, initial_pressure=1e5, bcs=ends(msh, 3e5, 1e5))
    flow.solve_steady()
    exact = GAMMA * K * (1 + slip / 2e5) * (3e5**2 - 1e5**2) / (2 * VISCOSITY)
    assert 50 * flow.outflow(side(msh, 0, 1)) == pytest.approx(exact, rel=1e-4)


def test_slip_needs_some_gas():
    with pytest.raises(ValueError, match=r"klinkenberg.* initial_pressure is zero"):
        GasFlow(
            strip("triangle", 2), METHANE, Rock(K, POROSITY, klinkenberg=1e5), initial_pressure=0
        )


def test_compressible_pores_and_their_checkpoint(shared_path):
    msh, rock = unit_mesh("triangle", 2), Rock(K, POROSITY, compressibility=1e-8)
    flow, resumed = (
        GasFlow(msh, GAS, rock, initial_pressure=P, bcs=ends(msh, 100e5, 100e5))
        for P in (200e5, 20e5)
    )
    assert flow.mass() == pytest.approx(POROSITY * density(200e5), rel=1e-5)
    flow.save(shared_path / "state")
    resumed.restore(shared_path / "state")
    resumed.solve_steady()
    assert resumed.mass() == pytest.approx(0.9 * POROSITY * density(100e5), rel=1e-5)


def test_pores_that_would_close_are_refused():
    """The compressibility is per bar by mistake."""
    msh, rock = unit_mesh("triangle", 2), Rock(K, POROSITY, compressibility=4.5e-5)
    flow = GasFlow(msh, GAS, rock, initial_pressure=200e5, bcs=ends(msh, 190e5, 190e5))
    with pytest.raises(dh.IllPosedError, match=r"porosity near \(.* negative at t = .* 1/Pa"):
        flow.step(1e6)
    assert flow.time == 0


def test_a_checkpoint_of_another_gas_keeps_pressure_and_mass(shared_path):
    msh = unit_mesh("triangle", 2)
    ideal, real = (GasFlow(msh, gas, SAND, initial_pressure=100e5) for gas in (METHANE, GAS))
    ideal.save(shared_path / "state")
    real.restore(shared_path / "state")
    assert largest(real.pressure.x.array / 100e5 - 1) < 1e-12
    real.step(1 / D)
    assert largest(density(real.pressure.x.array) / (GAMMA * 100e5) - 1) < 1e-5


def test_leaving_the_table_says_where_and_when():
    msh = unit_mesh("triangle", 2)
    with pytest.raises(ValueError, match=r"near \(.* 4e\+07 Pa in initial_pressure.* table"):
        GasFlow(msh, GAS, SAND, initial_pressure=400e5)
    well = dh.RateBC(POROSITY * (density(20e5) - density(10e5)) / 1e6, side(msh, 0, 0))
    flow = GasFlow(msh, GAS, SAND, initial_pressure=20e5, bcs=well)
    with pytest.raises(dh.IllPosedError, match=r"near \(0.16.* Pa at t = .* from 1e\+06 to 3e\+07"):
        flow.run(2e6)
    assert flow.time == pytest.approx(1e6, rel=5e-3)


def test_a_phase_change_says_where_and_when(coolprop):
    msh, dew = unit_mesh("triangle", 2), coolprop.PropsSI("P", "T", 290, "Q", 1, "CO2")
    flow = GasFlow(msh, RealGas("CO2", 290), SAND, initial_pressure=P0, source=1e-3)
    with pytest.raises(dh.IllPosedError, match=r"near \(.* at t = .* CO2 at 290 K condenses"):
        flow.run(1e6)
    assert largest(flow.pressure.x.array / dew - 1) < 2e-3
    condensate = RealGas("Methane[0.7]&Propane[0.3]", 295)
    GasFlow(msh, condensate, SAND, initial_pressure=200e5)
    with pytest.raises(ValueError, match="condenses from"):
        GasFlow(msh, condensate, SAND, initial_pressure=70e5)


@pytest.mark.serial
def test_bad_gases(coolprop, monkeypatch):
    for fluid, temperature in ("Metane", 300), ("Methane", 20), ("Methane[0.5]&Ethane[0.1]", 300):
        with pytest.raises(ValueError, match="CoolProp has no density"):
            RealGas(fluid, temperature)
    for columns, cause in [
        (([1e5, 2e5, 3e5], [1, 2, 2], [1e-5] * 3), "density must rise.* row 2"),
        (([1e5, 2e5], [1, 2], [1e-5, 0]), "viscosity.* row 1"),
        (([2e5, 1e5], [1, 2], [1e-5] * 2), "not sorted"),
    ]:
        with pytest.raises(ValueError, match=cause):
            RealGas.from_table(*columns)
    monkeypatch.setitem(sys.modules, "CoolProp", None)
    with pytest.raises(ModuleNotFoundError, match="realgas"):
        RealGas("Methane", 300)


@pytest.mark.long(but_every=3)
@pytest.mark.serial
@pytest.mark.parametrize(
    ("fluid", "temperature"),
    [
        ("Methane[0.999]&n-Decane[0.001]", 370),
        ("Methane[0.95]&n-Hexane[0.05]", 380),
        ("Methane[0.98]&n-Decane[0.02]", 400),
    ],
)
def test_a_gas_with_heavy_ends_has_a_viscosity_in_the_reservoir(coolprop, fluid, temperature):
    """Against the correlation of Lee, Gonzalez and Eakin (1966), which is good to about 10 %."""
    gas, P = RealGas(fluid, temperature), np.array([250e5, 340e5, 1000e5])
    M, T = 1e3 * coolprop.PropsSI("M", fluid), 1.8 * temperature
    dilute, X = (
        (9.379 + 0.01607 * M) * T**1.5 / (209.2 + 19.26 * M + T),
        3.448 + 986.4 / T + 0.01009 * M,
    )
    expected = 1e-7 * dilute * np.exp(X * (gas.density(P) / 1e3) ** (2.447 - 0.2224 * X))
    assert gas.viscosity(P) == pytest.approx(expected, rel=0.1)
    with pytest.raises(ValueError, match="as far as its model goes"):
        GasFlow(unit_mesh(n=2), gas, SAND, initial_pressure=3000e5)
