"""From what serial mesh files hold to the cells and the disjoint groups that DOLFINx takes."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from dolfinx_hybrid.io.facet_files import make_one_group, match_nodes
from dolfinx_hybrid.io.formats import choose_reader, dolfin_xml, name_in_errors
from dolfinx_hybrid.io.formats.cells import Block, describe_unsupported, refuse_flat_cells
from dolfinx_hybrid.io.formats.records import DamagedError, Group, MeshFile
from dolfinx_hybrid.io.groups import (
    STRAY_GROUP,
    Names,
    drop_overlaps,
    list_arrays,
    read_groups,
    read_node_sets,
)
from dolfinx_hybrid.mesh import arrays

logger = logging.getLogger("dolfinx_hybrid")


@dataclass
class Content:
    """A mesh: cells as rows of nodes in DOLFINx's order, and groups as rows of vertices."""

    cell_type: str
    points: np.ndarray
    cells: np.ndarray
    groups: dict[PhysicalGroup, np.ndarray]
    names: Names

    def without_arrays(self) -> "Content":
        """The share of a rank that did not read the file."""
        groups = {group: nodes[:0] for group, nodes in self.groups.items()}
        return replace(self, points=self.points[:0], cells=self.cells[:0], groups=groups)


def read_content(path: Path, facet_paths: Sequence[Path], tag_arrays: Sequence[str]) -> Content:
    """Read a mesh file, and any files of its facets, on this rank alone."""
    functions = [other for other in facet_paths if choose_reader(other) is dolfin_xml]
    file = _load(path, functions)
    block = _join_cells([block for block in file.blocks if len(block.nodes)], path)
    # Gmsh's format 2 lists a cell once for each group that it is in, and pieces hold ghost cells.
    cells = arrays.drop_repeats(block.in_dolfinx_order())
    refuse_flat_cells(block.cell_type, cells, path)
    others = {other: _load(other, []) for other in facet_paths if other not in functions}
    for facets in others.values():
        if facets.bulk_nodes is not None:  # its materials are those of the cells next to it
            facets.arrays.pop("MaterialIDs", None)
    offered = {name for source in (file, *others.values()) for name in list_arrays(source)}
    if missing := [name for name in tag_arrays if name not in offered]:
        raise ValueError(
            f"{path} has no cell array {missing[0]!r} to take tags from. "
            + (f"It has: {', '.join(sorted(offered))}." if offered else "Leave `tag_array` out.")
        )

    groups, names = read_groups(file, tag_arrays, path), dict(file.names)
    tagged = {other: read_groups(facets, tag_arrays, other) for other, facets in others.items()}
    # Files without tags come last, so that they get numbers which no other group has.
    for other in sorted(others, key=lambda other: not tagged[other]):
        facets, found = others[other], tagged[other]
        names |= facets.names
        if not found:
            found = make_one_group(facets, other, block.dim, groups)
            names[other.stem] = (found[0].dim, found[0].tag)
        nodes = match_nodes(facets, file, cells, f"{other} and {path}")
        groups += [group._replace(vertices=nodes[group.vertices]) for group in found]
    if file.node_sets:
        boundary = arrays.find_boundary_facets(block.cell_type, cells)
        found, new_names = read_node_sets(file, boundary, block.dim, groups)
        groups, names = groups + found, names | new_names

    # DOLFINx cannot distribute tags if there are nodes that no cell uses.
    is_used = np.zeros(len(file.points), dtype=bool)
    is_used[cells] = True
    renumbered = np.where(is_used, np.cumsum(is_used) - 1, -1)
    kept, aliases = drop_overlaps(_merge_parts(groups, path), names, path)
    content = Content(block.cell_type, file.points[is_used], renumbered[cells], {}, aliases)
    for key, vertices in kept.items():
        if vertices.shape[1] == _count_vertices(block, key.dim) and is_used[vertices].all():
            content.groups[key] = renumbered[vertices]
        else:
            logger.warning(STRAY_GROUP, path.name, aliases.describe(key))

    if repeats := len(content.points) - len(arrays.number_rows(content.points)[1]):
        logger.warning(
            "%s: %d nodes lie on top of others, and nothing flows between cells that do not share "
            "their nodes. Unless these are meant as walls, merge them (in Gmsh: Coherence Mesh).",
            path.name,
            repeats,
        )
    return content


def _load(path: Path, functions: list[Path]) -> MeshFile:
    reader = choose_reader(path)
    if functions and reader is not dolfin_xml:
        raise ValueError(f"{functions[0]} can only tag the .xml mesh that it was written for.")
    with name_in_errors(path):
        if path.is_file() and not path.stat().st_size:
            raise DamagedError("it is empty")
        file = dolfin_xml.read(path, functions) if functions else reader.read(path)
        for nodes in [block.nodes for block in file.blocks] + list(file.node_sets.values()):
            if np.any((nodes < 0) | (nodes >= len(file.points))):
                raise DamagedError("it has cells or sets whose nodes are missing")
    for warning in file.warnings:
        logger.warning("%s: %s", path.name, warning)
    return file


def _join_cells(blocks: list[Block], path: Path) -> Block:
    """The elements of the highest dimension, once they are known to be of one supported type."""
    tdim = max((block.dim for block in blocks), default=0)
    if tdim < 2:
        raise ValueError(
            f"{path} has no 2D or 3D cells. Once there is a physical group, Gmsh saves only what "
            "is in one: add a Physical Surface or Volume for the domain, and mesh with -2 or -3. "
            "If this file is only a boundary, pass it as `facet_path`."
        )
    blocks = [block for block in blocks if block.dim == tdim]
    counts: Counter[str] = Counter()
    for block in blocks:
        counts[block.kind] += len(block.nodes)
    if len(counts) > 1:
        listed = ", ".join(f"{count} {kind}" for kind, count in counts.items())
        raise ValueError(
            f"{path} mixes cell types ({listed}), and the solver needs a single one. Remesh: in "
            "Gmsh, leave out Recombine for triangles or tetrahedra only, or set "
            f"Mesh.SubdivisionAlgorithm = {tdim - 1} for "
            f"{'quadrilaterals' if tdim == 2 else 'hexahedra'} only."
        )
    joined = Block(blocks[0].shape, np.concatenate([block.nodes for block in blocks]))
    if joined.nodes.shape[1] not in arrays.NODE_COUNTS.get(joined.cell_type, ()):
        raise ValueError(f"{path}: {describe_unsupported(joined.kind)}")
    return joined


def _count_vertices(cells: Block, dim: int) -> int:
    """The number of vertices that an entity of the cells has, or 0 if they have no such entity."""
    if dim > cells.dim:
        return 0
    return dim + 1 if cells.shape in ("triangle", "tetra") else 2**dim


def _merge_parts(groups: list[Group], path: Path) -> list[Group]:
    """One record for each dimension and tag."""
    parts = defaultdict(list)
    for group in groups:
        if not -(2**31) <= group.tag < 2**31:
            raise ValueError(
                f"{path} has the tag {group.tag}, over DOLFINx's 32 bits. Renumber it."
            )
        if len(group.vertices):
            parts[group.dim, group.tag].append(group)
    merged = []
    for own in parts.values():
        # Triangles beside quadrilaterals get a fourth vertex, so that the group is found stray.
        width = max(group.vertices.shape[1] for group in own)
        rows = [np.pad(g.vertices, [(0, 0), (0, width - g.vertices.shape[1])], "edge") for g in own]
        merged.append(own[0]._replace(vertices=arrays.drop_repeats(np.concatenate(rows))))
    return merged
