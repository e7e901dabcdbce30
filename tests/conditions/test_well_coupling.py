"""A Well with gravity, other wells and the solver's options; and what is refused."""

import numpy as np
import pytest
import ufl
from common import COMM, boundary, from_arrays, largest, side
from dolfinx import fem
from radial_flow import box, delaunay

import dolfinx_hybrid as dh
from dolfinx_hybrid.condensation.jacobian import Jacobian
from dolfinx_hybrid.kernels.kernel import RESIDUAL, Solve

BENT = [(-30, 5, 70), (-20, 3, 10), (10, -8, -30), (35, 0, -35)]


def mean_height(solution, well):
    points, lengths, _ = solution.perforations(well)
    return lengths @ points[:, 2] / lengths.sum()


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
def test_a_shut_well_in_water_at_rest_moves_nothing(cell):
    sides = (100, 100, 100)
    msh = box(cell, sides, (4, 4, 5)) if cell == "hexahedron" else delaunay(sides, (3, 3, 3))
    well = dh.Well(BENT, 0.01, rate=0)
    G = dh.laws.darcy(1e-12, 1e-3, body_force=[0, 0, -9810])
    solution = dh.HybridProblem(msh, G, bcs=[well, dh.PressureBC(1e7, side(msh, 2, 50))]).solve()
    assert np.abs(solution.perforations(well).rates).max() < 1e-11  # with no head, 1e-2
    expected = 1e7 + 9810 * (50 - mean_height(solution, well))
    assert solution.well_pressure(well) == pytest.approx(expected, abs=1e-2)


def test_a_shut_well_in_gas_at_rest_moves_nothing():
    """p is the square of the pressure, and the gas weighs in proportion to it."""
    msh, gamma = box("hexahedron", (100, 100, 100), (3, 3, 20)), 5.3e-6
    drag = dh.laws.forchheimer(4e-5 / gamma / 1e-13, 2e9 / gamma)
    well = dh.Well([(0, 0, 50), (0, 0, -22)], 0.1, rate=0)
    bcs = [well, dh.PressureBC(300e5**2, side(msh, 2, 50))]
    weight = ufl.as_vector([0, 0, -2 * gamma * 9.81])
    solution = dh.HybridProblem(msh, lambda u, p: drag(u, p) - p * weight, bcs=bcs).solve()
    assert np.abs(solution.perforations(well).rates).max() < 1e-8  # with no head, 1e-2
    expected = 300e5 * np.exp(gamma * 9.81 * (50 - 14))
    assert np.sqrt(solution.well_pressure(well)) == pytest.approx(expected, abs=1)


def crossing_wells(**options):
    """Two wells share a cell, and the law depends on p in its resistance and its body force."""
    msh = box("hexahedron", (100, 100, 100), (3, 3, 3))

    def G(u, p):
        return (2 + 30 * ufl.sqrt(ufl.dot(u, u))) * u / (1 + 0.01 * p) + ufl.as_vector(
            [0, 0, 1e-3 * p]
        )

    wells = [
        dh.Well([(0, 0, 50), (0, 0, -50)], 0.1, rate=40.0, skin=2),
        dh.Well([(-50, 3, 9), (50, 3, -9)], 0.2, rate=-25.0),
    ]
    bcs = [*wells, dh.PressureBC(20.0, side(msh, 0, 50))]
    return dh.HybridProblem(msh, G, lambda p: 1e-6 * p, bcs=bcs, rtol=1e-10, **options), wells


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("elimination", ["coupled", "flux"])
def test_the_jacobian_is_exact(elimination):
    problem, _ = crossing_wells(elimination=elimination)
    result = problem.solve()._fields.result
    system, matrix = result.system, problem.solver.getJacobian()[0]
    direction, product = matrix.createVecs()
    direction.array[:] = np.random.default_rng(COMM.rank).normal(size=len(direction.array))
    ahead, behind = (
        system.linearise(system.moved(result.state, h * direction.array), Solve.EXACT).sums
        for h in (1e-7, -1e-7)
    )
    jacobian = Jacobian(system.discretisation)
    jacobian.assemble(system.linearise(result.state, Solve.EXACT), system.held)
    jacobian.matrix.mult(direction, product)
    difference = (ahead - behind)[: len(direction.array), RESIDUAL] / 2e-7
    assert largest(difference - product.array) < 1e-6 * largest(difference)


@pytest.mark.parametrize(
    "options",
    [{"elimination": "flux"}, *({"preconditioner": name} for name in ("gamg", "vertex", "cell"))],
)
def test_the_solver_options_agree(options):
    found = []
    for chosen in ({"preconditioner": "direct"}, options):
        problem, wells = crossing_wells(**chosen)
        solution = problem.solve()
        found.append([solution.well_pressure(well) for well in wells])
        assert solution.perforations(wells[1]).rates.sum() == pytest.approx(-25)
    assert found[1] == pytest.approx(found[0], rel=1e-7)


