"""UFL's cell sizes on any cell. FFCx has some only on simplices, and none on curved cells."""

import itertools

import basix
import numpy as np
import ufl
from dolfinx import mesh as dmesh

CellSize = (
    ufl.CellVolume
    | ufl.CellDiameter
    | ufl.Circumradius
    | ufl.MinCellEdgeLength
    | ufl.MaxCellEdgeLength
)


def cell_size(size: ufl.core.expr.Expr, mesh: dmesh.Mesh, cells: np.ndarray) -> np.ndarray:
    """This size of these cells. Not collective.

    Lengths are measured between vertices. The circumradius of a quadrilateral or hexahedron is
    half its diameter.
    """
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    nodes = nodes - nodes[:, :1]
    if isinstance(size, ufl.CellVolume):
        return _volumes(mesh, nodes)
    vertices, edges = basix.topology(mesh.basix_cell())[:2]
    if isinstance(size, ufl.Circumradius) and len(vertices) == mesh.topology.dim + 1:
        spans = nodes[:, 1 : len(vertices)]
        halves = (spans**2).sum(axis=2, keepdims=True) / 2
        return np.linalg.norm(np.linalg.pinv(spans) @ halves, axis=(1, 2))
    if isinstance(size, ufl.CellDiameter | ufl.Circumradius):
        edges = [list(pair) for pair in itertools.combinations(range(len(vertices)), 2)]
    first, second = np.transpose(edges)
    lengths = np.linalg.norm(nodes[:, first] - nodes[:, second], axis=2)
    if isinstance(size, ufl.MinCellEdgeLength):
        return lengths.min(axis=1)
    return lengths.max(axis=1) / (2 if isinstance(size, ufl.Circumradius) else 1)


def _volumes(mesh: dmesh.Mesh, nodes: np.ndarray) -> np.ndarray:
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    points, weights = basix.make_quadrature(
        mesh.basix_cell(), mesh.topology.dim * element.degree - 1
    )
    jacobians = np.einsum("kqn,cni->cqki", element.tabulate(1, points)[1:, :, :, 0], nodes)
    if mesh.topology.dim == 3:
        return np.abs(np.linalg.det(jacobians)) @ weights
    return np.linalg.norm(np.cross(jacobians[:, :, 0], jacobians[:, :, 1]), axis=2) @ weights
