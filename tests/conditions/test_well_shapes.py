"""Wells in flat, needle-like and skewed cells, in thin reservoirs, and in meshes of many pieces."""

import numpy as np
import pytest
import ufl
from common import COMM, boundary, cellwise, from_arrays, largest, norm, side
from dolfinx import fem, mesh
from radial_flow import box, drawdown_error

import dolfinx_hybrid as dh

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("aspect", [0.01, 0.1, 10, 100])
def test_a_vertical_well_in_flat_or_tall_tetrahedra(aspect):
    half = 1.5 * 12.5 * aspect
    msh, path = (
        box("tetrahedron", (100, 100, 2 * half), (8, 8, 3)),
        [(3, 4.7, -half), (3, 4.7, half)],
    )
    assert abs(drawdown_error(msh, path, 0.1, 50, walls=2)) < 0.02


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_sheared_cells_of_aspect_100(cell):
    msh = box(cell, (100, 100), (7, 700))
    msh.geometry.x[:, 1] += 0.3 * msh.geometry.x[:, 0]
    assert abs(drawdown_error(msh, (1.3, 0.07), 0.1, 50)) < 0.02


def thin_reservoir(cell, thickness, path, k=None, **options):
    msh = box(cell, (700, 700, thickness), (7, 7, 3))
    k = fem.Constant(msh, [1e-13, 1e-13, 1e-14]) if k is None else k(msh)
    well = dh.Well(path, 0.1, rate=1e-3)
    bcs = [well, *(dh.PressureBC(0, side(msh, 0, x)) for x in (-350, 350))]
    return dh.HybridProblem(msh, dh.laws.darcy(k, 1e-3), bcs=bcs, **options), well, k


@pytest.mark.parametrize("thickness", [1, 9, 30])
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
def test_a_horizontal_well_in_a_thin_reservoir(cell, thickness):
    """The drop is that of the flow along the slab, and of its convergence on the bore."""
    z = -thickness / 30
    problem, well, _ = thin_reservoir(cell, thickness, [(-10, -350, z), (-10, 350, z)])
    along = (1 - (10 / 350) ** 2) * 700 / (4 * thickness)
    stretched_bore = 0.1 * (1 + 10**0.5) / 2 * np.cos(np.pi / 30)
    converging = np.log(thickness * 10**0.5 / (2 * np.pi * stretched_bore)) * 10**0.5 / (2 * np.pi)
    exact = -1e-6 / (1e-13 * 700) * (along + converging)
    assert problem.solve().well_pressure(well) == pytest.approx(exact, rel=0.025)


def test_all_layers_carry_the_flow_along_a_thin_reservoir():
    """With the permeability of the well's own layer for that flow, the drop is far too large."""

    def layers(msh):
        return cellwise(msh, lambda x: np.where(abs(x[2]) < 0.5, 1e-14, 1e-13))

    problem, well, _ = thin_reservoir("hexahedron", 3, [(0, -350, 0), (0, 350, 0)], layers)
    along = 700 / (4 * 2.1e-13)
    converging = np.log(2 / (np.pi * 0.1)) / (2 * np.pi * 1e-14)  # to the faces of its own layer
    exact = -1e-6 / 700 * (along + converging)
    assert problem.solve().well_pressure(well) == pytest.approx(exact, rel=0.07)


@pytest.mark.parametrize("elimination", ["auto", "flux"])
def test_the_flux_to_a_well_in_flat_tetrahedra_conserves_mass(elimination):
    path = [(-110, -20, 1.5), (90, 15, -1.5)]
    problem, well, _ = thin_reservoir("tetrahedron", 3, path, elimination=elimination)
    solution, msh = problem.solve(), problem.mesh
    assert solution.mass_defect() < 1e-12
    assert solution.outflow(boundary(msh)) == pytest.approx(-1e-3, rel=1e-6)
    assert norm(msh, solution.u - solution.conforming_flux()) < 1e-5 * norm(msh, solution.u)
    hexahedra, other, _ = thin_reservoir("hexahedron", 3, path)
    expected = hexahedra.solve().well_pressure(other)
    assert solution.well_pressure(well) == pytest.approx(expected, rel=0.025)


def test_gradients_and_rest_under_gravity_in_flat_tetrahedra():
    msh = box("tetrahedron", (400, 400, 6), (4, 4, 2))
    k, weight = fem.Constant(msh, [1.0, 1.5, 0.1]), fem.Constant(msh, [0.0, 0.0, -2.0])
    rate, z = fem.Constant(msh, 0.0), ufl.SpatialCoordinate(msh)[2]
    well = dh.Well([(-110, -20, 3), (90, 15, -3)], 0.1, rate=rate)
    bcs = [well, dh.PressureBC(-2 * z, side(msh, 0, 200))]
    problem = dh.HybridProblem(msh, dh.laws.darcy(k, body_force=weight), bcs=bcs, rtol=1e-12)
    assert largest(problem.solve().perforations(well).rates) < 1e-9

    def functional(solution):
        return solution.well_pressure(well) + solution.pressure_at([(-20, 0, 1)])[0]

    rate.value = 50
    problem.solve()
    for control, slopes in zip([k, weight], problem.gradient(functional, [k, weight]), strict=True):
        ends, middle = [], control.value[2]
        for control.value[2] in (middle * (1 - 1e-4), middle * (1 + 1e-4), middle):
            ends.append(functional(problem.solve()))
        assert slopes[2] == pytest.approx((ends[1] - ends[0]) / (2e-4 * middle), rel=1e-4)


def test_cells_too_distorted_for_a_well_are_named():
    msh = box("quadrilateral", (100, 100), (21, 21))
    k = fem.Constant(msh, [[1.0, 0.9999], [0.9999, 1.0]])
    bcs = [dh.Well((0, 0), 0.1, rate=1.0), dh.PressureBC(0, boundary(msh))]
    problem = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=bcs)
    with pytest.raises(ValueError, match="too distorted"):
        problem.solve()
    k.value = [[1.0, 0], [0, 1e-20]]
    with pytest.raises(ValueError, match="too thin or too anisotropic"):
        problem.solve()


def test_another_piece_of_the_mesh_changes_nothing():
    points = 10.0 * np.indices((9, 9)).reshape(2, -1).T
    squares = [(i, j) for i in range(8) for j in range(8) if max(i, j) != 3]
    found = []
    for kept in (squares, [square for square in squares if max(square) < 3]):
        used, cells = np.unique(
            [9 * i + j + np.array([0, 9, 1, 10]) for i, j in kept], return_inverse=True
        )
        msh = from_arrays("quadrilateral", cells.reshape(-1, 4), points[used])
        well = dh.Well((15, 15), 0.1, rate=1.0)
        bcs = [well, dh.PressureBC(0, side(msh, 0, 0))]
        found.append(dh.HybridProblem(msh, dh.laws.darcy(1.0), bcs=bcs).solve().well_pressure(well))
    assert found[0] == pytest.approx(found[1], rel=1e-7)


def test_a_subclass_of_well_is_a_well():
    class Injector(dh.Well):
        pass

    msh = mesh.create_unit_square(COMM, 9, 9, mesh.CellType.quadrilateral)
    wells = [dh.Well((2.5 / 9, 0.5), 1e-3, rate=1.0), Injector((6.5 / 9, 0.5), 1e-3, rate=-1.0)]
    solution = dh.HybridProblem(msh, dh.laws.darcy(1.0), bcs=wells).solve()
    assert solution.well_pressure(wells[0]) == pytest.approx(-solution.well_pressure(wells[1]))
    assert solution.perforations(wells[1]).rates == pytest.approx([-1])
