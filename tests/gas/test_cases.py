"""Gas problems with known answers. The other gas tests borrow their set-up from here."""

import warnings

import numpy as np
import pytest
import ufl
from common import CELLS, COMM, ends, integral, largest, rebuilt, side, unit_mesh, warp, where
from dolfinx import fem, mesh
from scipy import constants

import dolfinx_hybrid as dh
from dolfinx_hybrid.gas import GasFlow, IdealGas, Rock

MOLAR_MASS, VISCOSITY, TEMPERATURE, K, POROSITY = 0.016, 2e-5, 350.0, 1e-14, 0.2
GAMMA = MOLAR_MASS / (constants.R * TEMPERATURE)
METHANE, SAND = IdealGas(MOLAR_MASS, VISCOSITY, TEMPERATURE), Rock(K, POROSITY)
P0 = 1e6
D = K * P0 / (VISCOSITY * POROSITY)
KIDDER_END = 0.01 / D  # the front is then a fifth of the way in


def strip(cell, n):
    """Of length one, and one cube thick."""
    kind = mesh.CellType[cell]
    if mesh.cell_dim(kind) == 2:
        return mesh.create_rectangle(COMM, [(0, 0), (1, 1 / n)], (n, 1), kind)
    return mesh.create_box(COMM, [(0, 0, 0), (1, 1 / n, 1 / n)], (n, 1, 1), kind)


def kidder(msh, face=P0 * 0.5**0.5):
    bcs = [dh.PressureBC(face, side(msh, 0, 0))]
    return GasFlow(msh, METHANE, SAND, initial_pressure=P0, bcs=bcs)


def kidder_error(flow, n):
    """Of the flux; the slope is from Parand and Delkhosh, doi:10.1115/1.4037225."""
    exact = GAMMA * K * P0**2 * 0.5 * 1.1917906497 / (4 * VISCOSITY * np.sqrt(D * flow.time))
    return flow.outflow(side(flow.mesh, 0, 0)) * n ** (flow.mesh.topology.dim - 1) / exact - 1


def march(flow, t_end, steps):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too short for the mesh")
        for _ in range(steps):
            flow.step(t_end / steps)
    return flow


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("cell", CELLS[1:])
def test_kidder_flux(cell):
    assert abs(kidder_error(march(kidder(strip(cell, 100)), KIDDER_END, 50), 100)) < 0.01


@pytest.mark.serial
def test_kidder_flux_with_chosen_steps():
    flow = kidder(strip("triangle", 40))
    flow.run(KIDDER_END)
    assert abs(kidder_error(flow, 40)) < 0.01


@pytest.mark.serial
def test_kidder_converges_under_refinement():
    flows = {n: march(kidder(strip("triangle", n)), KIDDER_END, n) for n in (16, 32, 64)}
    coarse, middle, fine = (abs(kidder_error(flow, n)) for n, flow in flows.items())
    assert fine < 0.6 * middle < 0.36 * coarse
    assert fine < 0.01


