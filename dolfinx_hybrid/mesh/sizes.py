"""UFL's cell sizes on any cell. FFCx has some only on simplices, and none on curved cells."""

import itertools

import basix
import numpy as np
import ufl

from dolfinx_hybrid.mesh import geometry
from dolfinx_hybrid.mesh.grid import Grid

CellSize = (
    ufl.CellVolume
    | ufl.CellDiameter
    | ufl.Circumradius
    | ufl.MinCellEdgeLength
    | ufl.MaxCellEdgeLength
)


def cell_size(size: ufl.core.expr.Expr, grid: Grid, cells: np.ndarray) -> np.ndarray:
    """This size of these owned cells. Not collective.

    Lengths are measured between vertices. The circumradius of a quadrilateral or hexahedron is
    half its diameter.
    """
    mesh = grid.mesh
    if isinstance(size, ufl.CellVolume):
        degree = mesh.topology.dim * grid.shape_functions.degree - 1
        points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
        return geometry.quadrature_weights(grid, points, weights, cells).sum(axis=0)
    nodes = geometry.nodes(grid, cells)
    vertices, edges = basix.topology(mesh.basix_cell())[:2]
    if isinstance(size, ufl.Circumradius) and len(vertices) == mesh.topology.dim + 1:
        spans = nodes[:, 1 : len(vertices)] - nodes[:, :1]
        halves = (spans**2).sum(axis=2, keepdims=True) / 2
        return np.linalg.norm(np.linalg.pinv(spans) @ halves, axis=(1, 2))
    if isinstance(size, ufl.CellDiameter | ufl.Circumradius):
        edges = [list(pair) for pair in itertools.combinations(range(len(vertices)), 2)]
    first, second = np.transpose(edges)
    lengths = np.linalg.norm(nodes[:, first] - nodes[:, second], axis=2)
    if isinstance(size, ufl.MinCellEdgeLength):
        return lengths.min(axis=1)
    return lengths.max(axis=1) / (2 if isinstance(size, ufl.Circumradius) else 1)
