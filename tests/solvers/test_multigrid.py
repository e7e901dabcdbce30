"""Geometric multigrid: its transfers, its iteration counts, and every kind of condition."""

import functools

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from common import COMM, boundary, cellwise, ends, largest, rebuilt, side, unit_mesh, warp, where
from dolfinx import fem, mesh
from hypothesis import strategies as st
from properties import for_all

import dolfinx_hybrid as dh
from dolfinx_hybrid.multigrid import Hierarchy

ELIMINATIONS = ["coupled", "flux"]
SIMPLICES = ["triangle", "tetrahedron"]
# A linear law at a fixed tolerance, so that counts tell of the preconditioner alone.
LINEAR = {"G": dh.laws.darcy(1.0), "f": 1.0, "petsc_options": {"ksp_rtol": 1e-11}}


@functools.cache
def square(refinements):
    return Hierarchy(unit_mesh("triangle", 4), refinements)


@functools.cache
def shuffled(cell):
    return Hierarchy(rebuilt(cell, 4 if cell == "triangle" else 2, warp, shuffle=1), 2)


def smooth_law(msh):
    alpha = cellwise(msh, lambda x: 10 ** (np.sin(2 * np.pi * x[0]) * np.cos(2 * np.pi * x[1]) / 2))
    return dh.laws.forchheimer(alpha, 100 * ufl.sqrt(alpha))


def per_step(solution):
    return solution.linear_iterations / solution.newton_iterations


def compare(hierarchy, G=None, most=10, **options):
    """Multigrid gives what a direct solver gives, in few iterations."""
    msh = hierarchy.mesh
    G = G or smooth_law(msh)
    ours = dh.HybridProblem(msh, G, preconditioner=hierarchy, rtol=1e-11, **options)
    options.pop("petsc_options", None)
    direct = dh.HybridProblem(msh, G, preconditioner="direct", rtol=1e-11, **options)
    got, wanted = ours.solve(), direct.solve()
    for a, b in ((got.u, wanted.u), (got.p, wanted.p)):
        assert largest(a.x.array - b.x.array) < 1e-8 * largest(b.x.array)
    assert ours.solver.ksp.pc.getType() == "mg"
    assert per_step(got) <= most
    return ours


@pytest.mark.parametrize("options", [{}, {"ksp_rtol": 1e-8}], ids=["inexact", "fixed"])
@pytest.mark.parametrize("elimination", ELIMINATIONS)
def test_iterations_hardly_grow_with_the_level(elimination, options):
    counts = []
    for hierarchy in map(square, (1, 2, 3, 4)):
        msh = hierarchy.mesh
        problem = dh.HybridProblem(
            msh,
            smooth_law(msh),
            bcs=ends(msh),
            elimination=elimination,
            preconditioner=hierarchy,
            petsc_options=options,
        )
        counts.append(per_step(problem.solve()))
        assert problem.solver.ksp.pc.getMGLevels() == len(counts) + 1
    if COMM.rank == 0:
        print(f"\n{elimination} {options}:", *(f"{count:.1f}" for count in counts))
    assert np.diff(counts).max() <= 2
    assert counts[-1] <= 12


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize("elimination", [*ELIMINATIONS, "nested"])
@pytest.mark.parametrize("cell", SIMPLICES)
def test_each_cell_and_elimination(cell, elimination):
    hierarchy = shuffled(cell)
    R = dh.laws.storage(1.0) if elimination == "nested" else None
    compare(hierarchy, R=R, bcs=ends(hierarchy.mesh), elimination=elimination)


def inside(msh, marker):
    return mesh.locate_entities(msh, msh.topology.dim - 1, marker)


def box(x):
    """Holds whole cells of the coarser meshes, and cuts through others."""
    return (abs(x[0] - 0.5) < 0.32) & (abs(x[1] - 0.5) < 0.2)


