"""Warns of pressures outside the range that the data allow, which the mesh cannot resolve."""

import warnings

import numpy as np
from dolfinx import fem

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.gas.equations import GasEquations
from dolfinx_hybrid.gas.inputs import Input
from dolfinx_hybrid.gas.materials import RULES
from dolfinx_hybrid.mesh.exchange import anywhere
from dolfinx_hybrid.mesh.geometry import diameters, extent
from dolfinx_hybrid.transient.records import Snapshot
from dolfinx_hybrid.transient.scheme import Attempt

_OF_CHANGE = 1e-3  # of the step's largest change: the least violation worth a warning
_OF_RANGE = 1e-7  # of the range of pressures: what the solver's tolerance may explain
_IN_RUN = 0.01  # of that range
_IN_VACUUM = 0.05  # of the highest pressure: the undershoot that is normal at a front


class Bounds:
    """The maximum principle of the exact flow. All methods are collective.

    Even exact time stepping breaks it for the time that a change takes to cross a cell. `run`
    passes through that time on its way, so it is judged at its stops, by the data since the last.
    """

    def __init__(self, equations: GasEquations, flux: fem.Function) -> None:
        self._equations, self._flux, self._extent = equations, flux, extent(equations.grid)
        self._has_warned = False
        self._carried: tuple[np.ndarray, float, float] | None = None

    def check(
        self, attempt: Attempt, new: Snapshot, tolerance: float | None, is_stop: bool
    ) -> None:
        """Warn once, on every rank. `flux` must show the new state."""
        if self._has_warned:
            return
        equations, greatest = self._equations, self._equations.greatest
        before, after = (
            equations.to_pressure(level.state.mean_pressures) for level in (attempt.start, new.now)
        )
        lowest, highest = equations.to_pressure(np.array([new.scale.lowest, new.scale.highest]))
        low, high = self._extremes_of_data(attempt, before, max(highest, 1.0))
        self._carried = None if is_stop else (new.now.mass, low, high)
        if not is_stop:
            return
        column = 1.0
        if "gravity" in equations.values:
            reach = np.abs(equations.values["gravity"]) @ self._extent
            column = np.exp(greatest(equations.density_over_pressure(after) * reach))
        top, bottom = greatest(after), -greatest(-after)
        over, under = top - high * column, max(low, 0) / column - bottom
        allowed = max(
            _OF_CHANGE * greatest(np.abs(after - before)),
            (_OF_RANGE if tolerance is None else max(_IN_RUN, tolerance))
            * (max(high, highest) - min(low, lowest)),
            1e-12 * top,
        )
        if over > allowed:
            # The storage's secant between any pressure and the bound sets the diffusivity.
            excess, level, word = over, (max(low, 0) + high) / 2, "above the highest"
        elif under > (allowed if low > 0 else max(allowed, _IN_VACUUM * highest)):
            excess, level, word = under, low, "below the lowest"
        else:
            return
        self._has_warned = True
        warnings.warn(
            f"At t = {attempt.end:.6g} s the pressure is {excess:.3g} Pa {word} that the data "
            "allow (an undershoot or overshoot of the discretisation). "
            f"{self._remedy(level, None if tolerance else attempt.dt)} "
            "Mass is conserved all the same. This is said once.",
            RuntimeWarning,
            stacklevel=4,
        )

    def _extremes_of_data(
        self, attempt: Attempt, before: np.ndarray, scale: float
    ) -> tuple[float, float]:
        """Of the pressures at the conditions, and of those that sealed cells would reach."""
        equations, mass_at = self._equations, attempt.stages[-1].mass_at
        weights = zip(attempt.tableau[-1], attempt.stages, strict=True)
        added = attempt.dt * sum(b * stage.data.source for b, stage in weights)
        wanted, sealed = (attempt.start.mass + added).sum(axis=0), before
        for _ in range(5):  # Newton's method; mostly there is no source, and nothing to solve
            mass = mass_at(equations.to_unknown(sealed)).sum(axis=0)
            if not anywhere(equations.comm, np.abs(wanted - mass) > 1e-11 * np.abs(mass)):
                break
            more = mass_at(equations.to_unknown(sealed + 1e-4 * scale)).sum(axis=0)
            sealed = sealed + 1e-4 * scale * (wanted - mass) / (more - mass)
        bounded = before
        if self._carried and self._carried[0] is attempt.start.mass:
            bounded = np.clip(before, *self._carried[1:])
        given = [bounded, bounded + (sealed - before)]
        for place in equations.discretisation.places:
            slots = equations.slots_of(place)[0]
            given += [equations.to_pressure(s.level.state.high[slots]) for s in attempt.stages]
        pressures = np.concatenate(given)
        return -equations.greatest(-pressures), equations.greatest(pressures)

    def _remedy(self, level: float, dt: float | None) -> str:
        if level <= 0:
            return "Next to vacuum no dt is safe: refine the mesh there."
        safe = 1.005 * self._crossing_time(level)
        bad_cells = "cells that are obtuse, long, or askew to the permeability"
        if dt is None:
            return (
                f"A change takes up to {safe:.3g} s to cross a cell, and is not resolved sooner, "
                f"whatever the steps. Refine where the pressure is steep, and avoid {bad_cells}."
            )
        if 1.005 * dt >= safe:
            return f"The step is long enough, so the cause is {bad_cells}: improve the mesh."
        return (
            f"The step of {dt:.3g} s is too short for the mesh: the smallest safe dt is "
            f"{safe:.3g} s. Take longer steps, or refine where the pressure is steep."
        )

    def _crossing_time(self, P: float) -> float:
        """The greatest `h^2 / (6 D)`, with the diffusivity D at this pressure."""
        equations, inputs = self._equations, self._equations.values
        density, viscosity = equations.fluid.properties(P, inputs)
        resistance = viscosity / _principal(inputs["permeability"]).min(axis=-1)
        resistance = resistance * P / (P + inputs["klinkenberg"])
        if equations.greatest(np.abs(inputs["forchheimer"])) > 0:
            d = equations.discretisation
            per_area = self._flux / d.thickness.value if d.thickness else self._flux
            flux = Input("mass_flux", per_area, RULES["source"], d)
            with on_all_ranks(equations.comm):
                speed = np.linalg.norm(flux.read(), axis=-1)
            resistance = resistance + _principal(inputs["forchheimer"]).max(axis=-1) * speed
        of_gas = (equations.fluid.properties(1.001 * P, inputs)[0] / density - 1) / (0.001 * P)
        compressibility = of_gas + inputs["compressibility"]
        inverse_D = (inputs["porosity"] * compressibility * resistance).max(axis=0)
        grid = equations.grid
        return equations.greatest(diameters(grid)[grid.cells] ** 2 * inverse_D / 6)


def _principal(values: np.ndarray) -> np.ndarray:
    """[point, cell, axis], the eigenvalues of scalars, diagonals or tensors."""
    return np.linalg.eigvalsh(values) if values.ndim == 4 else np.atleast_3d(values)
