"""The prolongations: a coarse nonconforming function's means over fine facets and cells.

A facet between two coarse cells takes the mean of both sides. With multipliers alone the function
is in Crouzeix-Raviart (Braess and Verfuerth); with cell pressures it has bubbles too (Brenner).
"""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np

from dolfinx_hybrid.condensation.numbering import Numbering
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.reconstruction.element import mean_element
from dolfinx_hybrid.solvers.preconditioners.geometric_refinement import Refinement

# The kinds of facet. Those of well number i are of kind _WELL + i.
_FREE, _PRESCRIBED, _WELL = 0, 1, 2


@dataclass
class _Level:
    """The unknowns on one mesh.

    Attributes:
        kinds: [owned cell, facet].
        indices: [owned cell, unknown], global; -1 where prescribed.
        wells: The global index of each well. Every level has them all.
    """

    grid: Grid
    kinds: np.ndarray
    indices: np.ndarray
    wells: np.ndarray
    num_owned: int


def create_prolongations(
    refinements: Sequence[Refinement], grid: Grid, numbering: Numbering
) -> list[PETSc.Mat]:
    """One matrix for each refinement whose coarse mesh has unknowns, coarsest first. Collective."""
    fine, matrices = _finest_level(grid, numbering), []
    with_cells = fine.indices.shape[1] > fine.kinds.shape[1]
    for refinement in reversed(refinements):
        kinds = _coarsen_kinds(refinement, fine.kinds)
        coarse = _number(refinement.coarse, kinds, len(fine.wells), with_cells)
        if reduced(grid.comm, coarse.num_owned) == 0:
            break
        matrices.append(_prolongation(refinement, coarse, fine, with_cells))
        fine = coarse
    return matrices[::-1]


def _finest_level(grid: Grid, numbering: Numbering) -> _Level:
    facets = grid.cell_facets[: grid.num_cells]
    indices = numbering.global_indices[numbering.cell_dofs[: grid.num_cells]]
    kinds = np.where(indices[:, : facets.shape[1]] < 0, _PRESCRIBED, _FREE)
    wells = numbering.global_wells
    for number, index in enumerate(wells):
        kinds[indices[:, : facets.shape[1]] == index] = _WELL + number
    return _Level(grid, kinds, indices, wells, numbering.num_owned)


def _coarsen_kinds(refinement: Refinement, kinds: np.ndarray) -> np.ndarray:
    """For each coarse facet, the kind that all its children share, or else free."""
    grid, width = refinement.coarse, kinds.shape[1]
    facets = refinement.parent_facets()
    parents, outer = np.repeat(refinement.parents[:, None], width, axis=1), facets >= 0

    def extreme(facets: np.ndarray, values: np.ndarray, sign: int) -> np.ndarray:
        result = np.full(grid.num_facets, -np.inf)
        np.maximum.at(result, facets, sign * values.astype(np.float64))
        return sign * grid.facet_exchange.agree(result, MPI.MAX)

    least, greatest = (extreme(facets[outer], kinds[outer], sign) for sign in (-1, 1))
    shared = np.where(least == greatest, least, _FREE)

    # A coarse unknown needs a cell with no condition inside, or it might prolong to nothing.
    inside = np.full(grid.num_cells, _FREE)
    np.maximum.at(inside, parents[~outer], kinds[~outer])
    engulfed = extreme(grid.cell_facets[: grid.num_cells].ravel(), inside.repeat(width), -1)
    return np.where(shared == _FREE, engulfed, shared).astype(int)


def _number(grid: Grid, kinds: np.ndarray, num_wells: int, with_cells: bool) -> _Level:
    """Each rank's free facets, then its cells; the last rank has the wells."""
    comm = grid.mesh.comm
    free = np.flatnonzero(kinds[: grid.num_owned_facets] == _FREE)
    count = len(free) + with_cells * grid.num_cells
    offset, wells = comm.exscan(count) or 0, comm.allreduce(count) + np.arange(num_wells)
    by_facet = np.full(grid.num_facets, -1.0)
    by_facet[free] = offset + np.arange(len(free))
    grid.facet_exchange.update_ghosts(by_facet)
    by_facet[kinds >= _WELL] = wells[kinds[kinds >= _WELL] - _WELL]
    facets = grid.cell_facets[: grid.num_cells]
    indices = by_facet[facets].astype(np.int64)
    if with_cells:
        indices = np.column_stack([indices, offset + len(free) + np.arange(grid.num_cells)])
    count += num_wells * (comm.rank == comm.size - 1)
    return _Level(grid, kinds[facets], indices, wells, count)


def _local_transfers(cell: basix.CellType, shapes: np.ndarray, with_cells: bool) -> np.ndarray:
    """[shape, unknown of the child, unknown of the parent]."""
    element = mean_element(cell).basix_element
    points = np.column_stack([1 - element.points.sum(axis=1), element.points])
    in_parent = (points @ shapes)[..., 1:].reshape(-1, points.shape[1] - 1)
    basis = element.tabulate(0, np.ascontiguousarray(in_parent))[0, :, :, 0]
    local = element.interpolation_matrix @ basis.reshape(len(shapes), len(points), element.dim)
    if not with_cells:  # a linear function's cell mean is the mean of its facet means
        local = local[:, :-1, :-1] + local[:, :-1, -1:] / (element.dim - 1)
    return np.where(np.abs(local) < 1e-12, 0.0, local)


def _prolongation(
    refinement: Refinement, coarse: _Level, fine: _Level, with_cells: bool
) -> PETSc.Mat:
    grid, width = fine.grid, fine.kinds.shape[1]
    facets = grid.cell_facets[: grid.num_cells]
    cells_at = np.bincount(facets.ravel(), minlength=grid.num_facets).astype(np.float64)
    share = (fine.kinds == _FREE) / grid.facet_exchange.agree(cells_at)[facets]
    values = _local_transfers(grid.mesh.basix_cell(), refinement.shapes, with_cells)
    values = values[refinement.shape_of]
    values[:, :width] *= share[..., None]
    cells, row, column = np.nonzero(values)

    wells = slice(None if grid.comm.rank == 0 else 0)  # each keeps its one pressure
    rows = np.concatenate([fine.indices[cells, row], fine.wells[wells]])
    columns = coarse.indices[refinement.parents[cells], column]
    columns = np.concatenate([columns, coarse.wells[wells]])
    values = np.concatenate([values[cells, row, column], np.ones(len(fine.wells))[wells]])
    matrix = PETSc.Mat().create(grid.comm)
    matrix.setSizes(((fine.num_owned, None), (coarse.num_owned, None)))
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix.setValuesCOO(values, PETSc.InsertMode.INSERT)
    return matrix
