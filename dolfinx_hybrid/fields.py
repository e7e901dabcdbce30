"""Recovers DOLFINx Functions from the solver's arrays."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_hybrid.condensation.numbering import Numbering
from dolfinx_hybrid.condensation.system import CondensedSystem, State
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.reconstruction.flux import FluxReconstruction
from dolfinx_hybrid.reconstruction.pressure import PressureReconstruction
from dolfinx_hybrid.spaces import Spaces


class Fields:
    """A problem's Functions, and its last good solution as arrays. All methods are collective.

    Attributes:
        outflows: [facet of the cell, owned cell], the outward fluxes.
        pressures, orientation, supply: For each owned cell; the last is `int f - int R`.
    """

    def __init__(self, grid: Grid, numbering: Numbering, tables: Tables, spaces: Spaces) -> None:
        self.grid, self.numbering, self.tables, self.spaces = grid, numbering, tables, spaces
        self.u = fem.Function(spaces.flux, name="flux")
        self.p = fem.Function(spaces.pressure, name="pressure")
        self._multiplier: fem.Function | None = None

    def update(self, system: CondensedSystem, state: State) -> None:
        """Take this solution."""
        owned, data = slice(self.grid.num_cells), system.data
        self._by_dof = state.high
        self.outflows, self.pressures = state.cells[:-1, owned], state.cells[-1, owned]
        self.orientation = data.orientation[owned]
        self.supply = (data.source - system.stored(state.cells[-1]))[owned]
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
        values = np.zeros(self.grid.num_facets)
        owned = slice(self.grid.num_owned_facets)
        values[owned] = self._by_dof[self.numbering.entity_dofs[owned]]
        self.grid.facet_exchange.update_ghosts(values)
        return values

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
