"""Recovers DOLFINx Functions from the solver's arrays."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.mesh.boundary import Facets, FacetValue
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.orientation import global_vertices, node_order
from dolfinx_hybrid.mesh.points import Located, Locator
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
        fluxes = result.fluxes(self.discretisation)[:, owned]
        self.outflows = self.tables.outflows(fluxes)
        self.pressures, self.orientation = state.pressures[:, owned], result.data.orientation[owned]
        with timed("Recover"):
            coefficients = (fluxes * self.orientation).T @ self.tables.to_basix.T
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

    def index_of(self, bc: Condition) -> int:
        """Its position in `bcs`. Not collective."""
        for index, known in enumerate(self.discretisation.bcs):
            if known is bc:
                return index
        raise ValueError("Pass one of the objects in this problem's bcs, and not a copy of it.")

    def facets(self, indices: npt.ArrayLike) -> Facets:
        """Those that any rank names."""
        return Facets(self.grid, self.tables, np.flatnonzero(self.grid.marked(indices, "facets")))

    def thickness_on(self, facets: Facets) -> FacetValue | None:
        """An evaluator of the thickness, if there is one."""
        d = self.discretisation
        if d.thickness is None:
            return None
        return FacetValue(facets, d.thickness.value, d.compiler, "thickness")

    def true_areas(self, facets: Facets) -> np.ndarray:
        """[point, facet]: `Facets.shares` times the thickness. An axis keeps a tiny area."""
        thickness = self.thickness_on(facets)
        return facets.shares() * (thickness.at_points() + 1e-100 if thickness else 1)

    def multipliers_on(self, facets: Facets) -> np.ndarray:
        """[facet, multiplier]. Not collective."""
        return np.take_along_axis(self.cell_multipliers(facets.cells), facets.columns, axis=1)

    def pressures_at(
        self, found: Located, of_pressures: np.ndarray, of_multipliers: np.ndarray
    ) -> np.ndarray:
        """At located points, from the weights that `pressure_reconstruction` gives them."""
        near = np.hstack([self.pressures.T[found.cells], self.cell_multipliers(found.cells)])
        rises = np.hstack([of_pressures, of_multipliers]) * (near - near[:, :1])
        values = found.shares * (near[:, 0] + rises.sum(axis=1))
        return reduced(self.grid.comm, np.bincount(found.points, values, found.num_points))

    def facet_pressures(self) -> np.ndarray:
        """[facet, node], the multipliers of owned and ghost facets, in the shared order."""
        values = np.full(self.numbering.facet_dofs.shape, -np.inf)
        values.ravel()[self.numbering.facet_nodes[: self.grid.num_cells]] = self.cell_multipliers()
        return self.grid.facet_exchange.agree(values, MPI.MAX)

    def multiplier(self) -> fem.Function:
        """Made on first use, as the facet submesh is costly."""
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
