"""The hybrid method and the nonconforming one are equivalent, in both directions."""

import decimal
import functools

import basix.ufl
import numpy as np
import pytest
import ufl
from common import CELLS, ends, largest, norm, rebuilt, side, speed, unit_mesh, warp
from dolfinx import fem, la, mesh
from hypothesis import strategies as st
from properties import for_all

import dolfinx_hybrid as dh
from dolfinx_hybrid.nonconforming import NonconformingProblem, project


def R(p):
    return p + p**3


class Case:
    """Forchheimer flow with storage, a source, and pressures and fluxes that vary."""

    def __init__(self, cell):
        self.mesh = msh = rebuilt(cell, 6 if cell == "triangle" else 2, warp, shuffle=1)
        x = ufl.SpatialCoordinate(msh)
        self.G = dh.laws.forchheimer(1 + x[0] * x[1], 10.0)
        self.G_inverse = dh.laws.forchheimer_inverse(1 + x[0] * x[1], 10.0)
        self.f = ufl.sin(3 * x[0]) + x[1]
        self.pressure = dh.PressureBC(1 + ufl.exp(x[1]), side(msh, 0, 0))
        self.flux = dh.FluxBC(0.3 * (1 + x[1]) * ufl.FacetNormal(msh)[0], side(msh, 0, 1))
        self.arguments = msh, self.G, R, self.f
        self.hybrid = dh.HybridProblem(*self.arguments, bcs=[self.pressure, self.flux], rtol=1e-13)
        self.solution = self.hybrid.solve()


case_of = functools.cache(Case)


def assembled(form):
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


def difference(a, b):
    """Of Functions with one element on one mesh, relative to the second."""
    return largest(a.x.array - b.x.array) / largest(b.x.array)


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_the_flux_is_the_projection_of_the_gradient(cell):
    case = case_of(cell)
    z = case.G_inverse(ufl.grad(case.solution.reconstruct_pressure()))
    u = project(case.mesh, case.G, z, data_degree=case.mesh.topology.dim + 1)
    u.x.array[:] *= -1
    assert difference(u, case.solution.u) < 1e-12


def test_the_hybrid_psi_solves_the_nonconforming_equation():
    """The equation is written out here in UFL, over Basix's own Crouzeix-Raviart and bubble."""
    case = case_of("triangle")
    msh, bcs = case.mesh, [case.pressure, dh.PressureBC(0.5, case.flux.facets)]
    psi = dh.HybridProblem(*case.arguments, bcs=bcs, rtol=1e-13).solve().reconstruct_pressure()
    parts = [basix.ufl.element("CR", "triangle", 1), basix.ufl.element("Bubble", "triangle", 3)]
    V = fem.functionspace(msh, basix.ufl.enriched_element(parts))
    xi, Q = ufl.TestFunction(V), fem.functionspace(msh, ("DG", 0))
    q, exact = ufl.TestFunction(Q) / ufl.CellVolume(msh), ufl.dx(degree=3)
    mean_psi, mean_f = fem.Function(Q), fem.Function(Q)
    mean_psi.x.array[:] = assembled(psi * q * exact)
    mean_f.x.array[:] = assembled(case.f * q * ufl.dx(degree=2))
    flow = project(msh, case.G, case.G_inverse(ufl.grad(psi)), data_degree=3)
    flow_term = assembled(ufl.dot(flow, ufl.grad(xi)) * exact)
    residual = flow_term + assembled((R(mean_psi) - mean_f) * xi * exact)
    fixed = fem.locate_dofs_topological(V, 1, np.concatenate([bc.facets for bc in bcs]))
    assert largest(residual[fixed]) > 0.01
    assert largest(np.delete(residual, fixed)) < 1e-12 * largest(flow_term)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_the_nonconforming_solution_is_the_hybrid_one(cell, monkeypatch):
    case = case_of(cell)
    monkeypatch.delattr(dh.HybridProblem, "solve")
    problem = NonconformingProblem(*case.arguments, bcs=[case.pressure, case.flux], rtol=1e-13)
    twin, hybrid = problem.solve(), case.solution
    assert difference(twin.u, hybrid.u) < 1e-11
    assert difference(twin.p, hybrid.p) < 1e-11
    assert twin.newton_iterations <= 12

    dim, mu = case.mesh.topology.dim, hybrid.multiplier
    facets = case.mesh.topology.connectivity(dim, dim - 1).array
    cells = case.hybrid.spaces.entity_map.sub_topology_to_topology(facets, inverse=True)
    means = twin.psi.x.array[twin.psi.function_space.dofmap.list[:, :-1].ravel()]
    assert largest(means - mu.x.array[mu.function_space.dofmap.list[cells, 0]]) < 1e-11


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("exponent", [1.5, 3.0])
def test_power_laws(exponent):
    msh = unit_mesh("triangle", 6)
    arguments, bcs = (msh, dh.laws.power_law(exponent), None, 2.0), ends(msh)
    twin = NonconformingProblem(*arguments, bcs=bcs, rtol=1e-11).solve()
    hybrid = dh.HybridProblem(*arguments, bcs=bcs, rtol=1e-11).solve()
    assert difference(twin.u, hybrid.u) < 1e-9
    assert difference(twin.psi, hybrid.reconstruct_pressure()) < 1e-9


