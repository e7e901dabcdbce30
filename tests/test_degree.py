"""Degree 2 and 3, against conforming DOLFINx and closed forms."""

import numpy as np
import pytest
import ufl
from common import (
    CELLS,
    boundary,
    channel,
    ends,
    from_arrays,
    integral,
    largest,
    norm,
    rebuilt,
    side,
    speed,
    unit_mesh,
    warp,
)
from conforming import solve_conforming
from dolfinx import fem, mesh
from hypothesis import strategies as st
from properties import for_all

import dolfinx_hybrid as dh


def forchheimer(u, p):
    return (1 + 2 * speed(u)) * u


def darcy(u, p):
    return u


def cubic(p):
    return p + p**3


def on_a_dome(x):
    return [*warp(x), 0.3 * np.sin(2 * x[0]) * np.cos(x[1])]


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize(
    ("cell", "degree", "move"),
    [
        ("tetrahedron", 3, warp),
        ("hexahedron", 2, warp),
        ("triangle", 2, on_a_dome),
    ],
)
def test_the_answer_is_the_conforming_one(cell, degree, move):
    """On curved cells. A surface is not shuffled: DOLFINx's RT needs its cells to face one way."""
    msh = rebuilt(cell, 2, move, 2, shuffle=1) if move is warp else oriented_surface(3, move)
    x = ufl.SpatialCoordinate(msh)
    pressure, flux, f = (1 + x[1] ** 2, side(msh, 0, 0)), (0.3 + x[1], side(msh, 0, 1)), x[0] * x[1]
    bcs = [dh.PressureBC(*pressure), dh.FluxBC(*flux)]
    problem = dh.HybridProblem(msh, forchheimer, cubic, f, degree=degree, bcs=bcs, rtol=1e-12)
    solution = problem.solve()
    u, p = solve_conforming(msh, forchheimer, cubic, f, pressure, flux, 2 * degree, degree)
    for found, expected in ((solution.conforming_flux(), u), (solution.p, p)):
        copy = fem.Function(found.function_space)
        copy.interpolate(expected)
        copy.x.scatter_forward()
        assert largest(found.x.array - copy.x.array) < 1e-10
    assert solution.mass_defect() < 1e-14


