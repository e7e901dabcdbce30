"""Darcy-Forchheimer flow of an ideal gas, in SI units."""

from dolfinx_hybrid.gas.flow import GasFlow
from dolfinx_hybrid.gas.materials import IdealGas, Rock
from dolfinx_hybrid.gas.records import Ledger, Step

__all__ = ["GasFlow", "IdealGas", "Ledger", "Rock", "Step"]