@functools.cache
def slab(n):
    msh = unit_mesh("triangle", n)
    alpha, beta, left = (fem.Constant(msh, 1.0) for _ in range(3))
    G = dh.laws.forchheimer(alpha, beta)
    return NonconformingProblem(msh, G, bcs=ends(msh, left), rtol=1e-11), alpha, beta, left


@for_all(6, n=st.sampled_from([1, 3]), **dict.fromkeys("abc", st.integers(-8, 8)))
def test_uniform_flow_in_any_units(n, a, b, c):
    problem, alpha, beta, left = slab(n)
    alpha.value, beta.value = 10.0**a, 10.0**b
    velocity = 10.0**c
    left.value = (10.0**a + 10.0**b * velocity) * velocity
    u = problem.solve().u
    exact = fem.Function(u.function_space)
    exact.interpolate(lambda x: np.array([velocity + 0 * x[0], 0 * x[0]]))
    assert difference(u, exact) < 1e-9


def test_rest_and_a_start_at_the_solution():
    problem, alpha, beta, left = slab(3)
    alpha.value, beta.value, left.value = 1, 1, 0
    assert largest(problem.solve().u.x.array) == 0
    left.value = 2
    first = problem.solve()
    assert problem.solve(first.psi).newton_iterations == 0 < first.newton_iterations


def test_rest_under_gravity():
    msh = unit_mesh("triangle", 3)
    G = dh.laws.forchheimer(1.0, 1.0, body_force=(-3.0, 0.0))
    solution = NonconformingProblem(msh, G, bcs=[dh.PressureBC(0.0, side(msh, 0, 1))]).solve()
    exact = fem.Function(solution.psi.function_space)
    exact.interpolate(lambda x: 3 * (1 - x[0]))
    assert difference(solution.psi, exact) < 1e-12


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("cell", CELLS)
def test_the_projector_meets_its_definition(cell):
    msh = rebuilt(cell, 2, warp, shuffle=2)
    x, G = ufl.SpatialCoordinate(msh), dh.laws.forchheimer(1.0, 50.0)
    z = ufl.as_vector([ufl.sin(5 * x[int(i == 0)]) - x[i] for i in range(msh.geometry.dim)])
    u = project(msh, G, z)
    w = ufl.TestFunction(u.function_space)
    assert largest(assembled(ufl.dot(G(u, None) - G(z, None), w) * ufl.dx(degree=2))) < 1e-12
    assert largest(u.x.array) > 0.1


