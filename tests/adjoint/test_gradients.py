"""Steady gradients, against closed forms and against differences."""

import basix.ufl
import numpy as np
import pytest
import ufl
from common import COMM, ends, from_arrays, rebuilt, side, speed, unit_mesh, warp, where
from dolfinx import fem, mesh
from gradient_checks import RTOL, bumps, check_problem, constants, field

import dolfinx_hybrid as dh
from dolfinx_hybrid.kernels.kernel import MAX_LANES, Kernel

GAUGES = [(0.31, 0.42), (0.5, 0.5), (0.83, 0.17)]


def gauges(solution, dim=2):
    points = np.pad(GAUGES, ((0, 0), (0, dim - 2)), "edge")
    return np.sum((solution.pressure_at(points) - [0.2, 1.1, -0.4]) ** 2)


def test_the_forchheimer_column_has_its_closed_forms():
    """(a + b q) q = drop, and p = drop (1 - x)."""
    msh = unit_mesh(n=3)
    a, b, drop = constants(msh, 2, 30, 5)
    problem = dh.HybridProblem(msh, dh.laws.forchheimer(a, b), bcs=ends(msh, drop))
    solution, outlet = problem.solve(), side(msh, 0, 1)
    root = np.sqrt(2**2 + 4 * 30 * 5)
    q = (root - 2) / 60
    expected = [-q / root, -(q**2) / root, 1 / root]
    for outflow in (lambda s: s.outflow(outlet), solution.u[0] * ufl.dx):
        assert problem.gradient(outflow, [a, b, drop]) == pytest.approx(expected, rel=1e-7)
    found = problem.gradient(lambda s: s.pressure_at([0.25, 0.6])[0], [a, b, drop])
    assert found == pytest.approx([0, 0, 0.75], abs=1e-8)
    assert type(found[0]) is float


def test_more_cells_than_one_batch_holds(monkeypatch):
    """The kernel writes whole SIMD vectors, also in the last batch."""
    derivatives = Kernel.local_derivatives

    def checked(self, cells, *rest):
        assert len(cells.nodes) % MAX_LANES == 0
        return derivatives(self, cells, *rest)

    monkeypatch.setattr(Kernel, "local_derivatives", checked)
    msh = unit_mesh(n=24)
    a, b = constants(msh, 2, 3)
    inlet, outlet = ends(msh, 5.0)
    problem = dh.HybridProblem(msh, dh.laws.forchheimer(a, b), bcs=[inlet, outlet], degree=2)
    problem.solve()
    (by_a,) = problem.gradient(lambda solution: solution.outflow(outlet), [a])
    assert by_a == pytest.approx(-1 / 8)  # 2 u + 3 u^2 = 5 gives u = 1


def test_the_derivative_by_each_cell_of_a_column_is_its_share_of_the_length():
    """In SI units: the well's pressure is the integral of (a + b q) q."""
    msh = mesh.create_rectangle(COMM, [(0, 0), (100, 2)], (8, 1), mesh.CellType.quadrilateral)
    a = field(msh, ("DG", 0), lambda x: 1e9 * 10 ** (x[0] / 25))
    b, rate = constants(msh, 3e14, -4e-5)
    well = dh.RateBC(rate, side(msh, 0, 0))
    problem = dh.HybridProblem(
        msh, dh.laws.forchheimer(a, b), bcs=[well, dh.PressureBC(1e7, side(msh, 0, 100))]
    )
    problem.solve()
    by_a, by_b, by_rate = problem.gradient(lambda s: s.well_pressure(well), [a, b, rate])
    q, total = 2e-5, (12.5e9 * 10 ** (np.arange(0.25, 4, 0.5))).sum()
    assert by_a.function_space is a.function_space
    assert by_a.x.array == pytest.approx(12.5 * q, rel=1e-7)
    assert (by_b, by_rate) == pytest.approx((100 * q**2, -(total + 200 * 3e14 * q) / 2), rel=1e-7)


def everything(msh, **options):
    """Each kind of datum and of condition, with an unsymmetric law."""
    dim = msh.geometry.dim
    k, stored, source, head, inflow = (field(msh, ("DG", 0), bumps) for _ in range(5))
    beta, force, leak, rate, lift = constants(msh, 2, np.linspace(0.3, -0.5, dim), 0.7, -0.4, 0.1)
    top = where(msh, lambda x: np.isclose(x[1], 1))
    bcs = [
        dh.PressureBC(head, side(msh, 0, 0)),
        dh.FluxBC(-0.3 * inflow, side(msh, 0, 1)),
        dh.RobinBC(lambda p: leak * (p + p**3 / 10), side(msh, 1, 0)),
        dh.RateBC(rate, top, offset=lambda p: lift * head * (1 + p / 4)),
    ]
    problem = dh.HybridProblem(
        msh,
        lambda u, p: (1 / k + beta * speed(u)) * u - force * p,
        lambda p: stored * (p + p**3),
        source,
        bcs=bcs,
        **{"rtol": RTOL} | options,
    )

    def functional(s):
        readings = s.outflow(bcs[0]) * s.well_pressure(bcs[3]) + s.outflow(bcs[2]) ** 2
        return gauges(s, dim) + readings + np.exp(s.mean_pressure(top))

    return problem, functional, [k, stored, source, head, inflow, beta, force, leak, rate, lift]


