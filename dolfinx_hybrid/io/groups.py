"""Which groups of a mesh file become tags, and under which names."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from dolfinx_hybrid.io.formats.records import Group, MeshFile, split_by_tag
from dolfinx_hybrid.mesh.arrays import number_rows

logger = logging.getLogger("dolfinx_hybrid")

LATER_TAGS = (
    "%s: the tags %r are left out, as others of dimension %d come first. "
    "To read them, name them as `tag_array`."
)
STRAY_GROUP = (
    "%s: group %s is left out, as some of its elements are not part of any cell. "
    "In Gmsh, embed it in the domain, and put the whole domain in physical groups."
)
# What meshio, Gmsh, the FEniCSx tutorial and OpenGeoSys call the tags.
_TAG_ARRAYS = ("gmsh:physical", "CellEntityIds", "name_to_read", "MaterialIDs")
# Arrays of indices start like this.
_INDEX_ARRAYS = ("vtk", "gmsh:geometrical", "bulk_elem", "bulk_face", "bulk_edge", "number_bulk_")


class Names(dict[PhysicalGroup, list[str]]):
    """The names of each group that has any."""

    def describe(self, group: PhysicalGroup) -> str:
        """The group's name or number, for messages."""
        return repr(self[group][0]) if group in self else str(group.tag)


def list_arrays(file: MeshFile) -> set[str]:
    """The names of the arrays that could be asked for."""
    return {name for grid in (file, *file.tag_grids) for name in grid.arrays}


def read_groups(file: MeshFile, wanted: Sequence[str], path: Path) -> list[Group]:
    """All the groups of elements. Of several arrays for one dimension, a wanted one is read."""
    groups = file.groups + _read_tag_array(file, wanted, path)
    for grid in sorted(file.tag_grids, key=lambda grid: not grid.arrays.keys() & wanted):
        found = _read_tag_array(grid, [*wanted, *grid.arrays], path)
        if not {group.dim for group in found} & {group.dim for group in groups}:
            groups += found
        elif not wanted:
            logger.warning(LATER_TAGS, path.name, next(iter(grid.arrays)), found[0].dim)
    return groups


def _read_tag_array(file: MeshFile, wanted: Sequence[str], path: Path) -> list[Group]:
    """The groups in the array that the user names, or else in the one that must hold the tags."""
    integers = [
        name
        for name, parts in file.arrays.items()
        if all(part.dtype.kind in "iu" for part in parts) and not name.startswith(_INDEX_ARRAYS)
    ]
    named = [name for name in wanted if name in file.arrays]
    candidates = (named + [name for name in _TAG_ARRAYS if name in integers])[:1] or integers
    if len(candidates) > 1:
        logger.warning(
            "%s: no tags are read, as they could be any of %s. Name one as `tag_array`.",
            path.name,
            ", ".join(candidates),
        )
    if len(candidates) != 1:
        return []
    groups = []
    for block, tags in zip(file.blocks, file.arrays[candidates[0]], strict=True):
        if not np.all(np.isfinite(tags) & (tags == np.rint(tags))):
            raise ValueError(
                f"The array {candidates[0]!r} of {path} does not hold whole numbers, as tags are. "
                "Name another as `tag_array`."
            )
        groups += split_by_tag(block.dim, block.vertices, tags)
    # In Gmsh, 0 stands for no group.
    return [group for group in groups if group.tag or candidates[0] != "gmsh:physical"]


def read_node_sets(
    file: MeshFile, boundary: np.ndarray, tdim: int, groups: list[Group]
) -> tuple[list[Group], dict[str, tuple[int, int]]]:
    """For each set, the boundary facets with all their vertices in it, or else its vertices."""
    is_vertex = np.zeros(len(file.points), dtype=bool)
    for block in file.blocks:
        is_vertex[block.vertices] = True
    found: list[Group] = []
    names = {}
    for name, nodes in file.node_sets.items():
        if name in file.names:  # the same thing, which the file also gives by its elements
            continue
        is_member = np.zeros(len(file.points), dtype=bool)
        is_member[nodes] = True
        dim, vertices = tdim - 1, boundary[is_member[boundary].all(axis=1)]
        if not len(vertices):
            dim, vertices = 0, np.flatnonzero(is_member & is_vertex)[:, None]
        tag = 1 + max((group.tag for group in groups + found if group.dim == dim), default=0)
        if len(vertices):
            found.append(Group(dim, tag, vertices, is_fallback=True))
            names[name] = (dim, tag)
    return found, names


def drop_overlaps(
    groups: list[Group], named: dict[str, tuple[int, int]], path: Path
) -> tuple[dict[PhysicalGroup, np.ndarray], Names]:
    """Keep the smaller of any two groups that overlap, since an entity has only one tag."""
    names = Names()
    for name, key in named.items():
        names.setdefault(PhysicalGroup(*key), []).append(name)
    kept = {}
    for dim, width in sorted({(group.dim, group.vertices.shape[1]) for group in groups}):
        order = [group for group in groups if (group.dim, group.vertices.shape[1]) == (dim, width)]
        order.sort(key=lambda group: (group.is_fallback, len(group.vertices), group.tag))
        keys = [PhysicalGroup(dim, group.tag) for group in order]
        ids, _ = number_rows(np.sort(np.concatenate([group.vertices for group in order]), axis=1))
        owners = np.full(len(ids), -1)
        ends = np.cumsum([len(group.vertices) for group in order])
        for i, (key, own) in enumerate(zip(keys, np.split(ids, ends[:-1]), strict=True)):
            rival = owners[own].max()
            if rival < 0:
                owners[own] = i
                kept[key] = order[i].vertices
            elif len(own) == len(order[rival].vertices) and (owners[own] == rival).all():
                aliases = names.setdefault(keys[rival], [str(keys[rival].tag)])
                aliases += names.get(key, [str(key.tag)])
            else:
                logger.warning(
                    "%s: group %s is left out, as it overlaps group %s and an entity can have "
                    "only one tag. To use it, make the groups disjoint.",
                    path.name,
                    names.describe(key),
                    names.describe(keys[rival]),
                )
    return kept, names
