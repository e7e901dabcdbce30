"""Recovers DOLFINx Functions from the solver's arrays."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.mesh.points import Locator
from dolfinx_hybrid.reconstruction.flux import FluxReconstruction
from dolfinx_hybrid.reconstruction.pressure import PressureReconstruction
from dolfinx_hybrid.solvers.result import Result
from dolfinx_hybrid.spaces import Spaces


class Fields:
    """A problem's Functions, and the result that they show. All methods are collective.

    Attributes:
        outflows: [facet of the cell, owned cell], the outward fluxes.
        pressures, orientation: For each owned cell.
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
        self.outflows, self.pressures = state.fluxes[:, owned], state.pressures[0, owned]
        self.orientation = result.data.orientation[owned]
        with timed("Recover"):
            dofs = self.spaces.flux.dofmap.list[owned]
            for side, outflow in enumerate(self.outflows):
                coefficients = outflow * self.orientation / self.tables.basix_outflow[side]
                self.u.x.array[dofs[:, side]] = coefficients
            self.p.x.array[self.spaces.pressure.dofmap.list[owned, 0]] = self.pressures
            self.u.x.scatter_forward()
            self.p.x.scatter_forward()
            if self._multiplier is not None:
                self._fill(self._multiplier)

    def facet_pressures(self) -> np.ndarray:
        """The multiplier of each facet, owned and ghost."""
        grid, values = self.grid, np.full(self.grid.num_facets, -np.inf)
        slots = self.numbering.cell_slots[:, : grid.cell_facets.shape[1]]
        values[grid.cell_facets] = self.result.state.high[slots]
        return grid.facet_exchange.agree(values, MPI.MAX)

    def multiplier(self) -> fem.Function:
        """Made on first use, as the facet submesh is dear."""
        if self._multiplier is None:
            self._multiplier = fem.Function(self.spaces.multiplier, name="multiplier")
            self._fill(self._multiplier)
        return self._multiplier

    @cached_property
    def pressure_reconstruction(self) -> PressureReconstruction:
        """Made on first use."""
        return PressureReconstruction(self.grid, self.tables)

    @cached_property
    def flux_reconstruction(self) -> FluxReconstruction:
        """Made on first use."""
        return FluxReconstruction(self.grid, self.tables, self.numbering.tags)

    def _fill(self, multiplier: fem.Function) -> None:
        dofs = self.spaces.multiplier.dofmap.list[:, 0]
        cells = np.arange(len(dofs), dtype=np.int32)
        facets = self.spaces.entity_map.sub_topology_to_topology(cells, inverse=False)
        multiplier.x.array[dofs] = self.facet_pressures()[facets]
