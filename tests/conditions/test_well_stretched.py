"""Wells in meshes that are irregular, and stretched by their shape or by the anisotropy."""

import numpy as np
import pytest
import ufl
from common import cellwise, largest, side
from dolfinx import fem
from radial_flow import box, delaunay, drawdown_error, drawdown_in_a_square

import dolfinx_hybrid as dh
from dolfinx_hybrid.gas import GasFlow, IdealGas, Rock

pytestmark = pytest.mark.small_default


def error_in_a_square(msh, point, radius, k=1.0, height=None):
    """In a square of 1000 m, for a vertical well and a horizontal permeability of one."""
    path = point if height is None else [(*point, -height / 2), (*point, height / 2)]
    well = dh.Well(path, radius, rate=2 * np.pi * (height or 1))
    bcs = [well, *(dh.PressureBC(0, side(msh, 0, x)) for x in (-500, 500))]
    solution = dh.HybridProblem(msh, dh.laws.darcy(fem.Constant(msh, k)), bcs=bcs).solve()
    return -solution.well_pressure(well) / drawdown_in_a_square(1000, point, radius) - 1


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("vertical", [1e-4, 1e-3, 1e-2])
def test_a_vertical_well_in_delaunay_tetrahedra_of_low_vertical_permeability(vertical):
    """Unless its sinks slide along the bore, it is refused."""
    msh = delaunay((1000, 1000, 300), (10, 10, 3))
    assert abs(error_in_a_square(msh, (13, 7), 0.1, [1, 1, vertical], 300)) < 0.02


@pytest.mark.long
def test_a_slanted_well_with_inertia_in_needles():
    msh = delaunay((1000, 1000, 9000), (10, 10, 3))
    assert abs(drawdown_error(msh, [(-100, 10, -4500), (90, 40, 4500)], 0.1, 500)) < 0.03


@pytest.mark.filterwarnings("error")
def test_a_well_in_stretched_delaunay_triangles():
    """Unless its patch grows, the drawdown is too large by about a tenth."""
    assert abs(error_in_a_square(delaunay((1000, 1000), (15, 450)), (13, 7), 0.02)) < 0.02


@pytest.mark.long
def test_a_well_beside_an_edge_of_needles_is_warned_of():
    """Its path has no length in the other cells around that edge, so their sinks cannot help."""
    msh = box("tetrahedron", (1000, 1000, 25), (40, 40, 1))
    with pytest.warns(UserWarning, match="resist radial flow far from the bore"):
        assert 0 < error_in_a_square(msh, (0.025, 0.01), 0.05, [1, 1, 1e-4], 25) < 0.05


def producer_between_two_sides(msh, point, k, outside):
    well = dh.Well([(*point, -150), (*point, 150)], 0.1, pressure=0)
    bcs = [well, *(dh.PressureBC(outside, side(msh, 0, x)) for x in (-500, 500))]
    G = dh.laws.darcy(ufl.as_vector([k, k, 1e-4 * k]))
    return dh.HybridProblem(msh, G, bcs=bcs).solve().perforations(well)


@pytest.mark.parametrize(
    ("permeabilities", "pressures"), [((1, 0.01, 30), (1, 1, 1)), ((1, 1, 1), (1, 2, 3))]
)
def test_layers_that_exchange_no_fluid_each_give_their_own_rate(permeabilities, pressures):
    """No sink may slide into another layer."""
    msh = box("tetrahedron", (1000, 1000, 300), (10, 10, 3))
    k, outside = (
        cellwise(msh, lambda x, values=values: np.take(values, (x[2] / 100 + 1.5).astype(int)))
        for values in (permeabilities, pressures)
    )
    points, _, rates = producer_between_two_sides(msh, (31, 17), k, outside)
    found = np.bincount((points[:, 2] / 100 + 1.5).astype(int), rates)
    per_layer = 2 * np.pi * 100 / drawdown_in_a_square(1000, (31, 17), 0.1)
    assert found == pytest.approx(per_layer * np.multiply(permeabilities, pressures), rel=0.02)


