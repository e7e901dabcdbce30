"""The hybrid solution is the conforming one."""

import numpy as np
import pytest
import ufl
from common import CELLS, norm, rebuilt, side, speed, unit_mesh, warp
from conforming import solve_conforming
from dolfinx import fem

import dolfinx_hybrid as dh


def make_law(name, msh):
    dim, x = msh.geometry.dim, ufl.SpatialCoordinate(msh)
    alpha = 1 + x[0] * x[1]
    tensor = np.array([[2.0, 0.5, 0.2], [0.5, 1.0, -0.3], [0.2, -0.3, 3.0]])[:dim, :dim]
    skew = np.array([[0.0, 0.8, 0.1], [-0.8, 0.0, 0.4], [-0.1, -0.4, 0.0]])[:dim, :dim]
    K = fem.Constant(msh, tensor + (name == "unsymmetric") * skew)
    gravity = fem.Constant(msh, -2.0 * np.eye(dim)[-1])
    return {
        "linear": lambda u, p: alpha * u,
        "forchheimer": lambda u, p: (alpha + 10 * speed(u)) * u,
        "tensor": lambda u, p: ufl.inv(K) * u + 3 * speed(u) * u - gravity,
        "unsymmetric": lambda u, p: ufl.inv(K) * u + 3 * speed(u) * u - gravity,
        "pressure": lambda u, p: (1 + p**2 + speed(u)) * u - 0.3 * p * gravity,
    }[name]


def compare(msh, G, R=None, **options):
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    pressure = 1 + x[1] ** 2, side(msh, 0, 0)
    flux = 0.3 * (1 + x[1]) * n[0], side(msh, 0, 1)
    f = ufl.sin(3 * x[0]) + x[1]
    bcs = [dh.PressureBC(*pressure), dh.FluxBC(*flux)]
    problem = dh.HybridProblem(msh, G, R, f, bcs=bcs, rtol=1e-12, **options)
    solution = problem.solve()
    degree = options.get("quadrature_degree", 2)
    u, p = solve_conforming(msh, G, R, f, pressure, flux, degree)
    assert norm(msh, solution.u - u) < 1e-10 * norm(msh, u)
    assert norm(msh, solution.p - p) < 1e-10 * norm(msh, p)
    return problem


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize("shuffle", [None, 1])
@pytest.mark.parametrize("law", ["linear", "forchheimer", "tensor"])
@pytest.mark.parametrize("cell", CELLS)
def test_each_cell_type(cell, law, shuffle):
    msh = rebuilt(cell, 3, warp, shuffle=shuffle)
    problem = compare(msh, make_law(law, msh))
    assert problem.solver.ksp.getType() == "cg"


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("cell", CELLS)
def test_the_closed_form_of_darcys_law_with_a_weight(cell):
    """Cells on the left are sheared exactly, and those on the right are not affine."""

    def move(x):
        x[1:] += 0.25 * x[:-1]
        x[1] += 0.3 * np.maximum(x[0] - 0.75, 0) * x[1]
        return x

    msh = rebuilt(cell, 8 if cell in CELLS[:2] else 4, move)
    dim = msh.geometry.dim
    tensor = np.array([[2, 1.3, 0.3], [-0.3, 1, 0.1], [0.1, -0.7, 3]])
    K = fem.Constant(msh, tensor[:dim, :dim].copy())
    weight = fem.Constant(msh, np.array([0.1, 0.2, -0.3])[:dim])
    compare(msh, lambda u, p: K * u + ufl.sin(p) * weight, lambda p: p + p**3)


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("cell", CELLS)
def test_second_order_geometry(cell):
    msh = rebuilt(cell, 3, warp, degree=2, shuffle=2)
    compare(msh, make_law("forchheimer", msh))


@pytest.mark.parametrize("preconditioner", ["auto", "gamg", "direct"])
@pytest.mark.parametrize("law", ["unsymmetric", "pressure"])
def test_unsymmetric_jacobians_switch_the_solver(law, preconditioner):
    msh = unit_mesh("triangle", 8)
    ksp = compare(msh, make_law(law, msh), preconditioner=preconditioner).solver.ksp
    if preconditioner == "direct":
        assert (ksp.pc.getType(), ksp.pc.getFactorSolverType()) == ("lu", "mumps")
    else:
        assert ksp.getType() == "gmres"


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize("elimination", ["flux", "nested", "coupled"])
@pytest.mark.parametrize("cell", CELLS)
def test_each_elimination(cell, elimination):
    msh = rebuilt(cell, 3, warp, shuffle=3)
    compare(msh, make_law("forchheimer", msh), lambda p: p + p**3, elimination=elimination)


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 5), ("tetrahedron", 3)])
def test_other_quadrature_degrees(cell, degree):
    msh = unit_mesh(cell, 3)
    compare(msh, make_law("forchheimer", msh), quadrature_degree=degree)
