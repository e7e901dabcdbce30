"""Ready-made laws. Coefficients are numbers, Constants, Functions or UFL expressions."""

from dolfinx_hybrid.laws.formulas import (
    darcy,
    forchheimer,
    forchheimer_inverse,
    gas_storage,
    power_law,
    storage,
    table,
)
from dolfinx_hybrid.laws.soil import van_genuchten

__all__ = [
    "darcy",
    "forchheimer",
    "forchheimer_inverse",
    "gas_storage",
    "power_law",
    "storage",
    "table",
    "van_genuchten",
]