@pytest.mark.serial
def test_kidder_is_first_order_in_dt():
    msh = strip("quadrilateral", 400)
    errors = [kidder_error(march(kidder(msh), KIDDER_END, steps), 400) for steps in (8, 16, 32)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([1, 1], abs=0.1)


def kidder_order():
    msh, errors = strip("quadrilateral", 1000), []
    for steps in (8, 16, 32):
        flow = kidder(msh)
        flow.step(KIDDER_END / 8)  # the same for all, as the solution is singular at first
        flow.run(KIDDER_END, tolerance=1.0, max_dt=KIDDER_END / steps)
        errors.append(kidder_error(flow, 1000))
    return np.log2((errors[0] - errors[1]) / (errors[1] - errors[2]))


@pytest.mark.serial
def test_kidder_is_second_order_in_run():
    assert kidder_order() == pytest.approx(2, abs=0.3)


def test_kidder_flux_at_degree_two():
    msh = strip("quadrilateral", 12)
    bcs = [dh.PressureBC(P0 * 0.5**0.5, side(msh, 0, 0))]
    flow = GasFlow(msh, METHANE, SAND, initial_pressure=P0, bcs=bcs, degree=2)
    flow.run(KIDDER_END)
    assert abs(kidder_error(flow, 12)) < 2e-3
    assert abs(flow.ledger.defect) < 1e-9 * flow.ledger.moved
    assert flow.mass() == pytest.approx(integral(msh, POROSITY * GAMMA * flow.pressure), rel=1e-3)


@pytest.mark.serial
def test_run_into_vacuum_is_no_worse_than_short_euler_steps():
    c, msh, found = K / (2 * VISCOSITY * POROSITY), unit_mesh("triangle", 16), []
    x, t = ufl.SpatialCoordinate(msh), fem.Constant(msh, 0.0)
    exact = ufl.max_value(0, 100 - ufl.dot(x, x) / (16 * ufl.sqrt(c * t))) / ufl.sqrt(c * t)
    for advance in (lambda flow: flow.run(4e-8 / c), lambda flow: march(flow, 3e-8 / c, 40)):
        t.value = 1e-8 / c
        advance(flow := GasFlow(msh, METHANE, SAND, initial_pressure=exact, time=t))
        negative = integral(msh, POROSITY * GAMMA * flow.pressure) / flow.mass() - 1
        found.append([integral(msh, abs(flow.pressure - exact)) / integral(msh, exact), negative])
        assert flow.mass() == pytest.approx(flow.ledger.initial, rel=1e-10)
    assert found[0][0] < 1.01 * found[1][0] < 0.073
    assert found[0][1] < 0.003  # of the mass is negative; Euler has 0.0024


def test_gauges_read_pascals():
    msh = strip("quadrilateral", 8)
    flow = GasFlow(msh, METHANE, SAND, initial_pressure=P0, bcs=ends(msh, 2 * P0, P0))
    points = np.array([[0.0, 0.0], [0.3, 0.05], [0.5, 0.1]])
    assert flow.pressure_at(points) == pytest.approx([2 * P0, P0, P0], rel=1e-12)
    flow.solve_steady()
    assert flow.pressure_at(points) == pytest.approx(P0 * np.sqrt(4 - 3 * points[:, 0]), rel=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_barenblatt_from_exact_vacuum(cell):
    c, errors = K / (2 * VISCOSITY * POROSITY), []
    for n in (8, 16, 32):
        msh = unit_mesh(cell, n)
        x, t = ufl.SpatialCoordinate(msh), fem.Constant(msh, 1e-8 / c)
        # The front moves from a radius of 0.4 to 0.57, in a quarter of the plane.
        exact = ufl.max_value(0, 100 - ufl.dot(x, x) / (16 * ufl.sqrt(c * t))) / ufl.sqrt(c * t)
        flow = GasFlow(msh, METHANE, SAND, initial_pressure=exact, time=t)
        assert COMM.allreduce(int((flow.pressure.x.array == 0).sum())) > n * n / 2
        mass = flow.mass()
        march(flow, 3e-8 / c, n // 2)
        errors.append(integral(msh, abs(flow.pressure - exact)) / integral(msh, exact))
        assert flow.mass() == pytest.approx(mass, rel=1e-10)
        assert flow.pressure.x.array.min(initial=0) == 0
    assert errors[2] < 0.6 * errors[1] < 0.36 * errors[0]
    assert errors[2] < 0.06


def sector(cell, n, inner=0.1, outer=100.0, angle=np.pi / 32):
    """A slice of a layer one metre thick, graded towards the well, with its bore and rim."""

    def move(x):
        r = inner * (outer / inner) ** x[0]
        return [r * np.cos(angle * x[1]), r * np.sin(angle * x[1]), *x[2:]]

    kind = mesh.CellType[cell]
    if mesh.cell_dim(kind) == 2:
        msh = mesh.create_unit_square(COMM, n, 2, kind)
    else:
        msh = mesh.create_unit_cube(COMM, n, 2, 1, kind)
    bore, rim = side(msh, 0, 0), side(msh, 0, 1)
    dim = msh.geometry.dim
    msh.geometry.x[:, :dim] = np.transpose(move(msh.geometry.x[:, :dim].T))
    return msh, bore, rim


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
@pytest.mark.parametrize("control", ["pressure", "rate"])
def test_steady_radial_well(cell, control):
    msh, bore, rim = sector(cell, 160)
    q, inertia, reservoir = 0.04, 2e10, 200e5
    darcy = 2 * VISCOSITY / (GAMMA * K) * q * np.log(1000)
    forchheimer = 2 * inertia / GAMMA * q**2 * (1 / 0.1 - 1 / 100)
    assert forchheimer > (darcy + forchheimer) / 3
    flowing, rate = np.sqrt(reservoir**2 - darcy - forchheimer), q * np.pi / 32
    well = dh.RateBC(rate, bore) if control == "rate" else dh.PressureBC(flowing, bore)
    bcs = [well, dh.PressureBC(reservoir, rim)]
    flow = GasFlow(msh, METHANE, Rock(K, POROSITY, inertia), initial_pressure=reservoir, bcs=bcs)
    flow.solve_steady()
    assert flow.outflow(bore) == pytest.approx(rate, rel=0.005)
    assert flow.outflow(rim) == pytest.approx(-flow.outflow(bore), rel=1e-9)
    if control == "rate":
        assert reservoir - flow.well_pressure(well) == pytest.approx(reservoir - flowing, rel=0.005)
        assert flow.well_pressure(bore) == flow.well_pressure(well)


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("cell", CELLS)
def test_tensor_permeability_carries_a_uniform_flux(cell):
    msh = rebuilt(cell, 3, shuffle=1)
    dim, x = msh.geometry.dim, ufl.SpatialCoordinate(msh)
    k = K * np.array([[3, 1, 0.5], [1, 2, 0.2], [0.5, 0.2, 1]])[:dim, :dim]
    around = where(msh, lambda x: np.full(x.shape[1], True))
    bcs = [dh.PressureBC(P0 * ufl.sqrt(2 - x[0]), around)]
    flow = GasFlow(msh, METHANE, Rock(k, POROSITY), initial_pressure=P0, bcs=bcs)
    flow.solve_steady()
    rates = [flow.outflow(side(msh, axis, 1)) for axis in range(dim)]
    assert rates == pytest.approx(GAMMA * P0**2 / (2 * VISCOSITY) * k[0], rel=1e-8)


def test_a_vector_is_the_diagonal_of_the_tensor():
    msh = unit_mesh("quadrilateral", 3)
    bcs = [dh.PressureBC(2 * P0, side(msh, 1, 0)), dh.PressureBC(P0, side(msh, 1, 1))]
    flow = GasFlow(msh, METHANE, Rock((K, 5 * K), POROSITY), initial_pressure=0, bcs=bcs)
    flow.solve_steady()
    exact = GAMMA * 5 * K * 3 * P0**2 / (2 * VISCOSITY)
    assert flow.outflow(side(msh, 1, 1)) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("is_sealed", [False, True])
def test_gravity_gives_the_barometric_formula(is_sealed):
    msh = mesh.create_rectangle(COMM, [(0, 0), (100, 3000)], (2, 30), mesh.CellType.quadrilateral)
    bcs = [] if is_sealed else [dh.PressureBC(P0, side(msh, 1, 0))]
    flow = GasFlow(msh, METHANE, SAND, initial_pressure=P0, bcs=bcs, gravity=(0, -9.81))
    flow.solve_steady()
    rise = GAMMA * 9.81 * 3000
    foot = P0 * rise / -np.expm1(-rise) if is_sealed else P0
    height = flow.pressure.function_space.tabulate_dof_coordinates()[:, 1]
    assert largest(flow.pressure.x.array / (foot * np.exp(-rise * height / 3000)) - 1) < 2e-5


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("cell", CELLS)
def test_sealed_gas_settles_with_its_mass(cell):
    msh = rebuilt(cell, 3, warp, degree=2)
    start = P0 * (1 + ufl.SpatialCoordinate(msh)[0])
    flow = GasFlow(msh, METHANE, SAND, initial_pressure=start, quadrature_degree=6)
    assert flow.mass() == pytest.approx(POROSITY * GAMMA * 1.5 * P0, rel=1e-8)
    flow.solve_steady()
    assert largest(flow.pressure.x.array / (1.5 * P0) - 1) < 1e-8
    assert flow.time == 0


def test_sealed_gas_carries_balanced_wells():
    msh, rate = unit_mesh("triangle", 6), 1e-3
    wells = [dh.RateBC(-rate, side(msh, 0, 0)), dh.RateBC(rate, side(msh, 0, 1))]
    flow = GasFlow(msh, METHANE, SAND, initial_pressure=P0, bcs=wells)
    flow.solve_steady()
    inlet, outlet = map(flow.well_pressure, wells)
    assert inlet**2 - outlet**2 == pytest.approx(2 * VISCOSITY / (GAMMA * K) * rate, rel=1e-8)
    assert flow.mass() == pytest.approx(POROSITY * GAMMA * P0, rel=1e-9)


def test_a_sealed_pocket_keeps_its_gas_beside_an_open_piece():
    whole = unit_mesh("quadrilateral", 5)
    kept = mesh.locate_entities(whole, 2, lambda x: np.abs(x[0] - 0.5) > 0.05)
    middles = mesh.compute_midpoints(whole, 2, kept)
    msh = mesh.create_submesh(whole, 2, kept[np.abs(middles[:, 0] - 0.5) > 0.05])[0]
    start = P0 * (1 + ufl.SpatialCoordinate(msh)[0])
    bcs = [dh.PressureBC(3 * P0, side(msh, 0, 0))]
    flow = GasFlow(msh, METHANE, SAND, initial_pressure=start, bcs=bcs)
    flow.solve_steady()
    x = flow.pressure.function_space.tabulate_dof_coordinates()[:, 0]
    assert largest(flow.pressure.x.array / P0 - np.where(x < 0.5, 3, 1.8)) < 1e-8
