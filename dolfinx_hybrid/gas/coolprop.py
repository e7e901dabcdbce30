"""One isotherm of a fluid, from CoolProp."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy

from dolfinx_hybrid.io.extras import require
from dolfinx_hybrid.kernels.tabulated import Table

_ROWS, _HIGHEST = 200, 1500e5


class Isotherm(NamedTuple):
    """Tables over the pressure, and the pressures between which the fluid is not one phase.

    Attributes:
        why_it_ends: What keeps the tables from reaching further, as a clause for a message.
    """

    density: Table
    viscosity: Table
    condensed: tuple[float, float]
    why_it_ends: str


def isotherm(fluid: str, temperature: float) -> Isotherm:
    """From vacuum up to 1500 bar, or as far as the gas and CoolProp's models reach.

    The rows are even in density. That resolves the critical region, and needs no flash
    calculation, which takes seconds a point for a natural gas.
    """
    library = require("CoolProp", "realgas", "RealGas(fluid, temperature)").CoolProp
    try:
        state = _create_state(library, fluid)
        condensed = _condensed_range(library, fluid, temperature)
        if not state.Tmin() <= temperature <= state.Tmax():
            raise ValueError(f"its model holds from {state.Tmin():g} to {state.Tmax():g} K")
        state.specify_phase(library.iphase_gas)
        state.update(library.DmassT_INPUTS, 1e-9, temperature)
        state.viscosity()
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"CoolProp has no density and viscosity of {fluid!r} at {temperature:g} K: {error}. "
            'Give a name such as "Methane" or "Methane[0.9]&Ethane[0.1]" and a temperature in '
            "K, or use RealGas.from_table."
        ) from None

    def rows(densities: np.ndarray, highest: float, viscosity: Callable[[], float]) -> np.ndarray:
        found = [(0.0, 0.0, 0.0)]
        with suppress(ValueError, RuntimeError):
            for density in densities:
                state.update(library.DmassT_INPUTS, density, temperature)
                if not (state.p() > found[-1][0] and 0 < (mu := viscosity()) < np.inf):
                    break
                found.append((state.p(), density, mu))
                if state.p() >= highest:
                    break
        return np.array(found[1:])

    survey, highest = np.geomspace(1e-9, 5e3, 3000), min(_HIGHEST, state.pmax())
    reach, cause = rows(survey, highest, lambda: 1.0)[-1, 0], "which is as far as its model goes"
    if condensed[0] < reach < condensed[1]:
        reach, cause = condensed[0], "where it condenses"
    rule = state.viscosity
    if len(state.fluid_names()) > 1 and rows(survey, reach, rule)[-1, 0] < reach:
        rule = _at_corresponding_states(library, state)
    if (end := rows(survey, reach, rule)[-1])[0] < reach:
        cause = "beyond which CoolProp has no viscosity for it"
    pressure, density, viscosity = rows(np.linspace(1e-9, end[1], _ROWS), np.inf, rule).T
    pressure[0] = density[0] = 0
    dP, dmu = (scipy.interpolate.CubicSpline(density, y)(density, 1) for y in (pressure, viscosity))
    return Isotherm(
        Table(pressure, density, 1 / dP), Table(pressure, viscosity, dmu / dP), condensed, cause
    )


def _at_corresponding_states(library: Any, mixture: Any) -> Callable[[], float]:
    """The viscosity of a mixture with heavy ends, at the state that `mixture` then has.

    CoolProp averages the logarithms of the components' viscosities at the mixture's molar density.
    A heavy component would there be far denser than its own liquid, so its viscosity runs away or
    fails. Here each component is as far from its critical density as the mixture is from its own.
    """
    components = [library.AbstractState("HEOS", name) for name in mixture.fluid_names()]
    for component in components:
        component.specify_phase(library.iphase_gas)

    def viscosity() -> float:
        reduced = mixture.rhomolar() / mixture.rhomolar_reducing()
        for x in components:
            x.update(library.DmolarT_INPUTS, reduced * x.rhomolar_reducing(), mixture.T())
        with np.errstate(all="ignore"):
            logs = np.log([component.viscosity() for component in components])
        return float(np.exp(logs @ mixture.get_mole_fractions()))

    return viscosity


def _create_state(library: Any, fluid: str) -> Any:
    backend, mixture = library.extract_backend(fluid)
    names, fractions = library.extract_fractions(mixture)
    state = library.AbstractState("HEOS" if backend == "?" else backend, "&".join(names))
    if len(names) > 1:
        if abs(sum(fractions) - 1) > 1e-3:
            raise ValueError(f"the mole fractions sum to {sum(fractions):g}, not to 1")
        state.set_mole_fractions([share / sum(fractions) for share in fractions])
    return state


def _condensed_range(library: Any, fluid: str, temperature: float) -> tuple[float, float]:
    """From the dew point on. A mixture is one phase again above its phase envelope."""
    lower = upper = np.inf
    state = _create_state(library, fluid)
    if len(state.fluid_names()) > 1:
        with suppress(ValueError, RuntimeError):  # tracing the envelope often fails
            state.build_phase_envelope("")
            envelope = state.get_phase_envelope_data()
            t, log_p = np.array(envelope.T), np.log(envelope.p)
            i = np.flatnonzero(np.diff(t > temperature))
            found = np.exp(log_p[i] + (temperature - t[i]) / np.diff(t)[i] * np.diff(log_p)[i])
            lower, upper = found.min(initial=np.inf), found.max() if len(i) > 1 else np.inf
    with suppress(ValueError, RuntimeError):  # there is no dew point
        state = _create_state(library, fluid)
        state.update(library.QT_INPUTS, 1, temperature)
        liquid = state.saturated_liquid_keyed_output(library.iDmolar)
        if liquid > 1.01 * state.saturated_vapor_keyed_output(library.iDmolar):
            lower = state.p() if lower == np.inf or state.p() < 1.1 * lower else lower
    return float(lower), float(upper)
