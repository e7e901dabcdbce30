"""Bad input is refused on every rank, by name."""

import numpy as np
import pytest
import ufl
from common import cellwise, side, unit_mesh
from dolfinx import fem, mesh
from test_cases import METHANE, P0, SAND

import dolfinx_hybrid as dh
from dolfinx_hybrid.gas import GasFlow, IdealGas, Rock

GOOD = {**vars(METHANE), **vars(SAND), "initial_pressure": P0, "source": 0.0, "PressureBC": P0}
BAD = [
    ("permeability", -1e-14),
    ("permeability", 0.0),
    ("permeability", np.nan),
    ("porosity", 0.0),
    ("porosity", 20.0),
    ("forchheimer", -1.0),
    ("klinkenberg", -1.0),
    ("compressibility", -1e-9),
    ("temperature", -5.0),
    ("viscosity", 0.0),
    ("molar_mass", np.inf),
    ("initial_pressure", -1.0),
    ("PressureBC", -1.0),
    ("source", np.nan),
]


@pytest.fixture(scope="module")
def msh():
    return unit_mesh("triangle", 4)


def create(msh, **changes):
    values = GOOD | changes
    gas = IdealGas(*(values.pop(name) for name in vars(METHANE)))
    rock = Rock(*(values.pop(name) for name in vars(SAND)))
    return GasFlow(
        msh, gas, rock, bcs=[dh.PressureBC(values.pop("PressureBC"), side(msh, 0, 0))], **values
    )


@pytest.mark.long(but_every=9)
@pytest.mark.parametrize(("name", "value"), BAD)
def test_a_bad_number_or_one_bad_cell_is_named(msh, name, value):
    with pytest.raises(ValueError, match=name):
        create(msh, **{name: value})
    field = cellwise(msh, lambda x: np.where((x[0] < 0.1) & (x[1] < 0.25), value, GOOD[name]))
    with pytest.raises(ValueError, match=rf"{name}.* near \(0.08"):
        create(msh, **{name: field})


@pytest.mark.parametrize("name", ["temperature", "PressureBC"])
def test_data_that_go_bad_in_time_leave_the_state(msh, name):
    t = fem.Constant(msh, 0.0)
    flow = create(msh, time=t, **{name: GOOD[name] * (1 - t * ufl.SpatialCoordinate(msh)[1] / 100)})
    flow.step(10.0)
    mass = flow.mass()
    with pytest.raises(ValueError, match=name):
        flow.step(200.0)
    assert (flow.time, float(t.value), flow.mass()) == (10, 10, mass)
    assert flow.step(10.0).time == 20


@pytest.mark.parametrize(
    "k", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [1, -1], np.eye(3), np.ones(32)]
)
def test_a_bad_tensor(msh, k):
    with pytest.raises(ValueError, match="permeability"):
        create(msh, permeability=1e-14 * np.array(k))


def test_wrong_kinds_of_thing(msh):
    with pytest.raises(TypeError, match="initial_pressure"):
        create(msh, initial_pressure=lambda x: x[0])
    with pytest.raises(ValueError, match="gravity has the shape"):
        create(msh, gravity=9.81)
    with pytest.raises(ValueError, match=r"porosity.* another mesh"):
        create(msh, porosity=cellwise(unit_mesh("triangle", 2), lambda x: 0.1 + 0 * x[0]))
    with pytest.raises(TypeError, match="gas must be"):
        GasFlow(msh, SAND, METHANE, initial_pressure=P0)


def test_a_mesh_that_moves():
    flow = create(unit_mesh("triangle", 2))
    flow.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="mesh has moved"):
        flow.step(1.0)


def test_bad_arguments_of_methods(msh):
    flow = create(msh, time=5.0)
    for dt in (0, -1.0, np.nan, np.inf):
        with pytest.raises(ValueError, match="dt"):
            flow.step(dt)
    for name, value in [("t_end", 4), ("tolerance", 0), ("max_dt", -1), ("times", [np.nan])]:
        with pytest.raises(ValueError, match=name):
            flow.run(**{"t_end": 6, name: value})
    with pytest.raises(ValueError, match="RateBC"):
        flow.well_pressure(side(msh, 0, 0))
    with pytest.raises(ValueError, match="interior facet"):
        flow.outflow(mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5)))
    assert flow.time == 5
