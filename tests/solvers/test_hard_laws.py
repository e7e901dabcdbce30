"""Laws, units and media that break simpler solvers, with default options."""

import numpy as np
import pytest
import scipy.integrate
import ufl
from common import (
    CELLS,
    COMM,
    boundary,
    cellwise,
    channel,
    channel_law,
    ends,
    integral,
    largest,
    norm,
    rebuilt,
    side,
    speed,
    unit_mesh,
    warp,
    where,
)
from conforming import solve_conforming
from dolfinx import fem, mesh

import dolfinx_hybrid as dh


def scaled_channel(cell, law, length=1.0, resistance=1.0, pressure=1.0, level=0.0):
    """The Newton steps and the outflow, in the units of the unscaled problem."""
    msh = unit_mesh(cell, 24 if cell in CELLS[:2] else 5)
    G = (
        channel_law(msh)
        if law == "forchheimer"
        else dh.laws.power_law(law, cellwise(msh, lambda x: 2 + np.sin(9 * x[0] * x[1])))
    )
    bcs = ends(msh, level + pressure, level)
    msh.geometry.x[:] *= length
    unit = pressure / length / resistance
    solution = dh.HybridProblem(
        msh, lambda u, p: resistance * unit * G(u / unit, p), bcs=bcs
    ).solve()
    area = length ** (msh.topology.dim - 1)
    return solution.newton_iterations, solution.outflow(bcs[1].facets) / unit / area


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("law", ["forchheimer", 2, 1.5, 4])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_units_do_not_matter(cell, law):
    steps, outflow = scaled_channel(cell, law)
    for units in [
        *({"length": scale} for scale in (1e-6, 1e6)),
        *({name: scale} for name in ("resistance", "pressure") for scale in (1e-15, 1e15)),
        {"length": 1e6, "resistance": 1e15, "pressure": 1e-15},
        {"length": 1e-6, "resistance": 1e-15, "pressure": 1e15},
        {"level": 1e9},
    ]:
        found = scaled_channel(cell, law, **units)
        assert found[1] == pytest.approx(outflow, rel=1e-7), units
        assert abs(found[0] - steps) <= 1, units


def test_zero_data_and_unchanged_data_take_no_step():
    msh = unit_mesh("triangle", 16)
    drop = fem.Constant(msh, 0.0)
    for G in (channel_law(msh), dh.laws.power_law(1.2), dh.laws.power_law(6)):
        problem = dh.HybridProblem(msh, G, bcs=ends(msh, drop))
        for drop.value, is_new in [(0, False), (1, True), (1, False), (0, False)]:
            solution = problem.solve()
            assert (solution.newton_iterations > 0) == is_new
            assert (largest(solution.u.x.array) > 0) == (drop.value > 0)


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize("enclosed", [False, True])
@pytest.mark.parametrize("cell", CELLS)
def test_hydrostatic_equilibrium(cell, enclosed):
    msh = unit_mesh(cell, 40 if cell in CELLS[:2] else 6)
    dim = msh.topology.dim
    weight = ufl.as_vector([0] * (dim - 1) + [-9810.0])
    flow = channel_law(msh)
    bcs = [] if enclosed else [dh.PressureBC(1e5, side(msh, dim - 1, 1))]
    problem = dh.HybridProblem(msh, lambda u, p: 1e6 * flow(u, p) - weight, bcs=bcs)
    solution = problem.solve()
    assert solution.newton_iterations <= 2
    assert norm(msh, solution.u) < 1e-11 * 9810 / 1e6
    top = 1e5 if bcs else -9810 / 2
    exact = cellwise(msh, lambda x: top + 9810 * (1 - x[dim - 1]))
    assert largest(solution.p.x.array - exact.x.array) < 1e-8
    assert problem.solve().newton_iterations == 0


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("exponent", [1.5, 3, 6, None])
def test_dead_end_pockets_beside_a_fast_channel(exponent):
    full = unit_mesh("quadrilateral", 16)
    kept = mesh.locate_entities(full, 2, lambda x: x[1] < 0.26)
    teeth = [
        mesh.locate_entities(full, 2, lambda x, a=a: abs(x[0] - a) < 0.04)
        for a in (7 / 32, 23 / 32)
    ]
    msh = mesh.create_submesh(full, 2, np.unique(np.concatenate([kept, *teeth])))[0]
    G = dh.laws.power_law(exponent) if exponent else dh.laws.forchheimer(1, 1e8)
    solution = dh.HybridProblem(msh, G, bcs=ends(msh)).solve()
    straight = 0.25 * (1 if exponent else 1e-4)
    assert 0.999 * straight < solution.outflow(side(msh, 0, 1)) < 1.02 * straight
    in_pockets = ufl.conditional(ufl.gt(ufl.SpatialCoordinate(msh)[1], 0.35), 1, 0)
    assert norm(msh, in_pockets * solution.u) < 1e-7 * straight
    assert solution.newton_iterations <= 25


