"""Where the wells meet the cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_hybrid.conditions.base import Place
from dolfinx_hybrid.kernels.tables import Tables
from dolfinx_hybrid.mesh import paths
from dolfinx_hybrid.mesh.grid import Grid, position
from dolfinx_hybrid.mesh.points import as_points


class Perforations(NamedTuple):
    """Those of all wells, well by well and along each path. Every rank holds them all.

    Points have three coordinates. In 2D a path is a unit length along z.

    Attributes:
        dim: Of the mesh.
        names, paths: For each well, what messages call it, and [point, 3].
        wells: For each perforation, its well.
        lengths: Of the path in the cell, times the cell's share of the bore's circumference.
        distances, points, tangents: Of the middle of that part of the path.
        nodes: [perforation, node, 3], of the cell.
        centres: Where the cell's pressure is that of a fluid at rest.
        cells, own: This rank's cells, in the order of its links, and the perforation of each.
        order: The link of each perforation, among those of all ranks.
    """

    dim: int
    names: Sequence[str]
    paths: Sequence[np.ndarray]
    wells: np.ndarray
    lengths: np.ndarray
    distances: np.ndarray
    points: np.ndarray
    tangents: np.ndarray
    nodes: np.ndarray
    centres: np.ndarray
    cells: np.ndarray
    own: np.ndarray
    order: np.ndarray

    @property
    def are_tetrahedra(self) -> bool:
        """Whether the cells are."""
        return (self.dim, self.nodes.shape[1]) == (3, 4)

    def of(self, well: int) -> slice:
        """One well's perforations."""
        return slice(*np.searchsorted(self.wells, [well, well + 1]))

    def name(self, perforation: int) -> str:
        """That of its well."""
        return self.names[self.wells[perforation]]

    def near(self, perforation: int) -> str:
        """The position of its cell, for a message."""
        size = np.ptp(self.nodes[perforation], axis=0)[: self.dim].min()
        return position(self.centres[perforation, : self.dim], size)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """[well, ...], the mean by length of values [perforation, ...]."""
        starts = np.searchsorted(self.wells, np.arange(len(self.paths)))
        shares = self.lengths / np.add.reduceat(self.lengths, starts)[self.wells]
        return np.add.reduceat((values.T * shares).T, starts)

    def gathered(self, grid: Grid, values: np.ndarray) -> np.ndarray:
        """[perforation, ...], from each rank's values [link, ...]. Collective."""
        return np.concatenate(grid.comm.allgather(values))[self.order]


def chosen(parameters: dict, which: Any) -> dict:
    """The law's parameters, each a number or an array over perforations, at some of those."""
    return {
        node: values[which] if np.ndim(values) else values for node, values in parameters.items()
    }


def as_path(path: npt.ArrayLike, dim: int, name: str) -> np.ndarray:
    """[point, 3], without repeated points."""
    x = as_points(path, dim, f"The path of {name}")
    x = x[np.diff(x, axis=0, prepend=np.inf).any(axis=1)]
    if dim == 2 and len(x) == 1:
        return np.array([[*x[0], -0.5], [*x[0], 0.5]])
    if dim == 2:
        raise ValueError(
            f"The path of {name} must be one point, as a well crosses a 2D mesh at right angles. "
            "For a drain in the mesh's plane, put a RateBC on interior facets."
        )
    if len(x) < 2:
        raise ValueError(f"The path of {name} needs two or more different points on a 3D mesh.")
    return x


def perforate(
    grid: Grid, tables: Tables, lines: Sequence[np.ndarray], places: Sequence[Place]
) -> Perforations:
    """From each well's path, and the owned cells that it runs through. Collective."""
    tube, columns = paths.tube_radius(grid), []
    names, claimed = [place.name for place in places], [place.cells for place in places]
    for well, (path, cells) in enumerate(zip(lines, claimed, strict=True)):
        _, lengths, distances = paths.trace(grid, path, tube, cells)
        columns.append(
            (np.full(len(cells), well), lengths, distances, *paths.along(path, distances))
        )
    cells = np.concatenate(claimed)
    local = [*map(np.concatenate, zip(*columns, strict=True))]
    by_rank = grid.comm.allgather([*local, grid.mesh.geometry.x[grid.cell_nodes[cells]]])
    wells, lengths, distances, points, tangents, nodes = map(
        np.concatenate, zip(*by_rank, strict=True)
    )
    shapes = tables.weights @ tables.geometry.tabulate(0, tables.points)[0, :, :, 0]
    centres = nodes[:, 0] + shapes / shapes.sum() @ (nodes - nodes[:, :1])
    # Cells that share a part of a path go by position, so that the partition changes nothing.
    keys = np.round(np.column_stack([centres, distances]) / (1e3 * tube))
    order = np.lexsort((*keys.T, wells))
    first = sum(len(part[0]) for part in by_rank[: grid.comm.rank])
    own = np.argsort(order)[first : first + len(cells)]
    table = (a[order] for a in (wells, lengths, distances, points, tangents, nodes, centres))
    return Perforations._make((tables.dim, names, lines, *table, cells, own, order))
