"""Known fields under the names that the flows have for them."""

from types import SimpleNamespace

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem


def create_function(mesh, element, values):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(values)
    return function


def create_flux(mesh):
    """The position, which is in RT0. On a surface DOLFINx can project it, but not interpolate."""
    element = basix.ufl.element("RT", mesh.basix_cell(), 1, discontinuous=True)
    if mesh.geometry.dim == mesh.topology.dim:
        return create_function(mesh, element, lambda x: x[: mesh.geometry.dim])
    space = fem.functionspace(mesh, element)
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    return LinearProblem(
        ufl.inner(u, v) * ufl.dx,
        ufl.inner(x, v) * ufl.dx,
        petsc_options_prefix="projection_",
        petsc_options={"ksp_rtol": 1e-14},
    ).solve()


def create_solution(mesh):
    """Known fields under a Solution's names: p = 1 + x + 2 y, and u = the position."""
    linear = create_function(mesh, ("DG", 1), lambda x: 1 + x[0] + 2 * x[1])
    return SimpleNamespace(
        u=create_flux(mesh),
        p=create_function(mesh, ("DG", 0), lambda x: 1 + x[0] + 2 * x[1]),
        reconstruct_pressure=lambda: linear,
    )


def create_gas(mesh):
    solution = create_solution(mesh)
    return SimpleNamespace(pressure=solution.p, mass_flux=solution.u, time=0.0)


def create_transient(mesh):
    solution = create_solution(mesh)
    return SimpleNamespace(pressure=solution.p, flux=solution.u, time=0.0)


def create_of_degree(mesh, degree, pressure, flux):
    element = basix.ufl.element("RT", mesh.basix_cell(), degree, discontinuous=True)
    return SimpleNamespace(
        u=create_function(mesh, element, flux),
        p=create_function(mesh, ("DG", degree - 1), pressure),
    )
