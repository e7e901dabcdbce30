"""Notices steps that are too short for the mesh, by the pressures that they give."""

import warnings

import numpy as np
from dolfinx import fem

from dolfinx_hybrid.conditions import PressureBC
from dolfinx_hybrid.gas.diffusion import cell_times
from dolfinx_hybrid.gas.inputs import FINITE, Input
from dolfinx_hybrid.gas.model import Model
from dolfinx_hybrid.gas.records import State

_OF_CHANGE = 1e-3  # of the step's largest change: the least violation worth a warning
_OF_RANGE = 1e-7  # of the range of pressures: what the solver's tolerance may explain
_IN_VACUUM = 0.05  # of the highest pressure: the undershoot that is normal at a front


class Bounds:
    """The maximum principle of the exact step. All methods are collective.

    A limit on dt alone would cry wolf: on a mesh graded towards a well nearly every step is short
    for the outer cells, where nothing happens yet.
    """

    def __init__(self, model: Model, flux: fem.Function) -> None:
        self._model, self._flux = model, flux
        self._has_warned = False
        self._height = model.cells.extent() if "gravity" in model.inputs else None

    def _complaint(self, old: State, new: State, dt: float, tolerance: float) -> str | None:
        """What to tell the user of this step, if anything. `flux` must hold the new one."""
        if self._has_warned:
            return None
        cells = self._model.cells
        low, high, least, most = self._limits(old, new, dt)
        top, bottom = cells.max(new.pressure), cells.min(new.pressure)
        change = cells.max(np.abs(new.pressure - old.pressure))
        span = max(high, new.highest) - min(low, new.lowest)
        allowed = max(_OF_CHANGE * change, max(tolerance, _OF_RANGE) * span, 1e-12 * top)
        if top - most > allowed:
            # The storage's secant between any pressure and the bound sets the diffusivity.
            excess, level, word = top - most, (max(low, 0) + high) / 2, "above the highest"
        elif least - bottom > (allowed if low > 0 else max(allowed, _IN_VACUUM * new.highest)):
            excess, level, word = least - bottom, low, "below the lowest"
        else:
            return None
        self._has_warned = True
        return (
            f"At t = {new.time:.6g} s the pressure is {excess:.3g} Pa {word} that the data allow "
            f"(an undershoot or overshoot of the discretisation). {self._remedy(dt, level)} "
            "Mass is conserved all the same. This is said once."
        )

    def _limits(self, old: State, new: State, dt: float) -> tuple[float, float, float, float]:
        """The extreme pressures in the data, and the bounds that follow for the new ones."""
        model, cells = self._model, self._model.cells
        sealed = (old.capacity * old.pressure + dt * model.source) / new.capacity
        given, rates = [sealed], [np.zeros(1)]
        for bc, value in zip(model.bcs, model.values, strict=True):
            (given if isinstance(bc, PressureBC) else rates).append(value.values.ravel())
        pressures, outflows = np.concatenate(given), np.concatenate(rates)
        low, high, column = cells.min(pressures), cells.max(pressures), 1.0
        if self._height is not None:
            reach = np.abs(model.inputs["gravity"].values) @ self._height
            column = np.exp(cells.max(model.gamma() * reach))
        least = 0.0 if cells.any(outflows > 0) else max(low, 0) / column
        return low, high, least, np.inf if cells.any(outflows < 0) else high * column

    def _remedy(self, dt: float, level: float) -> str:
        model, cells = self._model, self._model.cells
        if level <= 0:
            return "Next to vacuum no dt is safe: refine the mesh there."
        speed: np.ndarray | float = 0.0
        if cells.any(model.inputs["forchheimer"].values):
            flux = Input("mass_flux", self._flux, FINITE, cells, model.jit_options, (1,))
            flux.refresh()
            speed = np.linalg.norm(flux.values, axis=-1)
        safe = cells.max(cell_times(model, level, speed))
        if dt >= safe:
            return (
                "The step is long enough, so the cause is cells that are obtuse, long, or askew "
                "to the permeability: improve the mesh."
            )
        return (
            f"The step of {dt:.3g} s is too short for the mesh: the smallest safe dt is "
            f"{1.005 * safe:.3g} s. Take longer steps, or refine where the pressure is steep."
        )

    def check(self, old: State, new: State, dt: float, tolerance: float) -> None:
        """Warn on every rank, in the name of the user's call."""
        if message := self._complaint(old, new, dt, tolerance):
            warnings.warn(message, RuntimeWarning, stacklevel=3)