def oriented_surface(n, move):
    i, j = (a.ravel() for a in np.mgrid[:n, :n])
    corners = np.array([[[0, 0], [2, 0], [2, 2]], [[0, 0], [2, 2], [0, 2]]])
    middles = (corners[:, [1, 0, 0]] + corners[:, [2, 2, 1]]) // 2
    nodes = np.hstack([corners, middles]) + 2 * np.column_stack([i, j])[:, None, None]
    x = np.mgrid[: 2 * n + 1, : 2 * n + 1].reshape(2, -1) / (2 * n)
    cells = (nodes @ [2 * n + 1, 1]).reshape(-1, 6)
    return from_arrays("triangle", cells, np.transpose(move(x)).copy(), 2)


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("cell", CELLS)
def test_polynomials_are_exact_however_the_cells_are_turned(cell, degree):
    """p has the flux's degree, so all but `solution.p` are exact, or are exact projections."""

    def exact(x):
        return (0.3 + x[0] - 0.6 * x[1] + 0.4 * x[2]) ** degree

    def check(seed):
        msh = rebuilt(cell, 2, shuffle=seed)
        dim = msh.topology.dim
        p = fem.Function(fem.functionspace(msh, ("DG", degree)))
        f = fem.Function(fem.functionspace(msh, ("DG", degree - 2)))
        p.interpolate(exact)
        size = degree * (degree - 1) * (1.36, 1.52)[dim - 2]
        f.interpolate(lambda x: -size * (0.3 + x[0] - 0.6 * x[1] + 0.4 * x[2]) ** (degree - 2))
        inside = mesh.locate_entities(msh, dim - 1, lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.6))
        bcs = [dh.PressureBC(p, boundary(msh)), dh.PressureBC(p, inside)]
        solution = dh.HybridProblem(msh, darcy, f=f, degree=degree, bcs=bcs, rtol=1e-13).solve()
        assert largest(solution.reconstruct_pressure().x.array - p.x.array) < 1e-11
        points = np.random.default_rng(seed).random((5, 3)) * (np.arange(3) < dim)
        assert solution.pressure_at(points[:, :dim]) == pytest.approx(exact(points.T), abs=1e-11)
        # The mean of s^k over the side x = 1, where s is linear, and the flow through it.
        y, w = np.polynomial.legendre.leggauss(3)
        s = 1.3 - 0.3 * (y[:, None] + 1) + 0.2 * (y + 1) * (dim == 3)
        assert solution.mean_pressure(side(msh, 0, 1)) == pytest.approx(w @ s**degree @ w / 4)
        outflow = -degree * w @ s ** (degree - 1) @ w / 4
        assert solution.outflow(side(msh, 0, 1)) == pytest.approx(outflow)

    for_all(2, seed=st.integers(0, 1000))(check)()


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("cell", CELLS)
def test_the_multiplier_is_the_trace_of_a_linear_pressure(cell, degree):
    msh = rebuilt(cell, 2, shuffle=5)
    p = fem.Function(fem.functionspace(msh, ("DG", degree)))
    p.interpolate(lambda x: 1e3 + [1, 2, 4] @ x)
    bcs = [dh.PressureBC(p, boundary(msh))]
    problem = dh.HybridProblem(msh, darcy, degree=degree, bcs=bcs, rtol=1e-12)
    multiplier, space = problem.solve().multiplier, problem.spaces.multiplier
    assert space.ufl_element().degree == problem.spaces.pressure.ufl_element().degree == degree - 1
    assert largest(multiplier.x.array - 1e3 - space.tabulate_dof_coordinates() @ [1, 2, 4]) < 1e-10


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize(
    ("degree", "errors"), [(2, [1.0470e-2, 2.6598e-3]), (3, [5.1752e-4, 6.4975e-5])]
)
def test_smooth_forchheimer_flow(degree, errors):
    """The errors are those of conforming DOLFINx."""
    found = []
    for n in (8, 16):
        msh = unit_mesh("triangle", n)
        x, y = ufl.pi * ufl.SpatialCoordinate(msh)
        p = ufl.sin(x) * ufl.cos(y)
        u = ufl.as_vector([2 + ufl.cos(x) * ufl.sin(y), -ufl.sin(x) * ufl.cos(y)])
        force = (1 + 10 * speed(u)) * u + ufl.grad(p)
        solution = dh.HybridProblem(
            msh,
            lambda u, p, force=force: (1 + 10 * speed(u)) * u - force,
            degree=degree,
            bcs=[dh.PressureBC(p, boundary(msh))],
            quadrature_degree=2 * degree + 1,
        ).solve()
        misses = solution.u - u, solution.p - p, solution.reconstruct_pressure() - p
        found.append([norm(msh, miss, 10) for miss in misses])
    assert np.array(found)[:, 0] == pytest.approx(errors, rel=1e-4)
    assert (np.log2(np.divide(*found)) > np.array([degree, degree, degree + 1]) - 0.1).all()


def test_a_well_in_a_floating_piece():
    """The flow from a uniform source to the side x = 1 is u = (2 x, 0), with p = 1/3 - x^2."""
    msh = rebuilt("triangle", 3, shuffle=2)
    well = dh.RateBC(2.0, side(msh, 0, 1))
    solution = dh.HybridProblem(msh, darcy, f=2.0, degree=3, bcs=[well], rtol=1e-12).solve()
    assert solution.well_pressure(well) == pytest.approx(-2 / 3, abs=1e-11)
    assert solution.outflow(well.facets) == pytest.approx(2, abs=1e-11)
    x = solution.p.function_space.tabulate_dof_coordinates()[:, 0]
    assert largest(solution.p.x.array - 1 / 3 + x**2) < 1e-11
    with pytest.raises(dh.IllPosedError, match="must balance"):
        dh.HybridProblem(msh, darcy, f=2.1, degree=3, bcs=[well]).solve()


def test_a_closed_piece_finds_its_level_from_a_start():
    msh = rebuilt("triangle", 3, shuffle=2)
    x = ufl.SpatialCoordinate(msh)
    problem = dh.HybridProblem(msh, forchheimer, cubic, 10 + 20 * x[0], degree=3, rtol=1e-11)
    cold = problem.solve().p.copy()
    assert integral(msh, cubic(cold), 6) == pytest.approx(20, rel=1e-10)
    assert largest(problem.solve(5 * x[1]).p.x.array - cold.x.array) < 1e-9


def test_a_flow_starts_from_a_polynomial_exactly():
    msh = rebuilt("triangle", 3, shuffle=2)
    start = 1 + ufl.SpatialCoordinate(msh)[0] ** 2
    flow = dh.Transient(msh, forchheimer, cubic, initial_pressure=start, degree=3)
    assert flow.pressure_at([[0.3, 0.4]]) == pytest.approx([1.09], abs=1e-13)
    assert flow.mass() == pytest.approx(4 / 3 + 2 + 3 / 5 + 1 / 7, rel=1e-13)


