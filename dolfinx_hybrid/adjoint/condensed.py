"""The adjoint unknowns of one solution.

Let F(x, mu) = 0 be the cells' equations, and r = asked - E x the residual of the multipliers, where
E picks the facet fluxes. With the condensed Jacobian A, the adjoint unknowns y and z solve

    A^T z = dJ/dmu - F_mu^T F_x^-T dJ/dx,        F_x^T y = dJ/dx + E^T z,

and the derivative of J by any datum is that of `J - y . F - z . r` at fixed unknowns.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_hybrid.adjoint.cells import Local, LocalSolver
from dolfinx_hybrid.adjoint.linear import TransposedSolver
from dolfinx_hybrid.adjoint.seed import Seed
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.errors import IllPosedError
from dolfinx_hybrid.kernels.kernel import Point, Solve
from dolfinx_hybrid.mesh.exchange import anywhere
from dolfinx_hybrid.solvers.limits import Control
from dolfinx_hybrid.solvers.result import Result


class Solved(NamedTuple):
    """The adjoint unknowns, as derivatives of the functional.

    Attributes:
        cells: y, as [equation, owned cell].
        multipliers, outflow, limit, drops: As in `conditions.derivatives.Slopes`.
        levels: For each floating piece, the multiplier of `mean pressure = 0`.
    """

    cells: np.ndarray
    multipliers: np.ndarray
    outflow: np.ndarray
    limit: np.ndarray
    drops: np.ndarray
    levels: np.ndarray


class Condensed:
    """Construction assembles A^T. It and all methods are collective.

    Raises:
        IllPosedError: A is singular in a piece that is not floating.
    """

    def __init__(
        self, system: System, result: Result, solver: TransposedSolver, rtol: float
    ) -> None:
        self._system, self._state, self._solver, self._rtol = system, result.state, solver, rtol
        self._discretisation = d = system.discretisation
        self._pieces = d.pieces.of_cell[: d.grid.num_cells]
        at = system.linearise(state := result.state, Solve.EXACT)
        self._operator, self._sums = solver.assemble(at, system.held), at.sums
        if (d.pieces.is_enclosed & ~system.is_floating).any():
            is_anchored = self._operator.cells[:, 0, 0] != at.matrices[:, 0, 0]
            if anywhere(d.comm, is_anchored & ~system.is_floating[self._pieces]):
                raise IllPosedError(
                    "The solution has no derivative: in a piece of the domain no condition fixes "
                    "the pressure level, and the storage is flat at these pressures. Add a "
                    "PressureBC, or a little compressibility."
                )
        self._local, point = LocalSolver(system, result), Point(state.high, state.low, state.cells)
        pairs = zip(d.terms, system.data.conditions, strict=True)
        self._offsets = [found for term, values in pairs if (found := term.offsets(values, point))]

    def solve(self, seed: Seed) -> Solved:
        """For this functional."""
        d, is_floating = self._discretisation, self._system.is_floating
        numbering = d.numbering
        (b, shares), by_cells = self._right_side(seed), seed.cells.copy()
        if is_floating.any():
            data = self._system.data
            volumes = data.moments(data.volumes / data.sizes)[:, : d.grid.num_cells]
            z, levels = self._solve_floating(b, shares, volumes)
            by_cells[d.tables.num_fluxes :] -= levels[self._pieces] * volumes
        else:
            z, levels = self._solve(b, shares), np.zeros(d.pieces.count)

        count = d.tables.num_multipliers
        by_cells[:count] += z.take(numbering.cell_slots[: d.grid.num_cells, :count].T)
        local = self._local.solve(by_cells, seed.sinks + z[numbering.link_wells], is_last=True)
        if is_floating.any():  # the imbalance that is taken out of f is an unknown too
            mass = local.cells[d.tables.num_fluxes :]
            mean = is_floating * d.pieces.sum_cells(mass * volumes) / d.pieces.sum_cells(volumes)
            mass -= mean[self._pieces]
            z = z - mean[d.pieces.of_dof]

        by_limit, is_beyond = np.zeros((2, numbering.size))
        if any(term.has_limits for term in d.terms):
            is_beyond[self._system.data.limits.dofs] = self._state.hints.controls == Control.BEYOND
            totals = self._by_unknowns(seed, local)
            for values in (is_beyond, totals):
                numbering.exchange.update_ghosts(values)
            by_limit[self._system.held] = totals[self._system.held]
        by_multipliers = seed.multipliers + local.multipliers
        return Solved(
            local.cells, by_multipliers, z * (is_beyond - 1), by_limit, local.sinks, levels
        )

    def _by_unknowns(self, seed: Seed, local: Local) -> np.ndarray:
        """The derivative by each slot. Those of owned unknowns are complete."""
        d, numbering = self._discretisation, self._discretisation.numbering
        by_multipliers, sums = seed.multipliers + local.multipliers, np.zeros(numbering.size)
        for slots, values in zip(numbering.cell_dofs.T, by_multipliers, strict=False):
            np.add.at(sums, slots[: len(values)], values)
        for place, _, slopes in self._offsets:
            own = by_multipliers[place.columns, place.facets.cells[:, None]]
            sums[place.unknown] += (own * slopes).sum()
        np.add.at(sums, numbering.link_wells, local.wells)
        for place in d.places:
            sums[place.owned_unknown] += seed.wells[place.index]
        numbering.exchange.gather(sums)
        return sums

    def _right_side(self, seed: Seed) -> tuple[np.ndarray, np.ndarray]:
        """The right-hand side for each owned unknown, and the cells' shares of it."""
        local = self._local.solve(seed.cells, seed.sinks)
        b = self._by_unknowns(seed, local)
        b[self._system.held] = 0
        return b[: self._discretisation.numbering.num_owned], local.multipliers

    def _solve(self, b: np.ndarray, shares: np.ndarray) -> np.ndarray:
        z = self._solver.solve(self._operator, self._sums, b, shares, self._rtol)
        numbering = self._discretisation.numbering
        z[self._system.held] = 0
        z[numbering.tied] = z[numbering.leaders]
        return z

    def _solve_floating(
        self, b: np.ndarray, shares: np.ndarray, volumes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the constraint `volumes . pressures = 0` on each floating piece.

        Returns:
            z, up to a constant in each such piece, and the constraints' multipliers.
        """
        d, is_floating = self._discretisation, self._system.is_floating
        pieces, owned, mean = d.pieces, np.arange(len(b)), Seed.zero(d)
        mean.cells[d.tables.num_fluxes :] = volumes * is_floating[self._pieces]
        a, shares_of_a = self._right_side(mean)

        def ratios(dofs: np.ndarray, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
            top, bottom = pieces.sum_dofs(dofs, top[dofs]), pieces.sum_dofs(dofs, bottom[dofs])
            return is_floating * top / np.where(is_floating, bottom, 1)

        levels = ratios(owned, b, a)
        rest = b - levels[pieces.of_dof[owned]] * a
        z = self._solve(rest, shares - levels[self._pieces] * shares_of_a)
        if not d.is_symmetric:
            # A uniform rise then changes the flow. The right multiple of a is the one with which
            # nothing flows into the anchors of `Jacobian`.
            other, anchors = self._solve(a, shares_of_a), pieces.one_cell_each()
            more = ratios(d.numbering.cell_dofs[anchors[anchors >= 0], 0], z, other)
            z, levels = z - more[pieces.of_dof] * other, levels + more
        return z, levels
