"""The adjoint of one time step, and of the initial state. All methods are collective.

The lengths of the steps count as fixed. A stage's mass is taken from its balance,
`M = known + length (f - div u)`, which needs no slope of the storage: in vacuum there is none.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from dolfinx_hybrid.adjoint.controls import Derivatives
from dolfinx_hybrid.adjoint.equations import Adjoint
from dolfinx_hybrid.adjoint.seed import Seed
from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.condensation.state import State
from dolfinx_hybrid.condensation.system import System
from dolfinx_hybrid.kernels.chain_rule import product_with_exact_zeros
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.initial_gradient import InitialGradient
from dolfinx_hybrid.transient.records import Stage, TimeLevel
from dolfinx_hybrid.transient.scheme import Tableau

_ABOVE_VACUUM = 1e-200


class KeptStage(NamedTuple):
    """A stage whose system's data hold only the source and the load: the rest is read again."""

    level: TimeLevel
    system: System

    @classmethod
    def of(cls, stage: Stage) -> Self:
        """What the adjoint needs of a solved stage."""
        assert stage.system is not None
        data = stage.system.data
        data = replace(stage.level.result.data, source=data.source, load=data.load)
        return cls(stage.level, replace(stage.system, data=data))

    @property
    def size(self) -> int:
        """In bytes."""
        state, system = self.level.state, self.system
        arrays = state.high, state.low, state.cells, self.level.mass, system.data.source
        return sum(np.asarray(a).nbytes for a in (*arrays, *vars(system.regularisation).values()))


class Sweep(NamedTuple):
    """Adds to `derivatives`, with the data as they were in the step, and solves to `rtol`.

    Each method takes the functional's `seed` at the end of the step, and `by_mass`, its derivative
    by the cells' masses there. Those of a step return that derivative at the step's start.
    """

    equations: Equations
    adjoint: Adjoint
    derivatives: Derivatives
    rtol: float

    def step(
        self, tableau: Tableau, dt: float, stages: list[KeptStage], seed: Seed, by_mass: np.ndarray
    ) -> np.ndarray:
        """Back over the stages of a Runge-Kutta step."""
        d = self.equations.discretisation
        by_start, by_increments = 0 * by_mass, [0 * by_mass for _ in stages]
        for i in reversed(range(len(stages))):
            *explicit, diagonal = tableau[i]
            length, result = diagonal * dt, stages[i].level.result
            by_balance = length * (by_mass + by_increments[i] / diagonal)
            seed.cells[: d.tables.num_fluxes] -= d.tables.divergence @ by_balance
            seed.sinks[:] -= by_balance[0, d.numbering.link_cells]
            system = self._system(stages[i], length)
            by_source = self.adjoint.add(
                self.derivatives, system, result, seed, self.rtol, by_balance
            )
            by_known = by_mass + by_source / length
            by_start += by_known
            for weight, by_increment in zip(explicit, by_increments, strict=False):
                by_increment += weight * by_known
            seed, by_mass = Seed.zero(d), 0 * by_mass
        return by_start

    def steady(self, stage: KeptStage, seed: Seed, by_mass: np.ndarray) -> np.ndarray:
        """Back over `solve_steady`, which does not depend on the masses before it."""
        level, count = stage.level, self.equations.discretisation.tables.num_fluxes
        data = self.equations.data_at(level.time, 1.0)
        seed.cells[count:] += self._add_stored(data, level.state, by_mass)[:, : by_mass.shape[1]]
        system = self._system(stage, np.inf)
        self.adjoint.add(self.derivatives, system, level.result, seed, self.rtol)
        return 0 * by_mass

    def start(
        self, initial: InitialGradient, level: TimeLevel, seed: Seed, by_mass: np.ndarray
    ) -> None:
        """From the initial level back to the user's data."""
        data = self.equations.data_at(level.time, 1.0)
        slopes = self._add_stored(data, level.state, by_mass)
        by_pressures = initial.add_at_rest(self.derivatives, data, level.state, seed)
        if any([self.derivatives.used_by(graphs) for graphs in initial.graphs]):
            slopes += by_pressures[:, self.equations.grid.cells]
            initial.add(self.derivatives, data, _off_vacuum(level.state), slopes)

    def _system(self, stage: KeptStage, length: float) -> System:
        data, kept = self.equations.data_at(stage.level.time, length), stage.system.data
        return replace(stage.system, data=replace(data, source=kept.source, load=kept.load))

    def _add_stored(self, data: Data, state: State, by_mass: np.ndarray) -> np.ndarray:
        """Add the derivative of `by_mass . int storage q`, and return that by the pressures."""
        d = self.equations.discretisation
        self.adjoint.add_storage(self.derivatives, data, state, by_mass)
        slope = d.law.storage_slope(data.at_points(_off_vacuum(state)), data.parameters)
        weights = data.at_points(by_mass[:, d.grid.cells])
        return data.moments(product_with_exact_zeros(weights, slope))


def _off_vacuum(state: State) -> np.ndarray:
    """There a gas's mass has an infinite slope by p, and p a zero one by the pressure in Pa."""
    return np.where(state.pressures == 0, _ABOVE_VACUUM, state.pressures)