def test_gas_law_through_zero():
    """p = s^3 |s| / 16, with s = x - 1/2, solves -p'' + 3 sign(p) sqrt|p| = 0."""
    errors = []
    for n in (7, 14):
        msh = unit_mesh("quadrilateral", n)
        s, bcs = ufl.SpatialCoordinate(msh)[0] - 0.5, ends(msh, -(0.5**8), 0.5**8)
        solution = dh.HybridProblem(msh, darcy, dh.laws.gas_storage(3), degree=2, bcs=bcs).solve()
        errors.append(norm(msh, solution.p - s**3 * abs(s) / 16) / norm(msh, s**4 / 16))
    assert errors[1] < 0.3 * errors[0] < 0.05


def test_ranks_without_cells_and_a_surface_whose_cells_face_opposite_ways():
    """Two triangles on the plane z = y, with p = 1 - x."""
    msh = from_arrays(
        "triangle", [[0, 1, 2], [1, 2, 3]], [[0, 0, 0], [1, 0, 0], [0, 1, 1], [1, 1, 1]]
    )
    bcs = ends(msh)
    solution = dh.HybridProblem(msh, darcy, degree=3, bcs=bcs, rtol=1e-12).solve(0.5)
    assert solution.outflow(bcs[1].facets) == pytest.approx(2**0.5, rel=1e-11)
    assert solution.pressure_at([[0.2, 0.1, 0.1]]) == pytest.approx([0.8], rel=1e-11)
    assert solution.mean_pressure(side(msh, 1, 0)) == pytest.approx(0.5, rel=1e-11)
    for function in (solution.multiplier, solution.reconstruct_pressure()):
        x = function.function_space.tabulate_dof_coordinates()[:, 0]
        assert largest(function.x.array - 1 + x) < 1e-11
    with pytest.raises(ValueError, match="opposite ways"):
        solution.conforming_flux()


def test_very_thin_cells():
    """A unit drop drives u = 1/2 against (1 + 2 u) u."""
    msh = unit_mesh("triangle", 12)
    bcs = ends(msh)
    msh.geometry.x[:, 1] *= 1e-4
    solution = dh.HybridProblem(msh, forchheimer, degree=3, bcs=bcs).solve()
    assert solution.outflow(bcs[1]) == pytest.approx(0.5e-4, rel=1e-6)


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_iterations_are_those_of_degree_one(cell):
    for n in (16, 32):
        lowest, highest = (channel(unit_mesh(cell, n), degree=k).solve() for k in (1, 3))
        assert highest.newton_iterations <= lowest.newton_iterations + 1
        assert highest.linear_iterations <= 2 * lowest.linear_iterations


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 4}, "from 1 to 3"),
        ({"degree": 0}, "from 1 to 3"),
        ({"degree": 2.0}, "from 1 to 3"),
        ({"degree": 3, "quadrature_degree": 5}, "at least 6"),
        ({"degree": 2, "elimination": "flux"}, '"flux" needs degree=1'),
        ({"degree": 2, "elimination": "nested"}, '"nested" needs degree=1'),
        ({"degree": 2, "mobility": ufl.exp}, "mobility needs degree=1"),
        ({"degree": 2, "preconditioner": "cell"}, '"cell" needs degree=1'),
        ({"degree": 2, "preconditioner": "hierarchy"}, "Hierarchy needs degree=1"),
    ],
)
def test_refusals(options, message):
    msh = unit_mesh("quadrilateral", 2)
    if options.get("preconditioner") == "hierarchy":
        options = options | {"preconditioner": dh.multigrid.Hierarchy(unit_mesh(), 1)}
        msh = options["preconditioner"].mesh
    with pytest.raises(ValueError, match=message):
        dh.HybridProblem(msh, darcy, dh.laws.gas_storage(3), bcs=ends(msh), **options).solve()


def test_other_refusals():
    msh = unit_mesh()
    for bc in (dh.SeepageBC(0, side(msh, 0, 0)), dh.Well((0.4, 0.3), 1e-3, pressure=0)):
        with pytest.raises(ValueError, match=rf"{type(bc).__name__}\) needs degree=1"):
            dh.HybridProblem(msh, darcy, degree=2, bcs=[bc])
    with pytest.raises(ValueError, match="NonconformingProblem needs degree=1"):
        dh.nonconforming.NonconformingProblem(msh, darcy, degree=2)
