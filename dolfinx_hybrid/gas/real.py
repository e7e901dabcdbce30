"""A real gas at one temperature, and its pseudo-pressure."""

from typing import Any, Self

import numpy as np
import numpy.typing as npt

from dolfinx_hybrid.gas.coolprop import isotherm
from dolfinx_hybrid.gas.fluid import Fluid, positive_root, signed_root
from dolfinx_hybrid.kernels.tabulated import Table
from dolfinx_hybrid.transient.arguments import positive

_ROWS = 200  # a shorter table is refined to about this many
_EVEN_ROWS, _EVEN_ERROR = 400, 1e-5
_SLACK = 1e-6  # a pressure this near to the end of the table counts as inside


class RealGas:
    """A gas whose density and viscosity depend on the pressure. Not collective.

    Args:
        fluid: A name or mixture that CoolProp knows, such as "CO2" or, by mole fractions,
            "Methane[0.9]&Ethane[0.1]".
        temperature: In K: one number, for all places and times.

    Attributes:
        density: In kg/m^3, of a pressure in Pa: a number, an array or UFL.
        viscosity: In Pa s, likewise.
        pressure_range: The lowest and the highest pressure of its table, in Pa.
    """

    def __init__(self, fluid: str, temperature: float) -> None:
        if not isinstance(fluid, str):
            raise TypeError(f'fluid must be a name such as "Methane", not {fluid!r}.')
        if hasattr(temperature, "ufl_shape"):
            raise TypeError("A RealGas has one fixed temperature: pass a number, in K.")
        temperature = positive("temperature", temperature)
        self.density, self.viscosity, self._condensed, self._why_it_ends = isotherm(
            fluid, temperature
        )
        self.pressure_range = 0.0, float(self.density.x[-1])
        self._name = f"{fluid} at {temperature:g} K"

    @classmethod
    def from_table(
        cls, pressure: npt.ArrayLike, density: npt.ArrayLike, viscosity: npt.ArrayLike
    ) -> Self:
        """From columns in Pa, kg/m^3 and Pa s. Pressure and density must rise from row to row.

        For an Eclipse PVDG table, the density is that at the surface over Bg.
        """
        given = Table(pressure, density), Table(pressure, viscosity)
        x, rho, mu = given[0].x, given[0].y, given[1].y
        for is_bad, rule in (
            (x < 0, "pressure must be absolute, and not negative"),
            (np.where(x > 0, np.diff(rho, prepend=0) <= 0, rho != 0), "density must rise from 0"),
            (mu <= 0, "viscosity must be above zero"),
        ):
            if is_bad.any():
                raise ValueError(
                    f"The table's {rule}. Mend row {np.argmax(is_bad)} (counting from 0)."
                )
        gas = cls.__new__(cls)
        gas.pressure_range = float(x[0]), float(x[-1])
        gas._name, gas._condensed = "the gas", (np.inf, np.inf)
        gas._why_it_ends = "as its rows do"
        if x[0] > 0:  # go on to vacuum, for Newton's method to pass through
            x, rho, mu = np.append(0, x), np.append(0, rho), np.append(mu[0], mu)
        gas.density, gas.viscosity = Table(x, rho), Table(x, mu)
        return gas

    def fluid(self) -> Fluid:
        """Its laws in the pseudo-pressure `p = (2 / c) int_0^P density / viscosity dP`.

        The constant c makes p tend to P^2 at low pressure. The tables are over sqrt(p), in which
        they are smooth down to vacuum.
        """
        rows = len(self.density.x)
        places = np.linspace(0, rows - 1, (rows - 1) * max(_ROWS // rows, 1) + 1)
        x = np.interp(places, np.arange(rows), self.density.x)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        inside = x[:-1] + np.diff(x) * (nodes[:, None] + 1) / 2
        c = float(self.density.slope(0) / self.viscosity(0))
        gains = weights @ (self.density(inside) / self.viscosity(inside)) * np.diff(x) / c
        roots = np.sqrt(np.append(0, np.cumsum(gains)))
        rho, mu = self.density(x), self.viscosity(x)
        slopes = np.append(1, (rho / mu)[1:] / (c * roots[1:]))
        root_of, pressure_of = Table(x, roots, slopes), Table(roots, x, 1 / slopes)
        # Fritsch and Carlson's bound on the slopes keeps the density monotone.
        secants = np.pad(np.diff(rho) / np.diff(roots), 1, mode="edge")
        steepest = 3 * np.minimum(secants[:-1], secants[1:])
        density = Table(roots, rho, np.minimum(self.density.slope(x) / slopes, steepest))
        inertia = Table(roots, 2 / (c * mu), -2 / (c * mu**2) * self.viscosity.slope(x) / slopes)
        pressure_of, density, inertia = map(_evenly_spaced, (pressure_of, density, inertia))

        def exact_pressure(p: Any) -> Any:
            """One Newton step inverts `root_of` to round-off."""
            result = pressure_of(root := signed_root(p))
            return result - (root_of(result) - root) / root_of.slope(result)

        return Fluid(
            unknown=lambda P: (root := root_of(P)) * abs(root),
            pressure=exact_pressure,
            quick_pressure=lambda p: pressure_of(signed_root(p)),
            density=lambda p: density(signed_root(p)),
            viscous=2 / c,
            inertial=lambda p: inertia(positive_root(p)),
            weight=lambda p: density(positive_root(p)) ** 2 * inertia(positive_root(p)),
            properties=lambda P, _: (self.density(P), self.viscosity(P)),
            out_of_range=self._out_of_range,
        )

    def _out_of_range(self, lowest: float, highest: float) -> tuple[bool, str] | None:
        (first, last), (dew, single) = self.pressure_range, self._condensed
        if highest > dew and lowest < single:
            where = f"above {dew:.6g}" if single == np.inf else f"from {dew:.6g} to {single:.6g}"
            message = f"{self._name} condenses {where} Pa, and a phase change is not modelled"
            return highest < single, message
        if highest > last * (1 + _SLACK) or (first > 0 and lowest < first * (1 - _SLACK)):
            message = f"the table of {self._name} reaches from {first:.6g} to {last:.6g} Pa only"
            remedy = "Give RealGas.from_table a wider one"
            return highest > last * (1 + _SLACK), f"{message}, {self._why_it_ends}. {remedy}"
        return None


def _evenly_spaced(table: Table) -> Table:
    """The kernel finds such rows without a search. Near a critical point they are too coarse."""
    x = np.linspace(table.x[0], table.x[-1], _EVEN_ROWS)
    even = Table(x, table(x), table.slope(x))
    return even if np.allclose(even(table.x), table.y, rtol=_EVEN_ERROR, atol=0) else table
