"""The map from the reference cell, and the sizes that follow from it."""

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.grid import Grid


def nodes(grid: Grid, cells: np.ndarray) -> np.ndarray:
    """[cell, node, axis], the coordinates of these owned cells."""
    geometry = grid.mesh.geometry
    return geometry.x[grid.cell_nodes[cells], : geometry.dim]


def jacobians(grid: Grid, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """[cell, point, axis, reference axis], at points [point, axis] or [cell, point, axis]."""
    return jacobians_from_nodes(grid.shape_functions, nodes(grid, cells), points)


def jacobians_from_nodes(
    shape_functions: basix.finite_element.FiniteElement, x: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The same, from the coordinates [cell, node, axis]."""
    dim = points.shape[-1]
    flat = np.ascontiguousarray(points).reshape(-1, dim)
    gradients = np.moveaxis(shape_functions.tabulate(1, flat)[1:, :, :, 0], 0, -1)
    gradients = gradients.reshape(*points.shape[:-1], x.shape[1], dim)
    x = x - x[:, :1]  # so that a mesh far from the origin loses no digits
    if points.ndim == 2:  # one large product, after which each entry is contiguous over the cells
        return np.tensordot(gradients, x.T, (1, 1)).transpose(3, 0, 2, 1)
    return x.swapaxes(1, 2)[:, None] @ gradients


def determinants(J: np.ndarray) -> np.ndarray:
    """Of Jacobians. On a surface they have no sign."""
    if J.shape[-2] == 2:
        return J[..., 0, 0] * J[..., 1, 1] - J[..., 0, 1] * J[..., 1, 0]
    normal = [
        J[..., i, 0] * J[..., j, 1] - J[..., j, 0] * J[..., i, 1]
        for i, j in ((1, 2), (2, 0), (0, 1))
    ]
    if J.shape[-1] == 2:
        return np.sqrt(normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2)
    return normal[0] * J[..., 0, 2] + normal[1] * J[..., 1, 2] + normal[2] * J[..., 2, 2]


def quadrature_weights(
    grid: Grid, points: np.ndarray, weights: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """[point, cell], from a rule on the reference cell."""
    batches = np.array_split(cells, len(cells) * len(points) // 2**16 + 1)  # to bound the memory
    sizes = np.concatenate([determinants(jacobians(grid, points, batch)) for batch in batches])
    return np.abs(sizes.T) * weights[:, None]


def is_affine(grid: Grid, cells: np.ndarray) -> np.ndarray:
    """Whether the map of each of these owned cells is, up to the round-off of its coordinates."""
    reference = np.pad(grid.shape_functions.points, ((0, 0), (0, 1)), constant_values=1)
    bending = np.linalg.svd(reference)[0][:, reference.shape[1] :]
    result = np.ones(len(cells), dtype=bool)
    for axis in grid.mesh.geometry.x.T[: grid.mesh.geometry.dim]:
        x = axis[grid.cell_nodes[cells].T]
        result &= (np.abs(bending.T @ (x - x[0])) <= 1e-15 * np.abs(x).max(axis=0)).all(axis=0)
    return result


def area_vectors(grid: Grid, tables: Tables, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """[point, facet, axis]: outward normals, scaled so that their weighted lengths are areas."""
    J, normals = jacobians(grid, tables.facet_points[sides], cells), tables.facet_normals[sides]
    if J.shape[-1] < J.shape[-2]:  # complete the frame with the surface's unit normal
        across = np.cross(J[..., 0], J[..., 1]) / determinants(J)[..., None]
        J, normals = np.concatenate([J, across[..., None]], -1), np.pad(normals, ((0, 0), (0, 1)))
    directions = np.linalg.solve(J.swapaxes(2, 3), normals[:, None, :, None])[..., 0]
    return (np.abs(determinants(J))[..., None] * directions).swapaxes(0, 1)


def diameters(grid: Grid) -> np.ndarray:
    """The greatest distance between two corners of each owned cell."""
    return grid.mesh.h(grid.mesh.topology.dim, grid.cells[: grid.num_cells])


def extent(grid: Grid) -> np.ndarray:
    """The sides of the box around the mesh. Collective."""
    axes = grid.mesh.geometry.x.T[: grid.mesh.geometry.dim]
    bounds = [[x.max(initial=-np.inf), -x.min(initial=np.inf)] for x in axes]
    return reduced(grid.comm, bounds, MPI.MAX).sum(axis=1)
