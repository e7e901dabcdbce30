"""The laws, weighted as they enter the cells' equations. Nothing here is collective."""

from collections.abc import Iterator

import numpy as np

from dolfinx_hybrid.adjoint.mobility import WeightedMobility
from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.conditions.derivatives import Graphs, Weighted
from dolfinx_hybrid.mesh.batches import batches


class WeightedLaw:
    """Gives sums of G and R in batches of cells.

    Attributes:
        of_momentum, of_mass: The graphs that enter those equations.
    """

    def __init__(self, d: Discretisation) -> None:
        self._discretisation = d
        self._mobility = WeightedMobility(d) if d.law.has_mobility else None
        self.of_momentum = self._mobility.graphs if self._mobility else [Graphs(d.law.G)]
        self.of_mass = Graphs([d.law.R])

    def momentum(self, system: System, state: State, weights: np.ndarray) -> Iterator[Weighted]:
        """The sum of `weights[flux, owned cell]` times the integrals of `G . w`."""
        grid, tables, data = self._discretisation.grid, self._discretisation.tables, system.data
        gradients = tables.geometry_gradient.swapaxes(0, 1)
        axes = np.ascontiguousarray(grid.mesh.geometry.x.T[: grid.mesh.geometry.dim])
        reference = (tables.flux_basis * tables.weights[:, None, None]).transpose(2, 0, 1)
        for part in batches(grid.num_cells, len(tables.weights)):
            x = axes.take(grid.cell_nodes[part].T, axis=1)
            tangents = gradients @ (x - x[:, :1])[:, None]  # [axis, reference axis, point, cell]
            if self._mobility:
                basis = np.einsum("ikqc,kqe->eiqc", tangents, reference) / data.weights[:, part]
                yield from self._mobility(system, state, part, basis, weights[:, part])
                continue
            flux, test = (
                np.einsum("ikqc,kqc->iqc", tangents, reference @ fluxes[:, part])
                for fluxes in (state.fluxes, weights)
            )
            p = data.at_points(state.pressures[:, part])
            unknowns = {"u": flux / data.weights[:, part], "p": p}
            yield Weighted(self.of_momentum[0], list(test), unknowns, grid.cells[part])

    def mass(self, data: Data, state: State, weights: np.ndarray) -> Iterator[Weighted]:
        """The sum of `weights[pressure, owned cell]` times the integrals of `R q`."""
        grid = self._discretisation.grid
        for part in batches(grid.num_cells, len(data.weights)):
            test = data.weights[:, part] * data.at_points(weights[:, part])
            p = data.at_points(state.pressures[:, part])
            yield Weighted(self.of_mass, [test], {"p": p}, grid.cells[part])
