"""The gas and the rock."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dolfinx_hybrid.gas.inputs import Rule, plain

RULES = {
    "molar_mass": Rule("finite and above zero, in kg/mol", lambda v: v > 0),
    "viscosity": Rule("finite and above zero, in Pa s", lambda v: v > 0),
    "temperature": Rule("finite and above zero, in K", lambda v: v > 0),
    "permeability": Rule("finite and above zero, in m^2", lambda v: v > 0),
    "porosity": Rule("a fraction in (0, 1]", lambda v: (v > 0) & (v <= 1 + 1e-14)),
    "forchheimer": Rule("finite and not negative, in 1/m", lambda v: v >= 0),
    "klinkenberg": Rule("finite and not negative, in Pa", lambda v: v >= 0),
    "compressibility": Rule("finite and not negative, in 1/Pa", lambda v: v >= 0),
    "source": Rule("finite", np.isfinite),
    "gravity": Rule("finite", np.isfinite),
    "initial_pressure": Rule(
        "an absolute pressure in Pa, finite and not negative", lambda v: v >= 0
    ),
}


@dataclass(frozen=True, eq=False)
class IdealGas:
    """A gas of density `P molar_mass / (R temperature)`. Not collective.

    Each property is a number, Constant, Function or UFL expression, and is read at every step.

    Attributes:
        molar_mass: In kg/mol: 0.016 for methane.
        viscosity: In Pa s.
        temperature: In K.
    """

    molar_mass: Any
    viscosity: Any
    temperature: Any

    def __post_init__(self) -> None:
        _check_numbers(self)


@dataclass(frozen=True, eq=False)
class Rock:
    """A rock in which `-grad P = viscosity K^-1 v + forchheimer density |v| v`. Not collective.

    Each property is a number, Constant, Function or UFL expression, and is read at every step.

    Attributes:
        permeability: K in m^2: a scalar, a symmetric tensor, or the vector of its diagonal.
        porosity: In (0, 1].
        forchheimer: In 1/m, shaped in any of the ways that the permeability may be.
        klinkenberg: In Pa. The gas slips, so that K grows by the factor `1 + klinkenberg / P`.
        compressibility: In 1/Pa. The porosity grows by the factor
            `1 + compressibility (P - initial pressure)`.
    """

    permeability: Any
    porosity: Any
    forchheimer: Any = 0
    klinkenberg: Any = 0
    compressibility: Any = 0

    def __post_init__(self) -> None:
        _check_numbers(self)


def _check_numbers(material: IdealGas | Rock) -> None:
    """Plain scalars are refused on the line that states them; the rest need the mesh."""
    for name in (field.name for field in fields(material)):
        value = plain(name, getattr(material, name))
        if value is not None and value.ndim == 0 and RULES[name].breaches(value, 0):
            raise ValueError(RULES[name].message(name, value))