def test_forchheimer_term_in_part_of_the_domain():
    msh = unit_mesh("triangle", 8)
    G = dh.laws.forchheimer(1, cellwise(msh, lambda x: 2e6 * (x[0] > 0.5)))
    solution = dh.HybridProblem(msh, G, bcs=ends(msh, 1e6 + 1)).solve()
    assert solution.outflow(side(msh, 0, 1)) == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("s", [1.2, 1.5, 2, 3, 4.5, 6])
def test_power_laws_in_series(s):
    msh = rebuilt("triangle", 8, shuffle=0)
    c = cellwise(msh, lambda x: 1 + 9.0 * (x[0] > 0.5))
    G = lambda u, p: c * ufl.dot(u, u) ** (s / 2 - 1) * u  # noqa: E731
    solution = dh.HybridProblem(msh, G, bcs=ends(msh, 5.5 * 0.1 ** (s - 1))).solve()
    assert solution.outflow(side(msh, 0, 1)) == pytest.approx(0.1, rel=1e-7)


@pytest.mark.long(but_every=4)
@pytest.mark.parametrize("s", [1.2, 1.5, 2.5, 4, 6])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_power_laws_with_a_stagnation_point(cell, s):
    """u = x - centre, and p = -r^s / s."""
    errors = []
    for n in (8, 16) if cell in CELLS[:2] else (4, 8):
        msh = unit_mesh(cell, n)
        dim = msh.topology.dim
        u = ufl.SpatialCoordinate(msh) - ufl.as_vector([0.5] * dim)
        p = -(speed(u) ** s) / s
        G = dh.laws.power_law(fem.Constant(msh, float(s)))
        solution = dh.HybridProblem(msh, G, f=dim, bcs=[dh.PressureBC(p, boundary(msh))]).solve()
        assert solution.newton_iterations <= 25
        assert norm(msh, solution.u - u) < 0.01 * norm(msh, u)
        errors.append(norm(msh, solution.p - p))
    assert errors[1] < 0.6 * errors[0]


KINKED = {
    "conditional": lambda u, p: ufl.conditional(ufl.gt(speed(u), 1), 100 - 99 / speed(u), 1) * u,
    "max_value": lambda u, p: ufl.max_value(1, 10 * speed(u) - 9) * u,
    "min_value": lambda u, p: ufl.min_value(10, 1 + 9 / speed(u)) * u,
    "root": lambda u, p: (1 + ufl.max_value(0, speed(u) - 1) ** 0.9) * u,
    "by component": lambda u, p: u + ufl.as_vector([abs(c) ** 0.5 * c for c in u]),
}


@pytest.mark.long(but_every=4)
@pytest.mark.parametrize("name", KINKED)
def test_laws_with_a_kink(name):
    """A body force makes u = x the solution, which RT0 holds, with speeds on both sides of 1."""
    msh, law = rebuilt("triangle", 12, warp), KINKED[name]
    x = ufl.SpatialCoordinate(msh)
    force = law(x, 0) - ufl.as_vector([30, 0])
    bcs = [dh.PressureBC(-30 * x[0], boundary(msh))]
    solution = dh.HybridProblem(msh, lambda u, p: law(u, p) - force, f=2, bcs=bcs).solve()
    assert norm(msh, solution.u - x) < 1e-7


