"""The auxiliary space of continuous functions with values at the vertices."""

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_hybrid.condensation.assembly import Assembler
from dolfinx_hybrid.condensation.jacobian import create_assembler, link_values
from dolfinx_hybrid.condensation.numbering import NO_CONDITION, Unknowns
from dolfinx_hybrid.conditions.base import Links, Role
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.batches import batches
from dolfinx_hybrid.mesh.exchange import Exchange
from dolfinx_hybrid.mesh.orientation import cell_vertices
from dolfinx_hybrid.solvers.preconditioners.auxiliary import AddUp, Auxiliary
from dolfinx_hybrid.solvers.preconditioners.base import Layout
from dolfinx_hybrid.solvers.preconditioners.coarsening import Method
from dolfinx_hybrid.solvers.preconditioners.cycle import Transfer


class Vertex(Auxiliary):
    """A multiplier interpolates its facet's vertices. Best for moderate coefficients."""

    methods = (Method.AGGREGATION,) * 2

    def _create(self, layout: Layout) -> tuple[Assembler, Assembler]:
        grid, facets = layout.grid, layout.numbering
        corners = np.array(basix.topology(grid.mesh.basix_cell())[-2])
        vertices = _number_vertices(layout, corners)
        self._coarse = create_assembler(grid, vertices, layout.sparse)

        # The Galerkin product, cell by cell, is far cheaper than that of assembled matrices.
        self._basis = basis = vertex_basis(layout.tables)
        self._galerkin = np.kron(basis, basis)

        # Any one of a facet's cells knows its vertices. A well's facets all have the well's.
        corners = corners.repeat(len(basis) // len(corners), axis=0)
        columns, weights = _rows_by_facet(facets, vertices, corners, basis)
        for index, dof in facets.wells.items():
            columns[dof] = vertices.wells.get(index, vertices.size)
            weights[dof] = 1 / corners.shape[1]
        rows = facets.indices(np.arange(facets.num_owned, dtype=np.int32)[:, None])
        to_global = np.append(vertices.global_indices, -1)
        targets = vertices.indices(columns[: facets.num_owned])._replace(to_global=to_global)
        prolongation = Assembler(grid.comm, layout.sparse, rows, targets)
        self._prolongation = prolongation.assemble(weights[: facets.num_owned])
        return prolongation, self._coarse

    def _fill(self, cells: np.ndarray, links: Links, add_up: AddUp) -> Transfer:
        coarse = Links(links.columns @ self._basis, links.rows @ self._basis, links.corners)
        matrix = add_up(self._coarse, cells, self._galerkin, link_values(coarse))
        return Transfer(self._prolongation, matrix)


def vertex_basis(tables: Tables) -> np.ndarray:
    """[multiplier, vertex of the cell], the Lagrange functions of degree 1 at the multipliers."""
    linear = basix.create_element(basix.ElementFamily.P, tables.cell, 1)
    return linear.tabulate(0, tables.multiplier_points)[0, :, :, 0]


def _rows_by_facet(
    facets: Unknowns, vertices: Unknowns, corners: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[slot, corner of its facet]: the vertices' slots, and their weights.

    A slot that no cell here touches gets `vertices.size`, which is none.
    """
    columns = np.full((facets.size, corners.shape[1]), vertices.size, dtype=np.int32)
    sides, row = np.zeros(facets.size, np.uint8), f"V{columns.itemsize * corners.shape[1]}"
    for part in batches(len(facets.cell_dofs), corners.size):
        dofs = facets.cell_dofs[part].astype(np.intp)
        found = vertices.cell_dofs[part].take(corners.ravel(), axis=1)
        columns.view(row)[:, 0][dofs] = found.view(row)  # NumPy copies one item faster than a row
        sides[dofs] = np.arange(len(basis), dtype=np.uint8)
    return columns, np.take_along_axis(basis, corners, axis=1).take(sides, axis=0)


def _number_vertices(layout: Layout, corners: np.ndarray) -> Unknowns:
    """The vertices of prescribed facets are prescribed, and those of a well share one unknown."""
    grid, facets, topology = layout.grid, layout.numbering, layout.grid.mesh.topology
    index_map = topology.index_map(0)
    exchange = Exchange(grid.comm, index_map.size_local, index_map.ghosts)
    by_cell = cell_vertices(grid.mesh).take(grid.cells, axis=0)
    tags = np.full(index_map.size_local + index_map.num_ghosts, NO_CONDITION, dtype=np.int32)
    for role in (Role.SHARED, Role.PRESCRIBED):
        cells, sides = grid.sides(np.flatnonzero(facets.has_role(role)))
        marks = np.full(len(tags), float(NO_CONDITION))
        named = facets.tags[grid.cell_facets[cells, sides]]
        marks[by_cell[cells[:, None], corners[sides]]] = named[:, None]
        exchange.agree(marks, MPI.MAX)
        tags[marks != NO_CONDITION] = marks[marks != NO_CONDITION]
    return Unknowns(grid, layout.sparse, exchange, by_cell, tags, facets.claims)