CONDITIONS = {
    "patch": lambda m: [dh.PressureBC(1.0, where(m, lambda x: x[0] + x[1] < 0.07))],
    "line": lambda m: [dh.PressureBC(1.0, inside(m, lambda x: np.isclose(x[0], 13 / 32)))],
    "block": lambda m: [dh.PressureBC(1.0, inside(m, box))],
    "well": lambda m: [dh.PressureBC(1.0, side(m, 0, 0)), dh.RateBC(2.0, side(m, 0, 1))],
    "inner well": lambda m: [*ends(m), dh.RateBC(2.0, inside(m, box))],
    "wells only": lambda m: [dh.RateBC(3.0, side(m, 0, 0)), dh.RateBC(-2.0, side(m, 0, 1))],
    "fluxes only": lambda m: [dh.FluxBC(1.0, side(m, 0, 1))],
}


@pytest.mark.parametrize("elimination", ELIMINATIONS)
@pytest.mark.parametrize("name", CONDITIONS)
def test_conditions_that_the_coarse_mesh_may_not_resolve(name, elimination):
    hierarchy = square(3)
    bcs = CONDITIONS[name](hierarchy.mesh)
    compare(hierarchy, most=20, bcs=bcs, elimination=elimination, **LINEAR)


@for_all(
    4,
    seed=st.integers(0, 10**6),
    share=st.floats(0.01, 0.9),
    elimination=st.sampled_from(ELIMINATIONS),
)
def test_conditions_on_random_facets(seed, share, elimination):
    hierarchy = square(2)
    facets = inside(hierarchy.mesh, lambda x: x[0] < 2)
    x = mesh.compute_midpoints(hierarchy.mesh, 1, facets)
    draw = (1e4 * np.sin(seed + 131 * x[:, 0] + 717 * x[:, 1])) % 1
    bcs = [dh.PressureBC(1.0, facets[draw < share]), dh.RateBC(0.5, facets[draw > 0.97])]
    compare(hierarchy, most=30, bcs=bcs, elimination=elimination, **LINEAR)


@pytest.mark.parametrize("elimination", ELIMINATIONS)
@pytest.mark.parametrize("cell", SIMPLICES)
def test_transfers_keep_constants(cell, elimination):
    hierarchy = shuffled(cell)
    msh = hierarchy.mesh
    bcs = [dh.RateBC(1.0, side(msh, 0, 0)), dh.RateBC(-1.0, side(msh, 0, 1))]
    problem = dh.HybridProblem(
        msh, smooth_law(msh), bcs=bcs, elimination=elimination, preconditioner=hierarchy
    )
    for level in (1, 2):
        prolongation = problem.solver.ksp.pc.getMGInterpolation(level)
        coarse, fine = prolongation.createVecs()
        coarse.set(1)
        prolongation.mult(coarse, fine)
        assert largest(fine.array - 1) < 1e-13


@pytest.mark.parametrize("elimination", ELIMINATIONS)
@pytest.mark.parametrize("cell", SIMPLICES)
def test_a_linear_pressure_lies_in_the_coarse_space(cell, elimination):
    hierarchy = shuffled(cell)
    msh = hierarchy.mesh
    flux = -ufl.dot(ufl.as_vector([1, 2, 3][: msh.geometry.dim]), ufl.FacetNormal(msh))
    problem = dh.HybridProblem(
        msh,
        dh.laws.darcy(1.0),
        bcs=[dh.FluxBC(flux, boundary(msh))],
        elimination=elimination,
        preconditioner=hierarchy,
        rtol=1e-12,
    )
    problem.solve()
    pc, linear = problem.solver.ksp.pc, problem.solver.getSolution()
    prolongation = pc.getMGInterpolation(2).matMult(pc.getMGInterpolation(1))
    fit = PETSc.KSP().create(COMM)
    fit.setOperators(prolongation.transposeMatMult(prolongation))
    fit.setTolerances(rtol=1e-13)
    coarse, fine = prolongation.createVecs()
    moments = coarse.duplicate()
    prolongation.multTranspose(linear, moments)
    fit.solve(moments, coarse)
    prolongation.mult(coarse, fine)
    assert largest(fine.array - linear.array) < 1e-9 < 1 < largest(linear.array)