@pytest.mark.long(but_every=4)
@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("triangle", {"preconditioner": "vertex"}),
        ("triangle", {"degree": 2}),
        ("triangle", {"elimination": "flux"}),
        ("quadrilateral", {"degree": 3}),
        ("hexahedron", {"elimination": "nested", "preconditioner": "cell"}),
    ],
    ids=str,
)
def test_each_kind_of_control(cell, options):
    problem, functional, controls = everything(rebuilt(cell, 2, warp, shuffle=1), **options)
    check_problem(problem, lambda _: functional, controls)


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("degree", [1, 2])
def test_a_form_in_all_unknowns_and_in_the_controls(degree):
    msh = rebuilt("triangle", 3, warp, shuffle=2)
    problem, _, (k, *_, force, leak, _, _) = everything(msh, degree=degree)

    def form(s):
        inside = (ufl.exp(s.p) * k + ufl.dot(s.u, force) ** 2) * ufl.dx
        return inside + leak * s.multiplier**2 * ufl.ds(msh)

    check_problem(problem, lambda s: [form(s), gauges], [k, force, leak])


@pytest.mark.long
def test_controls_in_other_spaces():
    msh = rebuilt("triangle", 3, warp, shuffle=3)
    smooth = field(msh, ("P", 3), bumps)
    drift = field(msh, ("N1curl", 2), lambda x: (bumps(x), x[0]))
    tensor = field(msh, ("DG", 0, (2, 2)), lambda x: np.outer([2, 0.4, -0.3, 1], bumps(x)))
    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((2,), None)]
    mixed = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    at_points = fem.Function(
        fem.functionspace(msh, basix.ufl.quadrature_element("triangle", degree=2))
    )
    mixed.x.array[:], at_points.x.array[:] = 0.5, 2
    normal = ufl.FacetNormal(msh)
    problem = dh.HybridProblem(
        msh,
        lambda u, p: ufl.exp(smooth) * tensor * u + drift + ufl.grad(smooth) * mixed[0],
        f=at_points * mixed.sub(1),
        bcs=[
            dh.PressureBC(smooth**2, side(msh, 0, 0)),
            dh.FluxBC(ufl.dot(drift, normal), side(msh, 1, 1)),
        ],
        rtol=RTOL,
    )
    check_problem(problem, lambda _: gauges, [smooth, drift, tensor, mixed, at_points])


def test_the_slope_of_each_function_in_a_law():
    msh = unit_mesh(n=2)
    table = dh.laws.table([0, 0.3, 1, 2], [0, 1, 1.5, 4])
    functions = [ufl.sqrt, ufl.exp, ufl.ln, ufl.cos, ufl.sin, ufl.tan, ufl.cosh, ufl.sinh, ufl.tanh]
    functions += [ufl.acos, ufl.asin, ufl.atan, ufl.erf, table, lambda c: abs(-c) ** c / (1 + c)]
    functions += [lambda c: ufl.atan2(c, c * c), lambda c: ufl.conditional(c > 0, c, ufl.sqrt(-c))]
    functions += [lambda c: ufl.min_value(c, 2 * c) + ufl.max_value(c * c, 3 * c)]
    functions += [
        lambda c, f=f: f(1, c) for f in (ufl.bessel_J, ufl.bessel_Y, ufl.bessel_I, ufl.bessel_K)
    ]
    controls = constants(msh, *[0.6] * len(functions))
    resistance = sum(function(c) for function, c in zip(functions, controls, strict=True))
    problem = dh.HybridProblem(msh, lambda u, p: resistance * u, f=1, bcs=ends(msh), rtol=RTOL)
    check_problem(problem, lambda _: gauges, controls)