def test_a_thin_permeable_streak_between_needles():
    """A patch of uniform rock makes the drawdown too small by a fifth."""
    msh = box("tetrahedron", (1000, 1000, 5), (11, 11, 5))
    k = cellwise(msh, lambda x: np.ones(x.shape[1]))
    is_streak = cellwise(msh, lambda x: abs(x[2]) < 0.5).x.array > 0
    z = msh.geometry.x[:, 2]
    z[:] = np.interp(z, np.arange(6) - 2.5, [-20, -10, -0.25, 0.25, 10, 20])
    well = dh.Well([(0, 0, -20), (0, 0, 20)], 0.1, rate=2 * np.pi)
    bcs = [well, *(dh.PressureBC(0, side(msh, 0, x)) for x in (-500, 500))]
    problem = dh.HybridProblem(msh, dh.laws.darcy(ufl.as_vector([k, k, 1e-3 * k])), bcs=bcs)
    for streak in (1, 1000):  # the radii must follow a change of the rock
        k.x.array[is_streak] = streak
        exact = drawdown_in_a_square(1000, (0, 0), 0.1) / (39.5 + 0.5 * streak)
        assert problem.solve().well_pressure(well) == pytest.approx(-exact, rel=0.01)


@pytest.mark.long
def test_needles_that_do_not_follow_the_layers_are_refused():
    """If a sink slid into the other rock, this producer would inject there."""
    msh = delaunay((1000, 1000, 300), (14, 14, 4))
    k = cellwise(msh, lambda x: np.where(x[2] > 12, 30.0, 1.0))
    with pytest.raises(ValueError, match="too distorted"):
        producer_between_two_sides(msh, (-40, 22), k, 1.0)


@pytest.mark.long
def test_rest_mass_and_gradients_with_sinks_that_have_slid():
    msh = delaunay((600, 600, 300), (6, 6, 3))
    k, rate = fem.Constant(msh, [1.0, 1.5, 1e-3]), fem.Constant(msh, 0.0)
    well = dh.Well([(13, 7, -150), (40, 7, 150)], 0.1, rate=rate)
    bcs = [well, dh.PressureBC(-2 * ufl.SpatialCoordinate(msh)[2], side(msh, 0, 300))]
    G = dh.laws.darcy(k, body_force=fem.Constant(msh, [0.0, 0.0, -2.0]))
    problem = dh.HybridProblem(msh, G, bcs=bcs, rtol=1e-12)
    assert largest(problem.solve().perforations(well).rates) < 1e-6

    rate.value = 5000
    solution = problem.solve()
    assert solution.mass_defect() < 1e-12
    assert solution.outflow(bcs[1]) == pytest.approx(-5000)
    (slopes,) = problem.gradient(lambda solution: solution.well_pressure(well), [k])
    ends = []
    for k.value[0] in (1 - 1e-6, 1 + 1e-6):
        ends.append(problem.solve().well_pressure(well))
    assert slopes[0] == pytest.approx((ends[1] - ends[0]) / 2e-6, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("rate", [-30.0, 10.0])
def test_gas_with_inertia_and_under_gravity_agrees_with_hexahedra(rate):
    sides, rises = (1100, 1100, 90), []
    for msh in (box("hexahedron", sides, (11, 11, 3)), delaunay(sides, (11, 11, 3))):
        well = dh.Well([(13, 7, -45), (13, 7, 45)], 0.1, rate=rate)
        still = 2e7 * ufl.exp(-9.81 * 0.016 / (8.314463 * 350) * ufl.SpatialCoordinate(msh)[2])
        bcs = [well, *(dh.PressureBC(still, side(msh, 0, x)) for x in (-550, 550))]
        rock = Rock([1e-14, 1e-14, 1e-19], 0.2, forchheimer=1e9)
        options = {"initial_pressure": still, "gravity": (0, 0, -9.81), "bcs": bcs}
        flow = GasFlow(msh, IdealGas(0.016, 2e-5, 350), rock, **options)
        flow.solve_steady()
        rises.append(flow.well_pressure(well) - 2e7)
    assert rises[1] == pytest.approx(rises[0], rel=0.03)
