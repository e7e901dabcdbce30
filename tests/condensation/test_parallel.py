"""The same answer on any partition."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from common import CELLS, COMM, channel_law, ends, integral, norm, side, unit_mesh
from dolfinx import fem, mesh

import dolfinx_hybrid as dh


def summary(msh, **options):
    x, top = ufl.SpatialCoordinate(msh), side(msh, 1, 1)
    bcs = [*ends(msh, 1 + x[1]), dh.FluxBC(x[0], side(msh, 1, 0)), dh.RateBC(-0.2, top)]
    problem = dh.HybridProblem(msh, channel_law(msh), f=x[1], bcs=bcs, rtol=1e-12, **options)
    solution = problem.solve()
    moments = [integral(msh, x[0] * solution.p), norm(msh, solution.u)]
    return [*moments, solution.outflow(side(msh, 0, 1)), solution.mean_pressure(top)]


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("cell", CELLS)
def test_same_answer_on_one_two_and_all_ranks(cell, ghost_mode):
    n = 12 if cell in CELLS[:2] else 5
    expected = summary(unit_mesh(cell, n, MPI.COMM_SELF), preconditioner="direct")
    pairs = COMM.Split(COMM.rank // 2)
    for comm in (pairs, COMM):
        found = summary(unit_mesh(cell, n, comm, ghost_mode=ghost_mode))
        assert found == pytest.approx(expected, rel=1e-10)
    pairs.Free()


@pytest.mark.long(but_every=7)
@pytest.mark.parametrize("elimination", ["flux", "coupled"])
@pytest.mark.parametrize("preconditioner", ["auto", "gamg", "direct"])
@pytest.mark.parametrize("cell", CELLS[:2])
def test_fewer_cells_than_ranks(cell, preconditioner, elimination):
    """Two triangles, or one square."""
    msh = unit_mesh(cell, 1)
    options = {"preconditioner": preconditioner, "elimination": elimination}
    solution = dh.HybridProblem(msh, dh.laws.forchheimer(1, 1), bcs=ends(msh, 2), **options).solve()
    assert solution.outflow(side(msh, 0, 1)) == pytest.approx(1, rel=1e-8)
    assert integral(msh, solution.p) == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("cell", CELLS)
def test_all_functions_are_right_on_ghosts_too(cell, ghost_mode):
    msh = unit_mesh(cell, 3, ghost_mode=ghost_mode)
    problem = dh.HybridProblem(msh, dh.laws.darcy(1), bcs=ends(msh), rtol=1e-12)
    solution = problem.solve()
    for function in (solution.p, solution.multiplier):
        x = function.function_space.tabulate_dof_coordinates()
        assert COMM.allreduce(np.abs(function.x.array - (1 - x[:, 0])).sum()) < 1e-9
    exact = fem.Function(problem.spaces.flux)
    exact.interpolate(lambda x: np.eye(msh.geometry.dim)[:, :1] + 0 * x[0])
    assert COMM.allreduce(np.abs(solution.u.x.array - exact.x.array).sum()) < 1e-9

    on_boundary = fem.form(
        solution.multiplier * ufl.ds(msh), entity_maps=[problem.spaces.entity_map]
    )
    assert COMM.allreduce(fem.assemble_scalar(on_boundary)) == pytest.approx(msh.topology.dim)
