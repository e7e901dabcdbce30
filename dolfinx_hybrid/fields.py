"""Recovers DOLFINx Functions from the solver's arrays."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.mesh.orientation import global_vertices, node_order
from dolfinx_hybrid.mesh.points import Locator
from dolfinx_hybrid.reconstruction.flux import FluxReconstruction
from dolfinx_hybrid.reconstruction.pressure import MeanReconstruction, MomentReconstruction
from dolfinx_hybrid.solvers.result import Result
from dolfinx_hybrid.spaces import Spaces


class Fields:
    """A problem's Functions, and the result that they show. All methods are collective.

    Attributes:
        outflows: [facet of the cell, owned cell], the outward fluxes.
        pressures: [pressure, owned cell].
        orientation: For each owned cell, the sign of its Jacobian.
    """

    result: Result

    def __init__(self, discretisation: Discretisation, spaces: Spaces) -> None:
        self.discretisation = d = discretisation
        self.grid, self.numbering, self.tables, self.spaces = d.grid, d.numbering, d.tables, spaces
        with timed("SetUp"):
            self.u = fem.Function(spaces.flux, name="flux")
            self.p = fem.Function(spaces.pressure, name="pressure")
        self.locator = Locator(d.grid)
        self._multiplier: fem.Function | None = None

    def update(self, result: Result) -> None:
        """Show this result."""
        self.result, owned, state = result, slice(self.grid.num_cells), result.state
        self.outflows = self.tables.outflows(state.fluxes[:, owned])
        self.pressures, self.orientation = state.pressures[:, owned], result.data.orientation[owned]
        with timed("Recover"):
            coefficients = (state.fluxes[:, owned] * self.orientation).T @ self.tables.to_basix.T
            self.u.x.array[self.spaces.flux.dofmap.list[owned]] = coefficients
            self.p.x.array[self.spaces.pressure.dofmap.list[owned]] = self.pressures.T
            self.u.x.scatter_forward()
            self.p.x.scatter_forward()
            if self._multiplier is not None:
                self._fill(self._multiplier)

    def cell_multipliers(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """[cell, multiplier], by default of all owned cells. Not collective."""
        slots = self.numbering.cell_slots[: self.grid.num_cells, : self.tables.num_multipliers]
        return self.result.state.high[slots[cells]]

    def facet_pressures(self) -> np.ndarray:
        """[facet, node], the multipliers of owned and ghost facets, in the shared order."""
        values = np.full(self.numbering.facet_dofs.shape, -np.inf)
        values.ravel()[self.numbering.facet_nodes[: self.grid.num_cells]] = self.cell_multipliers()
        return self.grid.facet_exchange.agree(values, MPI.MAX)

    def multiplier(self) -> fem.Function:
        """Made on first use, as the facet submesh is dear."""
        if self._multiplier is None:
            self._multiplier = fem.Function(self.spaces.multiplier, name="multiplier")
            self._fill(self._multiplier)
        return self._multiplier

    def reconstruct_pressure(self) -> fem.Function:
        """A new Function."""
        reconstruct = self.pressure_reconstruction
        if isinstance(reconstruct, MeanReconstruction):
            return reconstruct(self.pressures[0], self.facet_pressures()[:, 0])
        return reconstruct(self.pressures.T, self.cell_multipliers())

    @cached_property
    def pressure_reconstruction(self) -> MeanReconstruction | MomentReconstruction:
        """Made on first use."""
        kind = MeanReconstruction if self.tables.flux_degree == 1 else MomentReconstruction
        return kind(self.grid, self.tables)

    @cached_property
    def flux_reconstruction(self) -> FluxReconstruction:
        """Made on first use."""
        return FluxReconstruction(self.grid, self.tables, self.numbering.tags)

    @cached_property
    def multiplier_map(self) -> tuple[np.ndarray, np.ndarray]:
        """How the multiplier's Function is made from `facet_pressures().ravel()`.

        Returns:
            Indices [cell of the submesh, node] into those, and the matrix [unknown, node] that
            takes their values to the unknowns of that cell.
        """
        space, topology, tables = self.spaces.multiplier, self.grid.mesh.topology, self.tables
        cells = np.arange(len(space.dofmap.list), dtype=np.int32)
        facets = self.spaces.entity_map.sub_topology_to_topology(cells, inverse=False)
        # A cell of the submesh has its facet's order of vertices.
        corners = topology.connectivity(topology.dim - 1, 0).array
        corners = corners.reshape(-1, space.mesh.ufl_cell().num_vertices)[facets]
        order = node_order(tables, global_vertices(self.grid.mesh, corners))
        basis = tables.multipliers_at(space.element.interpolation_points)
        return len(basis) * facets[:, None] + order, basis

    def _fill(self, multiplier: fem.Function) -> None:
        nodes, basis = self.multiplier_map
        values = self.facet_pressures().take(nodes)
        level, dofs = values[:, :1], multiplier.function_space.dofmap.list
        multiplier.x.array[dofs] = level + (values - level) @ basis.T