STORAGES = {
    "cube": (lambda p: p**3, lambda p: p**3),
    "exp": (ufl.exp, np.exp),
    "flat below": (lambda p: 9 * ufl.max_value(p - 1, 0), lambda p: 9 * np.maximum(p - 1, 0)),
    "flat, then a root": (lambda p: ufl.max_value(p, 0) ** 0.6, lambda p: np.maximum(p, 0) ** 0.6),
}


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("name", STORAGES)
def test_storage_laws_against_the_ode(name):
    R, numeric = STORAGES[name]
    msh = mesh.create_rectangle(COMM, [(0, 0), (1, 1)], (400, 1), mesh.CellType.quadrilateral)
    solution = dh.HybridProblem(msh, dh.laws.forchheimer(1, 1), R, bcs=ends(msh, 4, -1)).solve()
    x = np.linspace(0, 1, 200)
    ode = scipy.integrate.solve_bvp(
        lambda x, y: [-numeric(y[1]), -(1 + abs(y[0])) * y[0]],
        lambda a, b: [a[1] - 4, b[1] + 1],
        x,
        [1 + 0 * x, 4 - 5 * x],
        tol=1e-6,
    )
    assert solution.outflow(side(msh, 0, 1)) == pytest.approx(ode.y[0, -1], rel=2e-3)


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize("f", [8.0, 1e12])
@pytest.mark.parametrize("name", STORAGES)
def test_a_sealed_vessel_finds_its_level(name, f):
    R, numeric = STORAGES[name]
    msh = unit_mesh()
    solution = dh.HybridProblem(msh, dh.laws.forchheimer(1, 1), R, f).solve()
    assert largest(numeric(solution.p.x.array) / f - 1) < 1e-12


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize(
    ("alpha", "bottom", "top"), [(1, 0, -2), (5, 0, -3), (2, -6, 0), (8, -1, 0)]
)
def test_richards_with_gardners_law(alpha, bottom, top):
    """exp(alpha p) is linear in exp(-alpha z)."""
    msh = mesh.create_rectangle(COMM, [(0, 0), (1, 1)], (2, 800), mesh.CellType.quadrilateral)
    bcs = [dh.PressureBC(bottom, side(msh, 1, 0)), dh.PressureBC(top, side(msh, 1, 1))]
    G = lambda u, p: u / ufl.exp(alpha * p) + ufl.as_vector([0, 1])  # noqa: E731
    solution = dh.HybridProblem(msh, G, bcs=bcs).solve()
    rise = (np.exp(alpha * (bottom - 1)) - np.exp(alpha * top)) / (1 - np.exp(-alpha))
    assert solution.outflow(side(msh, 1, 1)) == pytest.approx(rise, rel=0.02)


