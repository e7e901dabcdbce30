"""The three eliminations, and their Jacobians."""

import numpy as np
import pytest
import ufl
from common import CELLS, cellwise, ends, largest, norm, rebuilt, side, speed, unit_mesh, warp
from dolfinx import fem

import dolfinx_hybrid as dh

ELIMINATIONS = ["flux", "nested", "coupled"]
GAS_LAWS = {
    "sign": lambda p: 3 * ufl.sign(p) * ufl.sqrt(abs(p)),
    "quotient": lambda p: 3 * p / ufl.sqrt(abs(p)),
    "power": lambda p: 3 * p * abs(p) ** -0.5,
    "ready-made": dh.laws.gas_storage(3),
    # Not of a form that has a closed inverse.
    "disguised": lambda p: 3 * ufl.sign(p) * ufl.sqrt(abs(p)) * (ufl.sin(p) ** 2 + ufl.cos(p) ** 2),
}


def nonlinear_problem(msh, elimination, G=None):
    G = G or dh.laws.forchheimer(1, 10)
    return dh.HybridProblem(
        msh, G, lambda p: p + p**3, 1.0, bcs=ends(msh), elimination=elimination, rtol=1e-12
    )


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("cell", CELLS)
def test_all_three_agree(cell):
    msh = rebuilt(cell, 4, warp, shuffle=0)
    first, *others = (nonlinear_problem(msh, name).solve() for name in ELIMINATIONS)
    for other in others:
        for name in ("u", "p", "multiplier"):
            a, b = getattr(first, name).x.array, getattr(other, name).x.array
            assert largest(a - b) < 1e-10 * largest(a)


def jacobian_error(problem):
    problem.solve()
    snes, rng = problem.solver, np.random.default_rng(problem.mesh.comm.rank)
    x, step, ahead, behind, product = (snes.getSolution().copy() for _ in range(5))
    x.array[:] += 0.05 * rng.normal(size=x.local_size)
    step.array[:] = 1e-6 * rng.normal(size=x.local_size)
    snes.computeFunction(x + step, ahead)
    snes.computeFunction(x - step, behind)
    jacobian = snes.getJacobian()[0]
    snes.computeJacobian(x, jacobian)
    jacobian.mult(step, product)
    return ((ahead - behind) / 2 - product).norm() / product.norm()


@pytest.mark.parametrize("elimination", ELIMINATIONS)
@pytest.mark.parametrize("cell", CELLS)
def test_jacobian_agrees_with_finite_differences(cell, elimination):
    assert jacobian_error(nonlinear_problem(rebuilt(cell, 3, warp), elimination)) < 1e-6


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("elimination", ELIMINATIONS)
def test_unsymmetric_jacobian_agrees_with_finite_differences(elimination):
    def G(u, p):
        return (1 + p**2 + speed(u)) * u + 0.5 * ufl.perp(u) + ufl.as_vector([0, p])

    assert jacobian_error(nonlinear_problem(unit_mesh(), elimination, G)) < 1e-6


@pytest.mark.long(but_every=9)
@pytest.mark.parametrize("elimination", ["auto", "nested", "coupled"])
@pytest.mark.parametrize("law", GAS_LAWS)
def test_gas_law_at_and_through_zero(law, elimination):
    """p = (x - 1/2)^4 / 16 in size solves -p'' + 3 sign(p) sqrt|p| = 0."""
    errors = []
    for n in (15, 30):  # with 15, the middle cells have p = 0 exactly
        msh = unit_mesh("quadrilateral", n)
        s = ufl.SpatialCoordinate(msh)[0] - 0.5
        bcs = ends(msh, -(0.5**4) / 16, 0.5**4 / 16)
        problem = dh.HybridProblem(
            msh, lambda u, p: u, GAS_LAWS[law], bcs=bcs, elimination=elimination
        )
        solution = problem.solve()
        errors.append(norm(msh, solution.p - s**3 * abs(s) / 16) / norm(msh, s**4 / 16))
        assert solution.mass_defect() < 1e-17
    assert errors[1] < 0.55 * errors[0] < 0.1


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize("beta", [0, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_thin_cells_balance_their_mass_to_round_off(cell, beta):
    """A unit drop drives u = 1 without inertia, and u = 1/2 against (1 + 2 u) u."""
    thickness, n = 1e-4, 7
    msh = unit_mesh(cell, n)
    msh.geometry.x[:, 1] *= thickness
    G = dh.laws.forchheimer(1, beta) if beta else lambda u, p: u
    solution = dh.HybridProblem(msh, G, bcs=ends(msh, 1, 0)).solve()
    facet_flux = (0.5 if beta else 1) * thickness / n ** (msh.topology.dim - 1)
    assert solution.mass_defect() < 2e-15 * facet_flux


@pytest.mark.long(but_every=11)
@pytest.mark.parametrize("elimination", ["auto", *ELIMINATIONS])
@pytest.mark.parametrize("law", GAS_LAWS)
def test_vacuum_stays_vacuum(law, elimination):
    msh = unit_mesh()
    G = dh.laws.forchheimer(1, 1)
    bcs = ends(msh, 0, 0)
    solution = dh.HybridProblem(msh, G, GAS_LAWS[law], bcs=bcs, elimination=elimination).solve()
    assert largest(solution.p.x.array) == largest(solution.u.x.array) == 0


def test_nested_is_refused_without_strict_storage():
    msh = unit_mesh()
    with pytest.raises(ValueError, match=r"nested.*strictly increasing"):
        dh.HybridProblem(msh, dh.laws.darcy(1), bcs=ends(msh), elimination="nested")
    R = dh.laws.gas_storage(cellwise(msh, lambda x: 1.0 * (x[0] < 0.5)))
    with pytest.raises(ValueError, match=r"nested.*flat in the cell at"):
        dh.HybridProblem(msh, dh.laws.darcy(1), R, bcs=ends(msh), elimination="nested").solve()


def test_auto_copes_when_the_storage_vanishes():
    msh = unit_mesh()
    c = fem.Constant(msh, 1.0)
    problem = dh.HybridProblem(msh, dh.laws.darcy(2), dh.laws.gas_storage(c), bcs=ends(msh))
    assert problem.solve().outflow(side(msh, 0, 1)) < 1.9
    c.value = 0.0
    assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(2, rel=1e-8)
