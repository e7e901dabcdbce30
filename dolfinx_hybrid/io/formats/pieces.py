"""Grids that come in pieces, or with separate points for each cell, joined into one mesh."""

from dataclasses import replace

import numpy as np

from dolfinx_hybrid.io.formats.cells import Block
from dolfinx_hybrid.io.formats.records import DamagedError, MeshFile
from dolfinx_hybrid.mesh.arrays import estimate_round_off, label_coincident, pad_to_3d


def join_pieces(pieces: list[MeshFile]) -> MeshFile:
    """One mesh, without the copies of points that are made for each piece or for each cell.

    Points that coincide within a connected piece stay apart, as they may be meant as a wall.
    """
    pieces = [piece for piece in pieces if piece.blocks]
    if not pieces:
        return MeshFile(np.empty((0, 3)), [])
    sizes = [len(piece.points) for piece in pieces]
    points = np.concatenate([pad_to_3d(piece.points) for piece in pieces])
    blocks = [
        Block(block.shape, block.nodes + start)
        for piece, start in zip(pieces, np.cumsum([0, *sizes]), strict=False)
        for block in piece.blocks
    ]
    arrays = {
        name: [part for piece in pieces for part in piece.arrays[name]]
        for name in pieces[0].arrays
        if all(name in piece.arrays for piece in pieces)
    }
    bulk_nodes = pieces[0].bulk_nodes if len(pieces) == 1 else None
    file = replace(pieces[0], points=points, blocks=blocks, arrays=arrays, bulk_nodes=bulk_nodes)
    file.warnings = [warning for piece in pieces for warning in piece.warnings]

    numbers = [piece.mesh_nodes for piece in pieces if piece.mesh_nodes is not None]
    if len(numbers) == len(pieces):
        return _merge_by_number(file, np.concatenate(numbers))
    tdim = max(block.dim for block in blocks)
    cells = [block.nodes for block in blocks if block.dim == tdim]
    is_cellwise = np.bincount(np.concatenate([rows.ravel() for rows in cells])).max() == 1
    if tdim < 2 or not (is_cellwise or len(pieces) > 1) or not np.isfinite(points).all():
        return file
    first = label_coincident(points, min(estimate_round_off(points, rows) for rows in cells))
    if not is_cellwise:
        own, owners = np.arange(len(points)), np.repeat(np.arange(len(pieces)), sizes)
        first = np.where(np.isin(first, first[owners != owners[first]]), first, own)
    return replace(file, blocks=[Block(block.shape, first[block.nodes]) for block in blocks])


def _merge_by_number(file: MeshFile, numbers: np.ndarray) -> MeshFile:
    """Keep one point for each node of the mesh, and none of those added for a field's degree."""
    _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    blocks = []
    for block in file.blocks:
        nodes = block.nodes[:, numbers[block.nodes[0]] >= 0]
        if np.any(numbers[nodes] < 0) or nodes.shape[1] < block.vertices.shape[1]:
            raise DamagedError("its array 'mesh_node' does not number the nodes of every cell")
        blocks.append(Block(block.shape, inverse[nodes]))
    return replace(file, points=file.points[first], blocks=blocks, bulk_nodes=None)
