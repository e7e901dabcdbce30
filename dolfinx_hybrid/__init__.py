"""Nonlinear flow in porous media for FEniCSx: `G(u) + grad p = 0`, `R(p) + div u = f`."""

from importlib.metadata import version

from mpi4py import MPI as _MPI  # noqa: F401  (some builds of PETSc need MPI loaded first)

from dolfinx_hybrid import gas, io, laws, multigrid, nonconforming
from dolfinx_hybrid.conditions import FluxBC, PressureBC, RateBC
from dolfinx_hybrid.errors import ConvergenceError, IllPosedError
from dolfinx_hybrid.problem import HybridProblem
from dolfinx_hybrid.solution import Solution

__version__ = version("dolfinx-hybrid")
__all__ = [
    "ConvergenceError",
    "FluxBC",
    "HybridProblem",
    "IllPosedError",
    "PressureBC",
    "RateBC",
    "Solution",
    "gas",
    "io",
    "laws",
    "multigrid",
    "nonconforming",
]
