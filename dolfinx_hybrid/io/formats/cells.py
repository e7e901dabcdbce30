"""The cell types of mesh files, and their node orders."""

from pathlib import Path
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

# For each shape: its dimension, its number of vertices, and DOLFINx's name.
SHAPES = {
    "vertex": (0, 1, "point"),
    "line": (1, 2, "interval"),
    "triangle": (2, 3, "triangle"),
    "quad": (2, 4, "quadrilateral"),
    "tetra": (3, 4, "tetrahedron"),
    "hexahedron": (3, 8, "hexahedron"),
    "wedge": (3, 6, "prism"),
    "pyramid": (3, 5, "pyramid"),
}


class Block(NamedTuple):
    """Elements of one type, as rows of nodes in VTK's order, which starts with the vertices."""

    shape: str
    nodes: np.ndarray

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return SHAPES[self.shape][0]

    @property
    def vertices(self) -> np.ndarray:
        """The rows without their higher-order nodes."""
        return self.nodes[:, : SHAPES[self.shape][1]]

    @property
    def cell_type(self) -> str:
        """DOLFINx's name of the shape."""
        return SHAPES[self.shape][2]

    @property
    def kind(self) -> str:
        """The type for messages, such as "quad" or "quad8"."""
        width = self.nodes.shape[1]
        return self.shape if width == SHAPES[self.shape][1] else f"{self.shape}{width}"

    def in_dolfinx_order(self) -> np.ndarray:
        """The rows as DOLFINx takes them."""
        return self.nodes[:, cell_perm_vtk(CellType[self.cell_type], self.nodes.shape[1])]


def refuse_flat_cells(cell_type: str, cells: np.ndarray, path: Path) -> None:
    """Refuse cells, in DOLFINx's node order, that have a facet twice.

    DOLFINx writes out of bounds on those. A quadrilateral that is collapsed to a triangle passes.
    """
    entities = basix.topology(basix.CellType[cell_type])
    vertices = np.sort(cells[:, : len(entities[0])], axis=1)
    collapsed = cells[(vertices[:, 1:] == vertices[:, :-1]).any(axis=1)]
    facets = np.sort(collapsed[:, np.array(entities[-2])], axis=2)
    first, second = np.triu_indices(facets.shape[1], 1)
    if (facets[:, first] == facets[:, second]).all(axis=2).any():
        raise ValueError(
            f"{path} has cells that repeat a node, and so are flat. Remove them, or if the file "
            "is damaged, copy or export it again."
        )


def describe_unsupported(kind: str) -> str:
    """The message for cells that the solver does not take."""
    return (
        f"Cells of type {kind} are not supported. Remesh with triangles, quadrilaterals, "
        "tetrahedra or hexahedra, of first or complete second order "
        "(in Gmsh: Mesh.ElementOrder = 1 or 2, and Mesh.SecondOrderIncomplete = 0)."
    )