@pytest.mark.parametrize("elimination", ELIMINATIONS)
@pytest.mark.parametrize("ghosts", ["none", "shared_facet"])
def test_ranks_without_cells(ghosts, elimination):
    hierarchy = Hierarchy(unit_mesh("triangle", 1, ghost_mode=mesh.GhostMode[ghosts]), 3)
    bcs = [dh.PressureBC(0.0, boundary(hierarchy.mesh))]
    compare(hierarchy, most=20, bcs=bcs, elimination=elimination, **LINEAR)


def test_a_large_coarse_mesh():
    hierarchy = Hierarchy(unit_mesh("triangle", 24), 1)
    problem = compare(hierarchy, most=20, bcs=ends(hierarchy.mesh), **LINEAR)
    assert problem.solver.ksp.pc.getMGCoarseSolve().pc.getType() != "redundant"


@pytest.mark.parametrize("permeability", [1e-25, 1e25])
def test_any_units(permeability):
    hierarchy = square(2)
    compare(hierarchy, dh.laws.darcy(permeability), most=20, bcs=ends(hierarchy.mesh))


def test_a_surface():
    hierarchy = Hierarchy(rebuilt("triangle", 4, lambda x: [*x, x[0] * x[1]], shuffle=2), 2)
    compare(hierarchy, bcs=ends(hierarchy.mesh))


def test_an_unsymmetric_jacobian():
    hierarchy = square(2)
    problem = compare(hierarchy, lambda u, p: (1 + p**2) * u, bcs=ends(hierarchy.mesh))
    assert problem.solver.ksp.getType() == "gmres"


def test_problems_share_a_hierarchy_and_survive_a_reset():
    hierarchy = square(2)
    msh = hierarchy.mesh
    drop = fem.Constant(msh, 1.0)
    problems = [
        dh.HybridProblem(
            msh, dh.laws.darcy(k), bcs=ends(msh, drop), elimination=how, preconditioner=hierarchy
        )
        for k, how in ((1.0, "flux"), (2.0, "coupled"))
    ]
    for drop.value in (1.0, 3.0):
        for k, problem in enumerate(problems, start=1):
            assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(k * drop.value)
            ksp = problem.solver.ksp
            matrices = ksp.getOperators()
            ksp.reset()
            ksp.setOperators(*matrices)


@pytest.mark.parametrize("cell", SIMPLICES)
def test_tags_follow_the_refinement(cell):
    coarse = unit_mesh(cell, 2)
    hierarchy, dim = Hierarchy(coarse, 2), coarse.topology.dim
    for d, marker in ((dim - 1, lambda x: np.isclose(x[0], 1)), (dim, lambda x: x[1] < 0.501)):
        tags = mesh.meshtags(coarse, d, mesh.locate_entities(coarse, d, marker), 7)
        found = hierarchy.transfer_tags(tags).find(7)
        wanted = mesh.locate_entities(hierarchy.mesh, d, marker)
        assert COMM.allreduce(np.setxor1d(found, wanted).size) == 0
        assert COMM.allreduce(len(found)) > 0


def test_mistakes_are_named():
    coarse = unit_mesh("triangle", 2)
    hierarchy = Hierarchy(coarse, 1)
    with pytest.raises(ValueError, match=r"hierarchy\.mesh"):
        dh.HybridProblem(coarse, dh.laws.darcy(1.0), bcs=ends(coarse), preconditioner=hierarchy)
    with pytest.raises(ValueError, match="coarse mesh"):
        hierarchy.transfer_tags(mesh.meshtags(hierarchy.mesh, 1, side(hierarchy.mesh, 0, 0), 1))
    for refinements in (0, 1.5):
        with pytest.raises(ValueError, match="refinements must be an integer"):
            Hierarchy(coarse, refinements)
    for unsupported in (unit_mesh("quadrilateral", 2), rebuilt("triangle", 2, degree=2)):
        with pytest.raises(ValueError, match="triangles or tetrahedra of degree 1"):
            Hierarchy(unsupported, 1)
