"""The equations of a stage for a gas: absolute pressures in Pa, and data that are physical."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.conditions import Condition
from dolfinx_hybrid.conditions.base import Place
from dolfinx_hybrid.errors import IllPosedError, on_all_ranks
from dolfinx_hybrid.gas.fluid import Fluid
from dolfinx_hybrid.gas.inputs import Input
from dolfinx_hybrid.gas.materials import RULES
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.records import Stage, TimeLevel


class GasEquations(Equations):
    """See `Equations`.

    Args:
        fluid: The gas's laws.
        inputs: The inputs as UFL, by name.
        reference: Is set to the initial pressure in Pa.
    """

    def __init__(
        self, fluid: Fluid, inputs: Mapping[str, Any], reference: fem.Function, *arguments: Any
    ) -> None:
        self.fluid, self._gravity = fluid, inputs.get("gravity")
        self._is_rigid = isinstance(inputs["compressibility"], ufl.classes.Zero)
        super().__init__(*arguments)
        self.references["initial pressure"] = reference
        self._inputs = {
            name: Input(name, value, RULES[name], self.discretisation)
            for name, value in inputs.items()
        }

    def restated(self, bc: Condition) -> Condition:
        """The condition for the unknown p."""
        if not isinstance(bc, Condition):
            return bc  # for the solver to refuse
        bc = bc.transformed(self.fluid.unknown, self.fluid.pressure)
        if self._gravity is None:
            return bc
        return bc.with_weight(lambda p: self.fluid.weight(p) * self._gravity)

    def to_unknown(self, pressure: Any) -> Any:
        """From Pa to p."""
        return self.fluid.unknown(pressure)

    def to_pressure(self, p: Any) -> Any:
        """From p to Pa."""
        return self.fluid.pressure(p)

    def shown(self, p: Any) -> Any:
        """The state keeps the sign of an undershoot next to vacuum, or mass would be made."""
        return np.maximum(self.to_pressure(p), 0)

    def read(self, length: Any = 1.0) -> Data:
        """Also check the inputs, and keep their `values`, each [point, padded cell, ...]."""
        with on_all_ranks(self.comm):
            self.values = {name: datum.read() for name, datum in self._inputs.items()}
        data, prescribed = super().read(length), self.discretisation.numbering.prescribed
        if self.greatest(-np.append(data.prescribed, data.limits.limit)) > 0:
            by_slot = np.zeros(prescribed.stop + len(self.discretisation.numbering.leaders))
            by_slot[prescribed], by_slot[data.limits.dofs] = data.prescribed, data.limits.limit
            with on_all_ranks(self.comm):
                for place, cell, slot in self._places_where(by_slot < 0):
                    raise ValueError(
                        RULES["initial_pressure"].message(
                            f"The value of {place.name}",
                            np.array(self.to_pressure(by_slot[slot])),
                            f" near {self.grid.near_cell(cell)}",
                        )
                    )
        return data

    def initial_level(self, time: float, pressure: Any) -> TimeLevel:
        """Also refuse a pressure at which the gas's model does not hold."""
        level = super().initial_level(time, pressure)
        self._check_range(level.state.pressures, None, "in initial_pressure", ValueError)
        slips = (self.values["klinkenberg"] > 0).any(axis=0)
        if self.total(slips & (level.state.mean_pressures <= 0)):
            raise ValueError(
                "With klinkenberg, the permeability is infinite where initial_pressure is zero. "
                "Start from a small pressure there, such as klinkenberg / 10000."
            )
        return level

    def project(self, data: Data, pressure: Any) -> np.ndarray:
        """A cell with one pressure gets the mass that the given pressure puts into it."""
        datum = Input("initial_pressure", pressure, RULES["initial_pressure"], self.discretisation)
        with on_all_ranks(self.comm):
            P = datum.read()
        shape = data.weights.shape
        masses = data.weights * self.values["porosity"] * self.density_over_pressure(P)
        means = P[0] + (masses * (P - P[0])).sum(axis=0) / masses.sum(axis=0)  # exact if constant
        self.write(self.references["initial pressure"], means)
        if self.discretisation.tables.num_pressures > 1:
            return data.project(np.broadcast_to(self.to_unknown(P), shape))
        return self.to_unknown(np.maximum(means, 0))[None]

    def density_over_pressure(self, P: Any) -> Any:
        """With the inputs last read. Not collective."""
        P = np.maximum(P, 1.0)
        return self.fluid.properties(P, self.values)[0] / P

    def check(self, stage: Stage, when: str) -> None:
        """A pressure below zero where gas is drawn at a given rate means that the gas is not there.

        Anywhere else it is the discretisation's undershoot.
        """
        numbering, state, data = self.discretisation.numbering, stage.level.state, stage.data
        if self.extremes(state)[0] < 0:
            is_drawn = np.zeros(numbering.size)
            is_drawn[numbering.boundary_dofs] = data.load > 0
            is_drawn[data.limits.dofs] = data.limits.outflow > 0
            numbering.exchange.update_ghosts(is_drawn)
            with on_all_ranks(self.comm):
                for place, cell, _ in self._places_where((is_drawn > 0) & (state.high < 0)):
                    raise self._overdrawn(place.name, cell, when)
                is_dry = (data.source.sum(axis=0) < 0) & (state.mean_pressures < 0)
                if is_dry.any():
                    raise self._overdrawn("source", int(np.argmax(is_dry)), when)
        self._check_range(state.pressures, state.high, when, IllPosedError)
        if not self._is_rigid:
            self._check_pores(state.mean_pressures, when)

    def slots_of(self, place: Place) -> tuple[np.ndarray, np.ndarray]:
        """The slots of a condition's pressures, and a cell beside each. Not collective."""
        cells = np.broadcast_to(place.facets.cells[:, None], place.slots.shape)
        slots = self.discretisation.numbering.cell_dofs[cells, place.columns]
        slots = np.append(slots, [place.unknown] * len(place.cells)).astype(int)
        return slots, np.append(cells, place.cells)

    def _places_where(self, by_slot: np.ndarray) -> list[tuple[Place, int, int]]:
        found = []
        for place in self.discretisation.places:
            slots, cells = self.slots_of(place)
            found += [(place, cells[i], slots[i]) for i in np.flatnonzero(by_slot[slots])[:1]]
        return found

    def _overdrawn(self, name: str, cell: int, when: str) -> IllPosedError:
        return IllPosedError(
            f"{name} asks for more gas than the rock can deliver {when}: the absolute pressure "
            f"near {self.grid.near_cell(cell)} would be negative. Lower the rate, give a well a "
            "limit, or prescribe the pressure there with a PressureBC."
        )

    def _check_pores(self, p: np.ndarray, when: str) -> None:
        """The porosity is linear in the pressure, so it may fall below zero."""
        drop = self.in_cells(self.references["initial pressure"])[0] - self.shown(p)
        is_closed = (self.values["compressibility"] * drop >= 1).any(axis=0)
        with on_all_ranks(self.comm):
            for cell in np.flatnonzero(is_closed)[:1]:
                raise IllPosedError(
                    f"The porosity near {self.grid.near_cell(cell)} would be negative {when}, as "
                    f"the pressure has fallen by {drop[cell]:.3g} Pa. Check that compressibility "
                    "is in 1/Pa: about 1e-9 for rock."
                )

    def _check_range(
        self, pressures: np.ndarray, by_slot: np.ndarray | None, when: str, kind: type[Exception]
    ) -> None:
        """Refuse a state outside the gas's table, or in two phases."""
        if self.fluid.out_of_range is None:
            return
        p, cells = pressures.ravel(), np.indices(pressures.shape)[1].ravel()
        if by_slot is not None:
            for slots, beside in map(self.slots_of, self.discretisation.places):
                p, cells = np.append(p, by_slot[slots]), np.append(cells, beside)
        extremes = -self.greatest(-p), self.greatest(p)
        if fault := self.fluid.out_of_range(*self.to_pressure(np.array(extremes))):
            extreme, cause = extremes[int(fault[0])], fault[1]
            with on_all_ranks(self.comm):
                for cell in cells[p == extreme][:1]:
                    raise kind(
                        f"The pressure near {self.grid.near_cell(cell)} is "
                        f"{self.to_pressure(extreme):.6g} Pa {when}, but {cause}."
                    )
