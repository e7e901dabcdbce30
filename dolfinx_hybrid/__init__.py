"""Nonlinear flow in porous media for FEniCSx: `G(u) + grad p = 0`, `R(p) + div u = f`."""

from importlib.metadata import version

from dolfinx_hybrid import versions as _versions  # noqa: F401  (it must run before the others)

# isort: split
from dolfinx_hybrid import gas, io, laws, multigrid, nonconforming
from dolfinx_hybrid.conditions import FluxBC, PressureBC, RateBC, RobinBC, SeepageBC, Well
from dolfinx_hybrid.errors import ConvergenceError, IllPosedError
from dolfinx_hybrid.problem import HybridProblem
from dolfinx_hybrid.solution import Solution
from dolfinx_hybrid.transient import Transient

__version__ = version("dolfinx-hybrid")
__all__ = [
    "ConvergenceError",
    "FluxBC",
    "HybridProblem",
    "IllPosedError",
    "PressureBC",
    "RateBC",
    "RobinBC",
    "SeepageBC",
    "Solution",
    "Transient",
    "Well",
    "gas",
    "io",
    "laws",
    "multigrid",
    "nonconforming",
]
