"""A separate file of facets, tied to the mesh that it belongs to."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hybrid.io.formats.records import Group, MeshFile
from dolfinx_hybrid.mesh import arrays


def match_nodes(facets: MeshFile, file: MeshFile, cells: np.ndarray, both: str) -> np.ndarray:
    """For each node of a file of facets, its index in the mesh's file."""
    # Either file may have lost its z column.
    width = min(facets.points.shape[1], file.points.shape[1])
    if not np.ptp(file.points[:, 2:], axis=0).any():
        width = 2
    own, points = facets.points[:, :width], file.points[:, :width]
    tolerance = arrays.estimate_round_off(points.astype(min(own.dtype, points.dtype)), cells)
    used = np.unique(cells)
    # Numbers come first, as they tell coincident nodes apart.
    for nodes in (facets.bulk_nodes, np.arange(len(own))):
        if (
            nodes is not None
            and len(nodes) == len(own)
            and np.all((nodes >= 0) & (nodes < len(points)))
            and np.all(np.abs(own - points[nodes]) <= tolerance)
            and (nodes is facets.bulk_nodes or np.array_equal(own, points))
            and all(np.isin(nodes[block.vertices], used).any() for block in facets.blocks)
        ):
            return nodes
    distances, nearest = KDTree(points[used]).query(own)
    for block in facets.blocks:
        if len(far := block.vertices[distances[block.vertices] > tolerance]):
            raise ValueError(
                f"{both} have different nodes: the mesh has none at {own[far[0]].tolist()}. "
                "Export both from the same mesh."
            )
    return used[nearest]


def make_one_group(facets: MeshFile, path: Path, tdim: int, groups: list[Group]) -> list[Group]:
    """All the facets in a file, under the next free tag."""
    blocks = [block for block in facets.blocks if block.dim < tdim and len(block.nodes)]
    if not blocks:
        raise ValueError(f"{path} has no facets. Pass the file of the boundary as `facet_path`.")
    dim = max(block.dim for block in blocks)
    tag = 1 + max((group.tag for group in groups if group.dim == dim), default=0)
    return [Group(dim, tag, b.vertices) for b in blocks if b.dim == dim]