def test_a_law_that_has_no_slope_where_the_fluid_rests():
    """The second square is cut off from the flow."""
    x = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (3, 0), (2, 1), (3, 1)]
    msh = from_arrays("triangle", [(0, 1, 2), (1, 2, 3), (4, 5, 6), (5, 6, 7)], x)
    weight, power = constants(msh, 2, 1.7)
    bcs = [*ends(msh, 3.0), dh.PressureBC(0, side(msh, 0, 3))]
    problem = dh.HybridProblem(
        msh, lambda u, p: u + ufl.sqrt(weight * ufl.dot(u, u)) ** power * u, bcs=bcs, rtol=RTOL
    )
    check_problem(problem, lambda _: lambda s: s.outflow(bcs[1]), [weight, power])


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize(("depends_on_p", "degree"), [(False, 1), (True, 2)])
def test_floating_pieces_beside_a_fixed_one(depends_on_p, degree):
    x = np.array([(i, j) for i in (0, 0.4, 1) for j in (0, 0.6, 1)])
    cells = np.array(
        [(a, a + 1, a + 3) for a in (0, 1, 3, 4)] + [(a, a + 2, a + 3) for a in (1, 2, 4, 5)]
    )
    msh = from_arrays(
        "triangle",
        np.vstack([cells + 9 * i for i in range(3)]),
        np.vstack([np.add(x, (2 * i, 0)) for i in range(3)]),
    )
    k, thickness = field(msh, ("DG", 0), bumps), field(msh, ("DG", 0), lambda x: 2 + x[1])
    rate, bend = constants(msh, 0.8, 0.1)
    bcs = [dh.RateBC(sign * rate, side(msh, 0, at)) for at, sign in enumerate([-1, 1, 1, -1, -1])]
    problem = dh.HybridProblem(
        msh,
        lambda u, p: (1 + bend * (ufl.sin(p) if depends_on_p else speed(u))) * u / k,
        thickness=thickness,
        degree=degree,
        bcs=[*bcs, dh.PressureBC(0, side(msh, 0, 5))],
        rtol=RTOL,
    )

    def functional(s):
        return gauges(s) + s.well_pressure(bcs[2]) * s.well_pressure(bcs[4])

    check_problem(problem, lambda _: functional, [k, thickness, rate, bend])


def test_a_thickness_that_varies_within_cells():
    msh = rebuilt("triangle", 3, warp)
    thickness, (leak,) = field(msh, ("P", 1), lambda x: bumps(x) + x[1]), constants(msh, 2)
    top = side(msh, 1, 1)
    bcs = [dh.FluxBC(-1, side(msh, 0, 0)), dh.RobinBC(lambda p: leak * p, top)]
    problem = dh.HybridProblem(
        msh,
        dh.laws.forchheimer(1.0, 2.0),
        lambda p: p,
        1.0,
        thickness=thickness,
        bcs=bcs,
        rtol=RTOL,
    )
    check_problem(problem, lambda _: lambda s: gauges(s) + s.mean_pressure(top), [thickness, leak])


def test_limits_that_are_active_and_limits_that_are_not():
    msh = unit_mesh(n=4)
    k, level = field(msh, ("DG", 0), bumps), field(msh, ("DG", 0), lambda x: 2.5 * x[0] + 0.1)
    rain, rate, limit, small, far, lift = constants(msh, -0.2, 50, -0.2, 0.1, -40, 0.05)
    held = dh.RateBC(rate, side(msh, 0, 1), limit=limit, offset=lambda p: lift * k * (1 + p))
    free = dh.RateBC(small, side(msh, 1, 0), limit=far)
    face = dh.SeepageBC(level, side(msh, 1, 1), flux=rain)
    bcs = [dh.PressureBC(2, side(msh, 0, 0)), held, free, face]
    problem = dh.HybridProblem(msh, dh.laws.forchheimer(1 / k, 1.0), bcs=bcs, rtol=RTOL)

    def functional(s):
        return (
            gauges(s)
            + s.outflow(held) * s.well_pressure(free)
            + s.well_pressure(held)
            + s.outflow(face)
        )

    check_problem(problem, lambda _: functional, [k, level, rain, limit, small, lift])
    assert problem.solve().well_pressure(held) == -0.2
    assert problem.gradient(functional, [rate, far]) == [0, 0]


def test_a_pressure_on_interior_facets_of_a_surface():
    msh = rebuilt("triangle", 4, lambda x: (x[0], x[1], 0.3 * x[0] * x[1]), shuffle=4)
    k, head = field(msh, ("DG", 0), bumps), field(msh, ("DG", 0), lambda x: 1 + x[0] + x[1])
    inner = dh.PressureBC(head, mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5)))
    left = dh.PressureBC(0, side(msh, 0, 0))
    problem = dh.HybridProblem(msh, dh.laws.forchheimer(k, 1.0), f=k, bcs=[inner, left], rtol=RTOL)
    check_problem(problem, lambda _: lambda s: s.outflow(inner) + s.outflow(left) ** 2, [k, head])
