"""The auxiliary space of continuous functions with values at the vertices."""

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_hybrid.condensation.assembly import Assembler
from dolfinx_hybrid.condensation.jacobian import create_assembler, link_values
from dolfinx_hybrid.condensation.numbering import NO_CONDITION, Unknowns
from dolfinx_hybrid.conditions.base import Links, Role
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.exchange import Exchange
from dolfinx_hybrid.mesh.orientation import cell_vertices
from dolfinx_hybrid.solvers.preconditioners.auxiliary import Auxiliary
from dolfinx_hybrid.solvers.preconditioners.base import Layout
from dolfinx_hybrid.solvers.preconditioners.coarsening import Method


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
        columns = np.full((facets.size, corners.shape[1]), vertices.size, dtype=np.int32)
        weights = np.full(columns.shape, 1 / corners.shape[1])
        for column, its_corners in enumerate(corners.repeat(len(basis) // len(corners), axis=0)):
            dofs = facets.cell_dofs[:, column]
            for k, corner in enumerate(its_corners):
                columns[dofs, k], weights[dofs, k] = (
                    vertices.cell_dofs[:, corner],
                    basis[column, corner],
                )
        for index, dof in facets.wells.items():
            columns[dof] = vertices.wells.get(index, vertices.size)
        rows = facets.indices(np.arange(facets.num_owned, dtype=np.int32)[:, None])
        to_global = np.append(vertices.global_indices, -1)
        targets = vertices.indices(columns[: facets.num_owned])._replace(to_global=to_global)
        prolongation = Assembler(grid.comm, layout.sparse, rows, targets)
        prolongation.assemble(weights[: facets.num_owned])
        return prolongation, self._coarse

    def _fill(self, cells: np.ndarray, links: Links) -> None:
        coarse = Links(links.columns @ self._basis, links.rows @ self._basis, links.corners)
        self._coarse.assemble(cells, self._galerkin, link_values(coarse))


def vertex_basis(tables: Tables) -> np.ndarray:
    """[multiplier, vertex of the cell], the Lagrange functions of degree 1 at the multipliers."""
    linear = basix.create_element(basix.ElementFamily.P, tables.cell, 1)
    return linear.tabulate(0, tables.multiplier_points)[0, :, :, 0]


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
    return Unknowns(grid, exchange, by_cell, tags, facets.claims)
