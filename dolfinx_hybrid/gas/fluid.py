"""A gas's laws in the unknown p, which is P |P| or the pseudo-pressure, and the rock's on top."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl

from dolfinx_hybrid import laws

GAS_CONSTANT = 8.31446261815324  # J/(mol K), exact in the SI


class Fluid(NamedTuple):
    """With the mass flux u: `-grad p = viscous K^-1 u + inertial forchheimer |u| u - weight g`.

    Attributes:
        unknown, pressure: From P in Pa to p, and back. They take arrays or UFL.
        quick_pressure: Like `pressure`, to five digits or more, for the laws of the cells.
        density, inertial, weight: UFL, of p.
        properties: Density and viscosity as numbers, of P and the values of the inputs.
        out_of_range: Takes the lowest and the highest P. If the gas's model does not hold there, it
            returns whether the highest is at fault, and the cause.
    """

    unknown: Callable[[Any], Any]
    pressure: Callable[[Any], Any]
    quick_pressure: Callable[[Any], Any]
    density: Callable[[Any], Any]
    viscous: Any
    inertial: Callable[[Any], Any]
    weight: Callable[[Any], Any]
    properties: Callable[[Any, Mapping[str, np.ndarray]], tuple[Any, Any]]
    out_of_range: Callable[[float, float], tuple[bool, str] | None] | None = None


def signed_root(p: Any) -> Any:
    """The P of p = |P| P, for UFL or arrays."""
    module = ufl if isinstance(p, ufl.core.expr.Expr) else np
    return module.sign(p) * module.sqrt(abs(p))


def positive_root(p: Any) -> Any:
    """sqrt(p) in UFL, with a finite slope at and below vacuum."""
    return ufl.sqrt(ufl.max_value(p, 1e-12))


def ideal_fluid(inputs: Mapping[str, Any]) -> Fluid:
    """An ideal gas in p = |P| P, from the inputs as UFL."""

    def gamma(inputs: Mapping[str, Any]) -> Any:
        return inputs["molar_mass"] / (GAS_CONSTANT * inputs["temperature"])

    return Fluid(
        unknown=lambda P: P * abs(P),
        pressure=signed_root,
        quick_pressure=signed_root,
        density=laws.gas_storage(gamma(inputs)),
        viscous=2 * inputs["viscosity"] / gamma(inputs),
        inertial=lambda p: 2 / gamma(inputs),
        weight=lambda p: 2 * gamma(inputs) * p,
        properties=lambda P, values: (gamma(values) * P, values["viscosity"]),
    )


def resistance(fluid: Fluid, inputs: Mapping[str, Any]) -> Callable[[Any, Any], Any]:
    """G, from the inputs as UFL. A term whose coefficient is a plain zero is left out."""
    k, beta, slip = inputs["permeability"], inputs["forchheimer"], inputs["klinkenberg"]
    if len(k.ufl_shape) == 1:
        inverse = ufl.as_vector([1 / component for component in k])
    else:
        inverse = ufl.inv(k) if k.ufl_shape else 1 / k

    def G(u: Any, p: Any) -> Any:
        viscous = fluid.viscous * inverse
        if not isinstance(slip, ufl.classes.Zero):
            P = fluid.quick_pressure(positive_root(p) ** 2)
            viscous *= P / (P + slip)
        force = fluid.weight(p) * inputs["gravity"] if "gravity" in inputs else None
        return laws.forchheimer(viscous, fluid.inertial(p) * beta, force)(u, p)

    return G


def storage(fluid: Fluid, inputs: Mapping[str, Any], reference: Any) -> Callable[[Any], Any]:
    """The gas in a unit of volume. The porosity is the given one at the pressure `reference`."""

    def stored(p: Any) -> Any:
        if isinstance(inputs["compressibility"], ufl.classes.Zero):
            return inputs["porosity"] * fluid.density(p)
        growth = inputs["compressibility"] * (abs(fluid.quick_pressure(p)) - reference)
        return inputs["porosity"] * (1 + growth) * fluid.density(p)

    return stored
