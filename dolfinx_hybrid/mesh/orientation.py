"""One order for the multipliers of a facet, whichever cell or rank looks at it."""

import itertools

import basix
import numpy as np
from dolfinx import mesh as dmesh

from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh.grid import Grid

# In no simple ratio, so that no two nodes of a facet come to lie at the same height.
_HEIGHTS = np.array([0, 1, np.pi, np.e**3])


def node_order(tables: Tables, vertices: np.ndarray) -> np.ndarray:
    """[..., node], the place of each of a facet's nodes in the shared order.

    The corners get heights that rise with their global numbers, and the nodes are sorted by the
    height that is interpolated to them.

    Args:
        tables: Of the element.
        vertices: [..., corner], global numbers, in the order of the reference facet's corners.
    """
    count = vertices.shape[-1]
    pairs = list(itertools.combinations(range(count), 2))

    def code(numbers: np.ndarray) -> np.ndarray:
        bits = [(numbers[..., a] > numbers[..., b]) << k for k, (a, b) in enumerate(pairs)]
        return np.sum(bits, axis=0)

    ranks = np.array(list(itertools.permutations(range(count))))
    linear = basix.create_element(basix.ElementFamily.P, tables.facet, 1)
    heights = _HEIGHTS[ranks] @ linear.tabulate(0, tables.multiplier_nodes)[0, :, :, 0].T
    orders = np.zeros((2 ** len(pairs), heights.shape[1]), dtype=np.int32)
    orders[code(ranks)] = heights.argsort(axis=1).argsort(axis=1)
    return orders[code(vertices)]


def facet_nodes(grid: Grid, tables: Tables, cells: np.ndarray) -> np.ndarray:
    """[cell, facet of the cell, node]: `nodes to a facet * facet + place in the shared order`."""
    facets, count = grid.cell_facets.take(cells, axis=0)[..., None], len(tables.multiplier_nodes)
    if count == 1:
        return facets
    vertices = global_vertices(grid.mesh, cell_vertices(grid.mesh)[cells])
    return count * facets + node_order(tables, vertices[:, basix.topology(tables.cell)[-2]])


def cell_vertices(mesh: dmesh.Mesh) -> np.ndarray:
    """[cell, corner], for owned and ghost cells."""
    topology = mesh.topology
    return topology.connectivity(topology.dim, 0).array.reshape(-1, mesh.ufl_cell().num_vertices)


def global_vertices(mesh: dmesh.Mesh, vertices: np.ndarray) -> np.ndarray:
    """The global numbers of an array of local vertices."""
    return mesh.topology.index_map(0).local_to_global(vertices.ravel()).reshape(vertices.shape)
