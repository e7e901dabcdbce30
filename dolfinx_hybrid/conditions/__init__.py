"""Boundary conditions and wells, one kind to a file. A boundary facet that none names is closed."""

from dolfinx_hybrid.conditions.base import Condition
from dolfinx_hybrid.conditions.flux import FluxBC
from dolfinx_hybrid.conditions.pressure import PressureBC
from dolfinx_hybrid.conditions.rate import RateBC
from dolfinx_hybrid.conditions.robin import RobinBC
from dolfinx_hybrid.conditions.seepage import SeepageBC
from dolfinx_hybrid.conditions.well import Well

__all__ = ["Condition", "FluxBC", "PressureBC", "RateBC", "RobinBC", "SeepageBC", "Well"]
