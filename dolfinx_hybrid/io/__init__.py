"""Meshes and fields in, ParaView files and pictures out."""

from dolfinx_hybrid.io.grids import grid_to_cells
from dolfinx_hybrid.io.meshes import read_mesh
from dolfinx_hybrid.io.numbers import read_numbers
from dolfinx_hybrid.io.paraview import TimeSeries, write_solution
from dolfinx_hybrid.io.pictures import plot_solution

__all__ = [
    "TimeSeries",
    "grid_to_cells",
    "plot_solution",
    "read_mesh",
    "read_numbers",
    "write_solution",
]
