"""Bad input is refused on every rank with its cause, and does no lasting harm."""

import basix.ufl
import numpy as np
import pytest
import ufl
from common import COMM, cellwise, ends, from_arrays, largest, side, speed, unit_mesh, where
from dolfinx import fem, mesh

import dolfinx_hybrid as dh

FLOW = dh.laws.forchheimer(1, 1)
LAST = COMM.rank == COMM.size - 1


def in_one_cell(x):
    return np.hypot(x[0] - 11 / 12, x[1] - 5 / 6) < 0.01


def test_bad_facet_lists():
    msh = unit_mesh()
    inner = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    for extra, error, message in [
        (
            dh.FluxBC(0, side(msh, 0, 0)),
            ValueError,
            r"\(0, .*two conditions, bcs\[0\] and bcs\[2\]",
        ),
        (dh.FluxBC(0, [10**6] * LAST), ValueError, "1000000 is out of range"),
        (dh.FluxBC(0, [-1] * LAST), ValueError, "-1 is out of range"),
        (dh.FluxBC(0, [0.5] * LAST), TypeError, "integer facet indices"),
        (dh.FluxBC(0, inner), ValueError, r"interior facet at \(0.5, "),
        ((0, inner), TypeError, "must be a PressureBC"),
        (dh.RateBC(ufl.SpatialCoordinate(msh)[0], inner), ValueError, "varies in space"),
        (dh.PressureBC(lambda x: x[0], inner), TypeError, "interpolate it"),
    ]:
        with pytest.raises(error, match=message):
            dh.HybridProblem(msh, FLOW, bcs=[*ends(msh), extra])


def test_bad_laws():
    msh = unit_mesh()
    foreign = cellwise(unit_mesh(), lambda x: 1 + x[0])
    coarse = fem.Function(
        fem.functionspace(msh, basix.ufl.quadrature_element("triangle", degree=1))
    )
    for arguments, error, message in [
        ([lambda u, p: speed(u)], ValueError, r"shape \(2,\).*has shape \(\)"),
        ([lambda u, p: ufl.as_vector([u[0], u[1], p])], ValueError, r"has shape \(3,\)"),
        ([lambda u, p: None], TypeError, "not a NoneType"),
        ([ufl.SpatialCoordinate(msh)], TypeError, "G must be a callable"),
        ([FLOW, 1.0], TypeError, "R must be None or a callable"),
        ([FLOW, lambda p: ufl.as_vector([p, p])], ValueError, r"R\(p\) must have shape \(\)"),
        ([lambda u, p: u + ufl.grad(p)], ValueError, "no derivative"),
        ([lambda u, p: u * (1 + ufl.div(u))], ValueError, "no derivative"),
        ([FLOW, lambda p: p.dx(0)], ValueError, "no derivative"),
        ([lambda u, p: foreign * u], ValueError, "another mesh"),
        ([FLOW, None, foreign], ValueError, "f holds .* another mesh"),
        ([lambda u, p: u + ufl.SpatialCoordinate(unit_mesh())], ValueError, "another mesh"),
        ([lambda u, p: (1 + 1j) * u], ValueError, "Complex"),
        ([lambda u, p: fem.Constant(msh, np.float32(1)) * u], ValueError, "single-precision"),
        ([lambda u, p: u + ufl.FacetNormal(msh)], ValueError, "FacetNormal"),
        ([lambda u, p: (1 + coarse) * u], ValueError, "quadrature_degree"),
    ]:
        with pytest.raises(error, match=message):
            dh.HybridProblem(msh, *arguments, bcs=ends(msh))


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"elimination": "schur"}, "'auto', 'flux', 'nested', 'coupled'"),
        ({"preconditioner": "hypre"}, "'auto', 'gamg', 'vertex', 'cell', 'direct'"),
        ({"preconditioner": "cell"}, "quadrilaterals or hexahedra"),
        ({"preconditioner": "vertex", "elimination": "flux"}, "multipliers alone"),
        ({"rtol": 0}, "rtol must"),
        ({"rtol": float("nan")}, "rtol must"),
        ({"quadrature_degree": 1}, "at least 2"),
        ({"petsc_options_prefix": "-x"}, "petsc_options_prefix"),
        ({"petsc_options": {"ksp_type": "quick"}}, "quick"),
        ({"jit_options": {"cach_dir": "."}}, "cache_dir"),
        ({"jit_options": {"lanes": 3}}, "1, 2, 4, 8"),
    ],
)
def test_bad_options(option, message):
    with pytest.raises(ValueError, match=message):
        dh.HybridProblem(unit_mesh(), FLOW, **option)