def test_the_projector_keeps_its_range_and_rest():
    msh = rebuilt("triangle", 3, lambda x: [*x, x[0] * x[1]], shuffle=3)
    x, G = ufl.SpatialCoordinate(msh), dh.laws.power_law(1.5)
    u = project(msh, G, ufl.max_value(x[0] - 0.5, 0) * ufl.as_vector([x[1], -1, x[0]]))
    assert difference(project(msh, G, u), u) < 1e-12
    resting = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.4)
    assert largest(u.x.array[u.function_space.dofmap.list[resting]]) == 0


@functools.cache
def inverse_law():
    msh = unit_mesh("triangle", 2)
    alpha, beta, v = fem.Constant(msh, 1.0), fem.Constant(msh, 1.0), fem.Constant(msh, (0.0, 0.0))
    u = dh.laws.forchheimer_inverse(alpha, beta)(v)
    return msh, alpha, beta, v, fem.Expression(u, np.array([[0.3, 0.3]]), comm=msh.comm)


@pytest.mark.serial
@for_all(100, **dict.fromkeys("abc", st.floats(-12, 12)))
def test_the_forchheimer_inverse_keeps_its_digits(a, b, c):
    """Against the textbook root, which cancels, in a hundred digits."""
    msh, alpha, beta, v, expression = inverse_law()
    alpha.value, beta.value, v.value = 10**a, 10**b, (0.6 * 10**c, -0.8 * 10**c)
    with decimal.localcontext(prec=100):
        a, b, c = (decimal.Decimal(10**power) for power in (a, b, c))
        size = float(((a * a + 4 * b * c).sqrt() - a) / (2 * b))
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    u = expression.eval(msh, cells).reshape(-1, 2)
    assert largest(u / size - (0.6, -0.8)) < 1e-14


@pytest.mark.serial
def test_the_forchheimer_inverse_at_rest_and_without_inertia():
    msh, alpha, beta, v, _ = inverse_law()
    alpha.value, beta.value, v.value = 4, 0, (2, 0)
    u = dh.laws.forchheimer_inverse(alpha, beta)(v)
    assert norm(msh, u) == pytest.approx(0.5, rel=1e-14)
    beta.value, v.value = 1, (0, 0)
    assert norm(msh, u) == 0


def test_what_is_not_supported_is_refused():
    msh, G = unit_mesh("triangle", 2), dh.laws.darcy(1.0)
    with pytest.raises(ValueError, match="triangles or tetrahedra"):
        NonconformingProblem(unit_mesh("quadrilateral", 2), G)
    with pytest.raises(ValueError, match="no RateBC"):
        NonconformingProblem(msh, G, bcs=[dh.RateBC(1.0, side(msh, 0, 0))])
    with pytest.raises(ValueError, match="needs a PressureBC"):
        NonconformingProblem(msh, G)
    with pytest.raises(ValueError, match="does not depend on p"):
        NonconformingProblem(msh, lambda u, p: (1 + p * p) * u, bcs=ends(msh))
    with pytest.raises(ValueError, match=r"z must have shape \(2,\)"):
        project(msh, G, 1.0)


def test_failures_reach_every_rank():
    msh = unit_mesh("triangle", 3)
    alpha = fem.Function(fem.functionspace(msh, ("DG", 0)))
    alpha.interpolate(lambda x: np.where(x[0] + x[1] < 0.4, -1.0, 1.0))
    G = lambda u, p: (alpha + speed(u) / 100) * u  # noqa: E731
    problem = NonconformingProblem(msh, G, bcs=ends(msh))
    with pytest.raises(dh.ConvergenceError, match="strictly monotone"):
        problem.solve()
    alpha.x.array[:] = 1
    assert problem.solve().newton_iterations > 1
    with pytest.raises(dh.ConvergenceError, match="DIVERGED_MAX_IT"):
        NonconformingProblem(msh, G, bcs=ends(msh), petsc_options={"snes_max_it": 1}).solve()
