"""The condensed system: what is left once each cell's unknowns are eliminated."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.discretisation import Discretisation
from dolfinx_hybrid.condensation.failures import describe_failure
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.conditions.base import Contribution, Links, Offsets, Sinks, pairs_in_a_cell
from dolfinx_hybrid.errors import ConvergenceError
from dolfinx_hybrid.events import timed
from dolfinx_hybrid.kernels.kernel import (
    DIAGONAL,
    NOISE,
    RESIDUAL,
    Cells,
    Point,
    Regularisation,
    Solve,
)
from dolfinx_hybrid.mesh.exchange import reduced


class Linearisation(NamedTuple):
    """The system at one point.

    Attributes:
        state: The point, with the cells' new unknowns.
        sums: [slot, SUMS]. Those of owned unknowns are complete; column RESIDUAL is the residual.
        matrices, links: The cells' and the wells' shares of the Jacobian.
        sinks: The flow out of each of `Numbering.link_cells` into its well.
        limit_outflows: The flow out of each unknown that has a limit.
    """

    state: State
    sums: np.ndarray
    matrices: np.ndarray
    links: Links
    sinks: Sinks
    limit_outflows: np.ndarray
    is_symmetric: bool


@dataclass(frozen=True)
class System:
    """The equations `outflow asked for - fluxes from the cells = 0`, one to a global unknown.

    Attributes:
        is_floating: For each piece, whether nothing fixes its pressure level.
        held: The slots of the unknowns, ghosts too, that stay at their limit. Their rows and
            columns of the Jacobian are diagonal, and their residual is zero.
        stiffening: The share by which the Jacobian's diagonal is raised, to outweigh its round-off.
    """

    discretisation: Discretisation
    data: Data
    regularisation: Regularisation
    is_floating: np.ndarray
    held: np.ndarray
    stiffening: float = 0.0

    def cells(self) -> Cells:
        """The kernel's input."""
        d, grid = self.discretisation, self.discretisation.grid
        geometry = (grid.num_cells, grid.mesh.geometry.x, grid.cell_nodes, d.numbering.cell_slots)
        return Cells(*geometry, list(self.data.parameters.values()), self.data.source)

    def moved(self, state: State, step: np.ndarray) -> State:
        """The state, with the step added to the owned unknowns that are not held. Collective."""
        numbering, low = self.discretisation.numbering, state.low.copy()
        low[: numbering.num_owned] += step
        low[self.held] = state.low[self.held]
        numbering.exchange.update_ghosts(low)
        return replace(state, low=low)

    def linearise(
        self, state: State, solve: Solve, diagonal: np.ndarray | None = None
    ) -> Linearisation:
        """Eliminate the cells' unknowns, starting from those of the state. Collective.

        Raises:
            ConvergenceError: A cell or a condition failed.
        """
        d, numbering = self.discretisation, self.discretisation.numbering
        failure, is_unsymmetric = None, False
        with timed("Eliminate"):
            try:
                local = self._on_this_rank(state, solve, diagonal)
                is_unsymmetric = not local.is_symmetric
            except ConvergenceError as error:
                failure = str(error)
        flags = [d.comm.rank if failure else -1, is_unsymmetric]
        failed_rank, anywhere_unsymmetric = reduced(d.comm, flags, MPI.MAX)
        if failed_rank >= 0:
            raise ConvergenceError(d.comm.bcast(failure, root=int(failed_rank)))
        sums = local.sums
        numbering.exchange.gather(sums)
        limit_outflows = -sums[self.data.limits.dofs, RESIDUAL]
        sums[numbering.boundary_dofs, RESIDUAL] += self.data.load
        sums[self.held, RESIDUAL] = 0
        if self.is_floating.any():
            sums[: numbering.num_owned, RESIDUAL] -= self._round_off(sums[: numbering.num_owned])
        return local._replace(limit_outflows=limit_outflows, is_symmetric=not anywhere_unsymmetric)

    def _on_this_rank(
        self, state: State, solve: Solve, diagonal: np.ndarray | None
    ) -> Linearisation:
        d, numbering, cells = self.discretisation, self.discretisation.numbering, self.cells()
        terms = list(zip(d.terms, self.data.conditions, strict=True))
        point = Point(state.high, state.low, state.cells)
        offsets = [o for term, values in terms if (o := term.offsets(values, point))]
        point = self._following_wells(point, offsets)
        parts = [t.linearise(values, cells, point, self.regularisation) for t, values in terms]
        links, sinks = _of_wells(parts, cells.slots.shape[1])
        if len(rates := sinks.rates * sinks.is_in_cell):
            taken = np.bincount(numbering.link_cells, rates, cells.size)[d.grid.cells]
            cells = cells._replace(source=cells.source - taken)
        result = d.kernel.eliminate(cells, point, solve, self.regularisation, diagonal)
        if result.failure:
            raise ConvergenceError(describe_failure(d, self.data, point, result))

        sums, matrices = result.sums, result.matrices
        if solve != Solve.EXACT:
            relaxed = [t.relax(values, point, result, self.regularisation) for t, values in terms]
            parts = [new or old for new, old in zip(relaxed, parts, strict=True)]
        for part in filter(None, parts):
            np.add.at(sums, part.slots, part.sums)
            np.add.at(matrices, part.cells, part.matrices)
        for place, _, slopes in (offset for offset in offsets if offset.slopes.any()):
            # The chain rule to the well's pressure, of which the offsets see one double only.
            matrices[place.facets.cells[:, None], :, place.columns] *= 1 + slopes[..., None]
            rounding = 4 * np.spacing(np.abs(point.high[place.slots]))
            sums[place.slots, NOISE] += rounding * sums[place.slots, DIAGONAL]
        if self.stiffening:
            np.einsum("cii->ci", matrices)[:] *= 1 + self.stiffening
        np.add.at(sums, numbering.leaders, sums[numbering.tied])
        if len(self.held):
            links = self.decouple_held(matrices, links)
        state = replace(state, high=point.high, low=point.low, cells=result.cells)
        is_symmetric = d.is_symmetric and not result.is_unsymmetric
        return Linearisation(state, sums, matrices, links, sinks, np.zeros(0), is_symmetric)

    def _following_wells(self, point: Point, offsets: list[Offsets]) -> Point:
        """The point, with each tied slot at its well's pressure plus its offset."""
        numbering = self.discretisation.numbering
        tied, leaders = numbering.tied, numbering.leaders
        if not len(leaders):
            return point
        rise = np.zeros(len(leaders))
        for place, values, _ in offsets:
            rise[place.slots - tied.start] = values
        high, low = point.high.copy(), point.low.copy()
        high[tied] = high[leaders] + rise
        low[tied] = low[leaders] + ((high[leaders] - high[tied]) + rise)
        return point._replace(high=high, low=low)

    def decouple_held(self, matrices: np.ndarray, links: Links) -> Links:
        """Zero the off-diagonal entries of held unknowns, in the matrices and in the links."""
        numbering = self.discretisation.numbering
        is_free = np.ones(numbering.size, dtype=bool)
        is_free[self.held] = False
        by_cell = is_free[numbering.cell_dofs[: len(matrices)]]
        cells = np.unique(np.nonzero(~by_cell)[0])
        kept = by_cell[cells, :, None] & by_cell[cells, None, :]
        matrices[cells] *= kept | np.eye(by_cell.shape[1], dtype=bool)
        by_link, (i, j) = is_free[numbering.link_wells], pairs_in_a_cell(numbering.link_cells)
        kept = by_cell[numbering.link_cells] & by_link[:, None]
        corners = links.corners * ((by_link[i] & by_link[j]) | (i == j))
        return Links(links.columns * kept, links.rows * kept, corners)

    def _round_off(self, sums: np.ndarray) -> np.ndarray:
        """What keeps a floating piece's residual from summing to zero, spread over the piece."""
        pieces, owned = self.discretisation.pieces, np.arange(len(sums))
        total, noise = (pieces.sum_dofs(owned, sums[:, k]) for k in (RESIDUAL, NOISE))
        share = np.where(self.is_floating & (np.abs(total) < noise), total / (noise + 1e-300), 0)
        return share[pieces.of_dof[owned]] * sums[:, NOISE]


def _of_wells(parts: list[Contribution | None], width: int) -> tuple[Links, Sinks]:
    """The links and sinks. All conditions that claim cells form one term."""
    for part in filter(None, parts):
        if part.links is not None and part.sinks is not None:
            return part.links, part.sinks
    no_rows, nothing = np.zeros((0, width)), np.zeros(0)
    return Links(no_rows, no_rows, nothing), Sinks(nothing, no_rows)
