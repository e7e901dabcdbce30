"""Darcy-Forchheimer flow of a gas, in SI units."""

from dolfinx_hybrid.gas.flow import GasFlow
from dolfinx_hybrid.gas.materials import IdealGas, Rock
from dolfinx_hybrid.gas.real import RealGas
from dolfinx_hybrid.transient import Ledger, Step

__all__ = ["GasFlow", "IdealGas", "Ledger", "RealGas", "Rock", "Step"]
