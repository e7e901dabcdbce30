"""A Well against radial closed forms."""

import numpy as np
import pytest
import ufl
from common import COMM, boundary, cellwise, side
from dolfinx import fem, mesh
from hypothesis import strategies as st
from properties import for_all
from radial_flow import box, delaunay, drawdown_error
from scipy.spatial.transform import Rotation

import dolfinx_hybrid as dh

offsets = st.tuples(st.floats(-5, 5), st.floats(-5, 5))
radii = st.sampled_from([0.003, 0.1, 0.3])


def distance(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.sqrt(ufl.dot(x, x))


@for_all(5, counts=st.sampled_from([(11, 11), (9, 72), (30, 10)]), at=offsets, radius=radii)
def test_inertial_flow_on_rectangles(counts, at, radius):
    assert abs(drawdown_error(box("quadrilateral", (100, 100), counts), at, radius, 50)) < 0.01


@for_all(5, n=st.sampled_from([8, 20]), seed=st.integers(0, 99), at=offsets)
def test_inertial_flow_on_unstructured_triangles(n, seed, at):
    assert abs(drawdown_error(delaunay((100, 100), (n, n), seed), at, 0.1, 50)) < 0.02


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
def test_inertial_flow_to_a_vertical_well(cell):
    sides = (100, 100, 10)
    msh = box(cell, sides, (7, 56, 2)) if cell == "hexahedron" else delaunay(sides, (8, 8, 2))
    assert abs(drawdown_error(msh, [(4, 0.3, -5), (4, 0.3, 5)], 0.1, 50, walls=2)) < 0.005


def test_a_cell_barely_wider_than_the_bore():
    """Much of the inertial drop then lies in the cells, which resolve it less than the linear."""
    assert abs(drawdown_error(box("quadrilateral", (15, 15), (15, 15)), (0, 0), 0.3, 7.5)) < 0.005


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
@pytest.mark.parametrize("direction", [(1, 0.4, 0.7), (1, 1, 1), (1, 0, 0)])
def test_a_slanted_or_horizontal_well_in_an_anisotropic_medium(cell, direction):
    """The last two run through vertices and along edges. Each length takes the same inflow."""
    msh, k, radius = box(cell, (120, 120, 120), (12, 12, 12)), np.array([2.0, 1.0, 0.25]), 0.1
    t = np.array(direction) / np.linalg.norm(direction)
    axis = t / np.sqrt(k)
    across = (np.eye(3) - np.outer(axis, axis) / (axis @ axis)) / np.sqrt(k)
    bore = radius * np.linalg.svd(across @ (np.eye(3) - np.outer(t, t)))[1].sum() / 2
    y = fem.Constant(msh, across / bore) * ufl.SpatialCoordinate(msh)
    well = dh.Well([-200 * t, 3 * t, 200 * t], radius, pressure=0.0)
    bcs = [well, dh.PressureBC(ufl.ln(ufl.dot(y, y) + 1) / 2, boundary(msh))]
    solution = dh.HybridProblem(msh, dh.laws.darcy(fem.Constant(msh, k)), bcs=bcs).solve()
    points, lengths, rates = solution.perforations(well)
    assert lengths.sum() == pytest.approx(120 / t.max(), rel=1e-4)
    assert rates.sum() == pytest.approx(solution.outflow(well))
    assert (np.diff(points @ t) > -1e-3).all()
    inner = np.abs(points).max(axis=1) < 20
    exact = 2 * np.pi * np.sqrt(k.prod()) * np.linalg.norm(axis)
    assert rates[inner].sum() / lengths[inner].sum() == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_a_well_in_a_corner_is_a_quarter_of_one(cell):
    msh = box(cell, (50, 50), (8, 8))
    msh.geometry.x[:, :2] += 25
    well, outer = dh.Well((0, 0), 0.1, rate=np.pi / 2), [side(msh, axis, 50) for axis in (0, 1)]
    bcs = [well, dh.PressureBC(ufl.ln(distance(msh) / 0.1), np.concatenate(outer))]
    solution = dh.HybridProblem(msh, dh.laws.darcy(1.0), bcs=bcs).solve()
    assert solution.perforations(well).lengths.sum() == pytest.approx(0.25)
    assert abs(solution.well_pressure(well)) < 0.003 * np.log(500)


@pytest.mark.filterwarnings("error")
def test_a_well_close_to_a_wall_is_told_the_skin_that_the_mesh_misses():
    """The closed wall at x = -55 is an image well, and the cells' centres are 5 from it."""
    msh = box("quadrilateral", (110, 110), (11, 11))
    (x, y), gap = ufl.SpatialCoordinate(msh), fem.Constant(msh, 0.0)
    exact = sum(ufl.ln((x + 55 - sign * gap) ** 2 + y**2) / 2 for sign in (1, -1))
    far = dh.PressureBC(exact, np.setdiff1d(boundary(msh), side(msh, 0, -55)))

    def error(distance, skin):
        gap.value, well = distance, dh.Well((distance - 55, 0), 0.1, rate=2 * np.pi, skin=skin)
        solution = dh.HybridProblem(msh, dh.laws.darcy(1.0), bcs=[well, far]).solve()
        return solution.well_pressure(well) - np.log(0.1 * 2 * distance)

    assert abs(error(5, 0)) < 0.05  # of a drawdown of 9
    with pytest.warns(UserWarning, match=r"bcs\[0\].* closer to the .* skin of about 1.1"):
        assert abs(error(1, 1.1)) < 0.05


def test_skin_adds_to_the_linear_drop_alone():
    msh = box("quadrilateral", (100, 100), (9, 9))
    skin, radius = fem.Constant(msh, 0.0), fem.Constant(msh, 0.1)
    well = dh.Well((0, 0), radius, rate=2 * np.pi, skin=skin)
    bcs = [well, dh.PressureBC(0.0, boundary(msh))]
    problem = dh.HybridProblem(msh, dh.laws.forchheimer(3.0, 0.7), bcs=bcs)
    plain = problem.solve().well_pressure(well)
    for skin.value in (5.0, -2.0):
        assert plain - problem.solve().well_pressure(well) == pytest.approx(3 * skin.value, 1e-4)
    skin.value, radius.value = 0.0, 0.05
    narrower = 3 * np.log(2) + 0.7 * (1 / 0.05 - 1 / 0.1)
    assert plain - problem.solve().well_pressure(well) == pytest.approx(narrower, 1e-4)


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("exponent", [1.7, 3.5])
def test_a_power_law(exponent):
    msh, m = box("quadrilateral", (100, 100), (11, 11)), exponent - 1
    well = dh.Well((0, 0), 0.1, rate=2 * np.pi)
    exact = lambda r: (r ** (1 - m) - 0.1 ** (1 - m)) / (1 - m)  # noqa: E731
    bcs = [well, dh.PressureBC(exact(distance(msh)), boundary(msh))]
    solution = dh.HybridProblem(msh, dh.laws.power_law(exponent), bcs=bcs).solve()
    assert abs(solution.well_pressure(well)) < 0.01 * exact(50)


@pytest.mark.parametrize("skin", [0, 2])
def test_an_unconfined_aquifer_has_the_head_of_dupuit(skin):
    """The transmissivity falls by half between the cell and the bore."""
    msh = box("quadrilateral", (100, 100), (11, 11))
    well = dh.Well((0, 0), 0.1, rate=10 * np.pi, skin=skin)
    far = ufl.sqrt(4**2 + 10 * (ufl.ln(distance(msh) / 0.1) + fem.Constant(msh, float(skin))))
    bcs = [well, dh.PressureBC(far, boundary(msh))]
    solution = dh.HybridProblem(msh, lambda u, p: u / p, bcs=bcs).solve()
    assert solution.well_pressure(well) == pytest.approx(4, abs=0.03)


def test_the_rate_gives_way_to_the_limit_and_returns():
    msh = box("quadrilateral", (100, 100), (9, 9))
    rate, limit = fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    well = dh.Well((0, 0), 0.1, rate=rate, pressure=limit)
    far = dh.PressureBC(ufl.ln(distance(msh) / 0.1), boundary(msh))
    free = dh.Well((0, 0), 0.1, rate=rate)
    problem, plain = (
        dh.HybridProblem(msh, dh.laws.darcy(1.0), bcs=[bc, far]) for bc in (well, free)
    )
    shut = plain.solve().well_pressure(free)
    index = 2 * np.pi / shut  # a pressure of zero draws 2 pi
    for rate.value, limit.value, expected in [
        (3.0, 0.0, 3.0),
        (9.0, 0.0, 2 * np.pi),
        (3.0, 0.0, 3.0),
        (3.0, shut + 1, 0.0),  # a producer does not inject
        (-3.0, shut + 1, -index),
        (-0.5, shut + 1, -0.5),
        (0.0, 0.0, 0.0),
    ]:
        solution = problem.solve()
        assert solution.outflow(well) == pytest.approx(expected, rel=1e-3, abs=1e-7)
        assert solution.well_pressure(well) == pytest.approx(shut - expected / index, abs=0.01)
        assert solution.mass_defect() < 1e-12


def test_a_shut_well_carries_flow_between_layers():
    msh = box("hexahedron", (100, 100, 2), (9, 9, 2))
    k = cellwise(msh, lambda x: np.where(x[2] > 0, 3.0, 1.0))
    x, well = ufl.SpatialCoordinate(msh), dh.Well([(0, 0, 1), (0, 0, -1)], 0.1, rate=0)
    log = ufl.ln((x[0] ** 2 + x[1] ** 2) / 0.1**2) / 2
    rim = np.concatenate([side(msh, axis, end) for axis in (0, 1) for end in (-50, 50)])
    bcs = [well, dh.PressureBC(7 + ufl.conditional(x[2] > 0, log / 3, -log), rim)]
    solution = dh.HybridProblem(msh, dh.laws.darcy([k, k, 1e-10]), bcs=bcs).solve()
    assert solution.perforations(well).rates == pytest.approx([2 * np.pi, -2 * np.pi], rel=2e-3)
    assert solution.well_pressure(well) == pytest.approx(7, abs=0.01)


def test_a_pump_that_would_dry_an_unconfined_aquifer_stops_at_its_limit():
    """Newton's first step takes the head in the bore below the base, where the law fails."""
    msh = box("quadrilateral", (100, 100), (11, 11))
    well = dh.Well((0, 0), 0.1, rate=(rate := fem.Constant(msh, 30.0)), pressure=0.1)
    far = ufl.sqrt(0.1**2 + 10 * ufl.ln(distance(msh) / 0.1))
    problem = dh.HybridProblem(
        msh, lambda u, p: u / p, bcs=[well, dh.PressureBC(far, boundary(msh))]
    )
    assert problem.solve().outflow(well) == pytest.approx(30)
    rate.value = 300.0
    assert problem.solve().outflow(well) == pytest.approx(10 * np.pi, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*closer to the mesh's boundary")
def test_turning_the_mesh_with_its_well_changes_nothing():
    """The walls' edges are then parallel to the bore only up to round-off."""
    found = []
    for angles in (0, 0, 0), (1e-4, 0, 0), (0.3, 0.2, 0.1):
        corners, cell = [(0, 0, -2050), (1000, 1000, -2000)], mesh.CellType.hexahedron
        msh = mesh.create_box(COMM, corners, (6, 6, 3), cell)
        edge = mesh.locate_entities_boundary(msh, 2, lambda x: x[0] < 1)
        turn = Rotation.from_rotvec(angles).apply
        msh.geometry.x[:] = turn(msh.geometry.x.copy())
        well = dh.Well(turn([(710, 630, -2000), (710, 630, -2050)]), 0.1, rate=1e-3)
        bcs = [well, dh.PressureBC(0, edge)]
        problem = dh.HybridProblem(msh, dh.laws.darcy(1e-10), bcs=bcs)
        found.append(problem.solve().well_pressure(well))
    assert found == pytest.approx([found[0]] * 3, rel=2e-3)