def test_bad_meshes():
    for msh, message in [
        (mesh.create_unit_interval(COMM, 9), "interval.*triangle, tetrahedron"),
        (mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.prism), "prism"),
        (unit_mesh(dtype=np.float32), "single precision"),
    ]:
        with pytest.raises(ValueError, match=message):
            dh.HybridProblem(msh, FLOW)
    anticlockwise = from_arrays("quadrilateral", [[0, 1, 2, 3]], [[0, 0], [1, 0], [1, 1], [0, 1]])
    with pytest.raises(ValueError, match=r"\(0.5, 0.5\) is flat, folded over"):
        dh.HybridProblem(anticlockwise, FLOW).solve()


@pytest.mark.parametrize(
    ("name", "value", "error", "message"),
    [
        ("alpha", np.nan, ValueError, "G or R is NaN or infinite"),
        ("alpha", np.inf, ValueError, "G or R is NaN or infinite"),
        ("f", np.nan, ValueError, "f is NaN or infinite"),
        ("outlet", np.inf, ValueError, r"bcs\[1\].* is NaN or infinite"),
        ("alpha", -50, dh.ConvergenceError, "G is not strictly monotone"),
        ("permeability", 0, dh.ConvergenceError, "G is NaN or infinite"),
        ("storage", -1, dh.ConvergenceError, "R is not monotone"),
    ],
)
def test_one_bad_cell_is_named_and_can_be_mended(name, value, error, message):
    msh = unit_mesh()
    good = {"alpha": 0.5, "permeability": 2, "storage": 0, "f": 0, "outlet": 0}
    data = {key: cellwise(msh, lambda x, v=v: v + 0 * x[0]) for key, v in good.items()}
    G = dh.laws.forchheimer(data["alpha"] + 1 / data["permeability"], 1)
    inlet = fem.Constant(msh, 2.0)
    R, bcs = dh.laws.storage(data["storage"]), ends(msh, inlet, data["outlet"])
    problem = dh.HybridProblem(msh, G, R, data["f"], bcs=bcs)
    solution = problem.solve()
    before = solution.p.x.array.copy()

    inlet.value = 6
    data[name].interpolate(lambda x: np.where(in_one_cell(x), value, good[name]))
    with pytest.raises(error, match=message + r".* cell at \(0.916667, 0.833333\)"):
        problem.solve()
    assert largest(solution.p.x.array - before) == 0
    assert solution.outflow(bcs[1].facets) == pytest.approx(1)

    data[name].x.array[:] = good[name]
    assert problem.solve().outflow(bcs[1].facets) == pytest.approx(2)


def test_a_law_that_stops_being_monotone():
    msh = unit_mesh()
    drop = fem.Constant(msh, 3.0)
    problem = dh.HybridProblem(msh, lambda u, p: (1 - ufl.dot(u, u)) * u, bcs=ends(msh, drop))
    with pytest.raises(dh.ConvergenceError, match=r"monotone.* cell at"):
        problem.solve()
    drop.value = 0.375
    assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(0.5)


def test_a_law_that_leaves_its_domain():
    msh = unit_mesh()
    outlet = fem.Constant(msh, -30.0)
    G = lambda u, p: u * (1 + ufl.ln(p) ** 2)  # noqa: E731
    problem = dh.HybridProblem(msh, G, bcs=ends(msh, 40, outlet))
    with pytest.raises(dh.ConvergenceError, match=r"NaN or infinite in the cell at .* domain"):
        problem.solve()
    outlet.value = 40
    assert largest(problem.solve().p.x.array - 40) == 0


def test_backtracking_keeps_a_law_inside_its_domain():
    """The linearised step from p = 1 lands at p = -4."""
    msh = unit_mesh()
    solution = dh.HybridProblem(msh, FLOW, ufl.ln, -5.0).solve(initial_pressure=1.0)
    assert largest(solution.p.x.array / np.exp(-5) - 1) < 1e-8