def test_wells_alone_drive_a_closed_domain():
    """By rates the level floats; a pressure fixes it."""
    msh, drops = box("triangle", (100, 100), (8, 8)), []
    for control in ({"rate": 1.0}, {"pressure": 5.0}):
        wells = [dh.Well((-30, 1), 0.1, rate=-1.0), dh.Well((30, 2), 0.1, **control)]
        solution = dh.HybridProblem(msh, dh.laws.forchheimer(3.0, 0.7), bcs=wells).solve()
        drops.append(solution.well_pressure(wells[0]) - solution.well_pressure(wells[1]))
        assert solution.outflow(wells[1]) == pytest.approx(1)
    assert drops[0] == pytest.approx(drops[1])
    with pytest.raises(dh.IllPosedError, match="balance"):
        dh.HybridProblem(msh, dh.laws.forchheimer(3.0, 0.7), bcs=wells[:1]).solve()


def test_a_rank_without_cells():
    msh = from_arrays("quadrilateral", [[0, 1, 2, 3]], [[-9, -9], [9, -9], [-9, 9], [9, 9]])
    well = dh.Well((0, 0), 0.1, rate=2 * np.pi)
    x = ufl.SpatialCoordinate(msh)
    bcs = [well, dh.PressureBC(ufl.ln(ufl.dot(x, x) / 0.1**2) / 2, boundary(msh))]
    solution = dh.HybridProblem(msh, dh.laws.darcy(1.0), bcs=bcs).solve()
    assert solution.well_pressure(well) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    "path, radius, skin, message",
    [
        ((500, 0), 0.1, 0, "misses the mesh"),
        ((0, 0), 5.0, 0, "wider than the equivalent radius 4.1"),
        ((0, 0), 0.1, -4, "skin must exceed -3.7"),
        ((0, 0), 0.0, 0, "positive radius"),
        ((0, 0), 0.1, np.nan, "NaN"),
        ([(0, 0), (9, 9)], 0.1, 0, "one point"),
        ((0, np.nan), 0.1, 0, "finite coordinates"),
    ],
)
def test_bad_wells_are_refused(path, radius, skin, message):
    msh = box("quadrilateral", (90, 90), (9, 9))
    bcs = [dh.Well(path, radius, rate=1.0, skin=skin), dh.PressureBC(0.0, boundary(msh))]
    with pytest.raises(ValueError, match=message):
        dh.HybridProblem(msh, dh.laws.darcy(1.0), bcs=bcs).solve()


def test_what_cannot_work_is_refused():
    msh, G = box("triangle", (90, 90), (4, 4)), dh.laws.darcy(1.0)
    bcs = [dh.Well((1, 2), 0.1, rate=1.0, skin=fem.Constant(msh, 1.0))]
    bcs.append(dh.PressureBC(0.0, boundary(msh)))
    with pytest.raises(ValueError, match="a rate, a pressure, or both"):
        dh.Well((0, 0), 0.1)
    with pytest.raises(ValueError, match=r"Well\) needs degree=1"):
        dh.HybridProblem(msh, G, bcs=bcs, degree=2)
    with pytest.raises(ValueError, match="combined with mobility"):
        dh.HybridProblem(msh, G, bcs=bcs, mobility=ufl.exp)
    with pytest.raises(ValueError, match="linear part of G"):
        dh.HybridProblem(msh, dh.laws.power_law(3.5), bcs=bcs).solve()
    surface = from_arrays("triangle", [[0, 1, 2]], np.eye(3))
    with pytest.raises(ValueError, match="surface"):
        dh.HybridProblem(surface, G, bcs=[dh.Well((0.3, 0.3, 0.4), 0.01, rate=0)])
    problem = dh.HybridProblem(msh, G, bcs=bcs)
    msh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="mesh has moved"):
        problem.solve()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("elimination", ["coupled", "flux"])
def test_a_drawdown_far_below_the_pressure_level_keeps_its_digits(elimination):
    msh = box("quadrilateral", (90, 90), (9, 9))
    well, level = dh.Well((0, 0), 0.1, rate=1e-6), fem.Constant(msh, 0.0)
    bcs, drawdowns = [well, dh.PressureBC(level, boundary(msh))], []
    for level.value in (0.0, 2e7):
        solution = dh.HybridProblem(
            msh, dh.laws.darcy(1.0), bcs=bcs, elimination=elimination
        ).solve()
        drawdowns.append(level.value - solution.well_pressure(well))
        assert solution.outflow(bcs[1]) == pytest.approx(-1e-6, rel=1e-7, abs=0)
    assert drawdowns[1] == pytest.approx(drawdowns[0], abs=np.spacing(2e7))