def test_a_floating_level_that_the_law_feels():
    """(1 + p / 2) u + p' = 0 with u = 1 and mean zero."""
    msh = mesh.create_rectangle(COMM, [(0, 0), (1, 1)], (200, 1), mesh.CellType.quadrilateral)
    bcs = [dh.FluxBC(-1, side(msh, 0, 0)), dh.FluxBC(1, side(msh, 0, 1))]
    solution = dh.HybridProblem(msh, lambda u, p: (1 + p / 2) * u, bcs=bcs).solve()
    assert abs(integral(msh, solution.p)) < 1e-14
    inlet = 1 / (1 - np.exp(-0.5)) - 2
    assert solution.mean_pressure(side(msh, 0, 0)) == pytest.approx(inlet, rel=1e-5)


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize("beta", [0, 1e3])
@pytest.mark.parametrize("cell", CELLS)
def test_contrast_1e10(cell, beta):
    """In series the closed form holds, and across a checkerboard a direct solve."""
    msh = unit_mesh(cell, 32 if cell in CELLS[:2] else 8)
    outlet = side(msh, 0, 1)
    stripes = cellwise(msh, lambda x: 1e-10 ** (x[0] * 4 // 1 % 2))
    G = dh.laws.forchheimer(stripes, beta * stripes)
    solution = dh.HybridProblem(msh, G, bcs=ends(msh, (1 + beta) * (1 + 1e-10) / 2)).solve()
    assert solution.outflow(outlet) == pytest.approx(1, rel=1e-8)
    assert norm(msh, solution.u - ufl.unit_vector(0, msh.topology.dim)) < 1e-6

    board = cellwise(msh, lambda x: 1e10 ** ((x * 4 // 1).sum(axis=0) % 2))
    G = dh.laws.forchheimer(board, beta * board)
    found, direct = (
        dh.HybridProblem(msh, G, bcs=ends(msh), preconditioner=name).solve()
        for name in ("auto", "direct")
    )
    assert found.outflow(outlet) == pytest.approx(-direct.outflow(side(msh, 0, 0)), rel=1e-7)
    assert largest(found.p.x.array - direct.p.x.array) < 1e-6


def test_pressure_is_right_in_cells_that_barely_conduct():
    msh = unit_mesh("triangle", 32)
    k = cellwise(msh, lambda x: 1e-14 ** (x[1] > 0.25))
    solution = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=ends(msh)).solve()
    assert largest(solution.p.x.array - cellwise(msh, lambda x: 1 - x[0]).x.array) < 1e-7


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("cell", CELLS)
def test_rotated_anisotropy_1e6(cell):
    msh = unit_mesh(cell, 24 if cell in CELLS[:2] else 6)
    dim = msh.topology.dim
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    K = rotation @ np.diag([1] + [1e-6] * (dim - 1)) @ rotation.T
    bcs = [dh.PressureBC(-ufl.SpatialCoordinate(msh)[0], boundary(msh))]
    solution = dh.HybridProblem(msh, dh.laws.darcy(fem.Constant(msh, K)), bcs=bcs).solve()
    assert norm(msh, solution.u - ufl.as_vector(K[0])) < 1e-6 * np.linalg.norm(K[0])


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("cell", CELLS)
def test_cells_of_aspect_1e4(cell, axis):
    msh = unit_mesh(cell, 24 if cell in CELLS[:2] else 6)
    bcs = ends(msh, 2e-4 if axis == 0 else 2)
    msh.geometry.x[:, axis] *= 1e-4
    solution = dh.HybridProblem(msh, dh.laws.forchheimer(1, 1), bcs=bcs).solve()
    assert solution.outflow(bcs[1].facets) == pytest.approx(1e-4 if axis else 1, rel=1e-6)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_strongly_distorted_cells(cell):
    rng = np.random.default_rng(0)
    msh = rebuilt(cell, 5, lambda x: x + rng.uniform(-0.05, 0.05, x.shape) * (x > 0) * (x < 1))
    G, x = dh.laws.forchheimer(1, 10), ufl.SpatialCoordinate(msh)
    open_ends = where(msh, lambda x: (x[0] < 1e-9) | (x[0] > 1 - 1e-9))
    solution = dh.HybridProblem(msh, G, bcs=[dh.PressureBC(x[0], open_ends)]).solve()
    u, _ = solve_conforming(msh, G, pressure=(x[0], open_ends))
    assert norm(msh, solution.u - u) < 1e-7 * norm(msh, u)


@pytest.mark.long
def test_a_warm_start_far_from_the_answer():
    msh = unit_mesh("triangle", 16)
    drop = fem.Constant(msh, 1.0)
    for G in (channel_law(msh), dh.laws.power_law(5), dh.laws.power_law(1.3)):
        problem = dh.HybridProblem(msh, G, bcs=ends(msh, drop))
        for drop.value in (1, 1e9, -1e-6, 1):
            cold = dh.HybridProblem(msh, G, bcs=ends(msh, drop)).solve()
            assert norm(msh, problem.solve().u - cold.u) < 1e-6 * norm(msh, cold.u)
    for law in (channel_law(msh), dh.laws.power_law(5), dh.laws.power_law(1.3)):
        drop.value = 1
        problem = dh.HybridProblem(msh, lambda u, p, law=law: law(u, p) / drop, bcs=ends(msh))
        for drop.value in (1, 1e6, 1e-6, 1):
            cold = dh.HybridProblem(msh, law, bcs=ends(msh, drop)).solve()
            assert norm(msh, problem.solve().u - cold.u) < 1e-6 * norm(msh, cold.u)
    expected = channel(msh).solve()
    found = channel(msh).solve(1e6 * ufl.sin(40 * ufl.SpatialCoordinate(msh)[0]))
    assert norm(msh, found.u - expected.u) < 1e-6 * norm(msh, expected.u)


def test_gas_entering_a_vacuum_does_not_swing_about_zero():
    msh = unit_mesh("quadrilateral", 28)
    inlet = where(msh, lambda x: (x[0] < 1e-9) & (x[1] < 0.51))
    bcs = [dh.PressureBC(0.01, inlet), dh.PressureBC(0, side(msh, 0, 1))]
    R = dh.laws.gas_storage(1)
    solution = dh.HybridProblem(msh, dh.laws.forchheimer(1, 1), R, bcs=bcs).solve()
    assert solution.newton_iterations <= 20
    assert -solution.outflow(boundary(msh)) == pytest.approx(integral(msh, R(solution.p)), rel=1e-7)


def test_no_flow_through_any_interior_facet():
    """By symmetry all of it leaves through prescribed facets, which must count as flow."""
    msh = unit_mesh("hexahedron", 2)
    bcs = [dh.PressureBC(0, boundary(msh))]
    problem = dh.HybridProblem(msh, dh.laws.forchheimer(1, 1e8), f=10, bcs=bcs)
    assert problem.solve().outflow(side(msh, 0, 0)) == pytest.approx(10 / 6, rel=1e-8)
    assert problem.solve().newton_iterations == 0