@pytest.mark.parametrize(
    "options",
    [
        {"snes_max_it": 1},
        {"snes_max_it": 1, "snes_error_if_not_converged": True},
        {"ksp_max_it": 1, "pc_type": "jacobi", "ksp_error_if_not_converged": True},
    ],
)
def test_a_solver_that_gives_up(options):
    msh = unit_mesh("triangle", 8)
    drop = fem.Constant(msh, 1e4)
    G = dh.laws.forchheimer(
        cellwise(msh, lambda x: 1 + x[1]), cellwise(msh, lambda x: 1 + x[0] * x[1])
    )
    problem = dh.HybridProblem(msh, G, bcs=ends(msh, drop), petsc_options=options)
    for _ in range(2):
        with pytest.raises(dh.ConvergenceError):
            problem.solve()
    drop.value = 0
    assert largest(problem.solve().u.x.array) == 0


def test_an_interrupt_leaves_the_problem_usable():
    def interrupt(*_):
        raise KeyboardInterrupt

    msh = unit_mesh()
    problem = dh.HybridProblem(msh, FLOW, bcs=ends(msh, 2))
    problem.solver.setMonitor(interrupt)
    with pytest.raises(KeyboardInterrupt):
        problem.solve()
    problem.solver.monitorCancel()
    assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(1)


def test_cells_too_thin_for_double_precision():
    msh = unit_mesh("triangle", 8)
    problem = dh.HybridProblem(msh, dh.laws.darcy(1), bcs=ends(msh), preconditioner="direct")
    msh.geometry.x[:, 1] *= 1e-6
    with pytest.warns(UserWarning, match="Round-off"):
        assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(1e-6, rel=1e-2)
    msh.geometry.x[:, 1] *= 0.1
    with pytest.raises(dh.ConvergenceError, match="too thin"):
        problem.solve()


@pytest.mark.parametrize("tag", [1, np.int32(1), np.array(1)], ids=repr)
def test_a_tag_is_not_taken_for_a_facet(tag):
    msh = unit_mesh()
    for bc in (dh.PressureBC(1, tag), dh.FluxBC(1, tag), dh.RateBC(1, tag), dh.SeepageBC(1, tag)):
        with pytest.raises(TypeError, match=r"tags\.find"):
            dh.HybridProblem(msh, FLOW, bcs=[bc])
    solution = dh.HybridProblem(msh, FLOW, bcs=ends(msh)).solve()
    for method in (solution.outflow, solution.mean_pressure):
        with pytest.raises(TypeError, match=r"tags\.find"):
            method(tag)


def test_a_threshold_law_is_told_how_to_smooth_its_jump():
    msh = unit_mesh("triangle", 24)
    problem = dh.HybridProblem(msh, lambda u, p: u + u / speed(u), bcs=ends(msh, 0.5))
    with pytest.raises(dh.ConvergenceError, match=r"jumps at rest.*eps\*\*2"):
        problem.solve()
    drop = fem.Constant(msh, 0.0)
    smooth = lambda u, p: u + u / ufl.sqrt(ufl.dot(u, u) + 1e-6**2)  # noqa: E731
    problem = dh.HybridProblem(msh, smooth, bcs=ends(msh, drop))
    for drop.value, outflow in [(0.5, 0), (3, 2)]:
        assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(outflow, abs=1e-6)


def test_a_dry_start_is_told_of_initial_pressure():
    msh = mesh.create_rectangle(COMM, [(0, 0), (1000, 100)], (100, 10))
    ditches = [dh.PressureBC(0, side(msh, 0, x)) for x in (0, 1000)]
    problem = dh.HybridProblem(msh, lambda u, p: u / (10 * p), f=1e-3, bcs=ditches)
    with pytest.raises(dh.ConvergenceError, match=r"from p = 0 .* initial_pressure"):
        problem.solve()
    assert problem.solve(initial_pressure=3).outflow(ditches[0]) == pytest.approx(50, rel=1e-3)


def test_positions_have_the_digits_to_find_the_cell():
    corner = np.array([512340, 6123450])
    msh = mesh.create_rectangle(COMM, [corner, corner + 10], (10, 10), mesh.CellType.quadrilateral)
    k = cellwise(msh, lambda x: np.where(np.hypot(*(x[:2].T - corner - 4.5).T) < 0.2, np.nan, 1))
    with pytest.raises(ValueError, match=r"\(512344\.5, 6123454\.5\)"):
        dh.HybridProblem(msh, dh.laws.darcy(k)).solve()
    inlet = where(msh, lambda x: (x[0] < corner[0] + 0.1) & (x[1] < corner[1] + 1.1))
    with pytest.raises(ValueError, match=r"\(512340, 6123450\.5\)"):
        dh.HybridProblem(msh, FLOW, bcs=[dh.PressureBC(0, inlet), dh.FluxBC(0, inlet)])
