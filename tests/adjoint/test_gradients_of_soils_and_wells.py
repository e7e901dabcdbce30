"""The mobility and the wells have equations of their own, and so transposes of their own."""

import numpy as np
import pytest
import ufl
from common import COMM, rebuilt, side, speed, warp
from dolfinx import mesh
from gradient_checks import RTOL, bumps, check_problem, constants, field

import dolfinx_hybrid as dh


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_soil_under_gravity(cell):
    """Its cells are coarse, so that the mobility is partly taken upwind."""
    msh = rebuilt(cell, 2, warp, shuffle=1)
    dim = msh.geometry.dim
    conductivity, alpha = (
        field(msh, ("DG", 0), bumps),
        field(msh, ("DG", 0), lambda x: 2 * bumps(x)),
    )
    n, layering, down, rain = constants(msh, 2.2, 3, np.roll([-1, 0.2, 0.1][:dim], 1), -0.02)
    soil = dh.laws.van_genuchten(0.1, 0.4, alpha, n)

    def G(u, p):
        return (
            ufl.as_vector([u[0], layering * u[1], *[u[dim - 1]] * (dim - 2)]) / conductivity - down
        )

    bcs = [dh.PressureBC(-0.1, side(msh, 1, 0)), dh.FluxBC(rain, side(msh, 1, 1))]
    problem = dh.HybridProblem(msh, G, mobility=soil.mobility, bcs=bcs, rtol=RTOL)

    def functional(s):
        return np.sum(s.pressure_at(np.full((2, dim), [[0.8], [0.3]])) ** 2)

    check_problem(problem, lambda _: functional, [conductivity, alpha, n, layering, down, rain])


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("elimination", ["auto", "flux"])
def test_wells_in_a_plane_of_which_two_share_a_cell(elimination):
    msh = rebuilt("triangle", 4, lambda x: 100 * warp(x))
    k, thickness = (field(msh, ("DG", 0), lambda x: bumps(x / 100)) for _ in range(2))
    beta, across, radius, skin, rate, pressure, limit = constants(msh, 0.5, 3, 0.1, 0, 1, 2.5, -1)
    wells = [
        dh.Well((31, 41), radius, rate=rate, skin=skin),
        dh.Well((32, 42), 0.2, pressure=pressure, skin=1 + skin),
        dh.Well((81, 72), radius, rate=100, pressure=limit),
    ]

    def G(u, p):
        return ufl.as_vector([u[0], across * u[1]]) / k + beta * speed(u) * u

    bcs = [*wells, dh.PressureBC(1, side(msh, 0, 0))]
    problem = dh.HybridProblem(
        msh, G, thickness=thickness, bcs=bcs, rtol=RTOL, elimination=elimination
    )

    def functional(s):
        at_wells = s.well_pressure(wells[0]) * s.outflow(wells[1]) + s.outflow(wells[2]) ** 2
        return at_wells + s.pressure_at((30, 40))[0] + s.well_pressure(wells[2])

    controls = [k, thickness, beta, across, radius, skin, rate, pressure, limit]
    check_problem(problem, lambda _: functional, controls)


def test_a_slanted_well_in_a_compressible_fluid_under_gravity():
    msh = mesh.create_box(COMM, [(0, 0, 0), (90, 90, 30)], (3, 3, 3), mesh.CellType.hexahedron)
    k = field(msh, ("DG", 0), lambda x: bumps(x / 50))
    vertical, weight, thinning = constants(msh, 5, (0, 0.002, -0.02), 0.1)
    well = dh.Well([(40, 42, 1), (68, 50, 28)], 0.1, rate=-30.0, skin=2)

    def G(u, p):
        darcy = ufl.as_vector([u[0], u[1], vertical * u[2]]) / k
        return darcy * ufl.exp(-thinning * p) - weight * (1 + p)

    bcs = [well, dh.PressureBC(1, side(msh, 0, 0))]
    problem = dh.HybridProblem(msh, G, bcs=bcs, rtol=RTOL)
    check_problem(
        problem,
        lambda _: lambda s: s.well_pressure(well) + s.pressure_at((50, 50, 20))[0],
        [k, vertical, weight, thinning],
    )
