"""Serial mesh files, read by meshio into the arrays that DOLFINx takes."""

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from dolfinx_hybrid.io import gmsh_reader
from dolfinx_hybrid.io.cells import NODE_COUNTS, describe_unsupported
from dolfinx_hybrid.io.extras import require

logger = logging.getLogger("dolfinx_hybrid")

_FORMATS = {".msh": "gmsh", ".xdmf": "xdmf", ".xmf": "xdmf", ".vtu": "vtu", ".vtk": "vtk"}
# meshio's names, less their node count, and DOLFINx's.
_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
}
# What meshio, Gmsh and the FEniCSx tutorial call the group numbers in other formats.
_TAG_ARRAYS = ("gmsh:physical", "CellEntityIds", "name_to_read")

STRAY_GROUP = (
    "%s: group %s is left out, as some of its elements are not part of any cell. "
    "In Gmsh, embed it in the domain, and put the whole domain in physical groups."
)


@dataclass
class Content:
    """A mesh file's content. Cells and group members are rows of nodes, in DOLFINx's order."""

    cell_type: str
    points: np.ndarray
    cells: np.ndarray
    groups: dict[PhysicalGroup, np.ndarray]
    names: dict[PhysicalGroup, list[str]]

    def without_arrays(self) -> "Content":
        """The share of a rank that did not read the file."""
        groups = {group: nodes[:0] for group, nodes in self.groups.items()}
        return replace(self, points=self.points[:0], cells=self.cells[:0], groups=groups)

    def describe(self, group: PhysicalGroup) -> str:
        """The group's name or number, for messages."""
        return repr(self.names[group][0]) if group in self.names else str(group.tag)


def _choose_tag_array(names: list[str], path: Path) -> str | None:
    """Which of these integer arrays on the cells holds the group numbers."""
    names = [name for name in names if not name.startswith("vtk") and name != "gmsh:geometrical"]
    candidates = [name for name in _TAG_ARRAYS if name in names][:1] or names
    if len(candidates) > 1:
        logger.warning(
            "%s: no tags are read, as they could be any of %s. Keep one of these arrays, "
            "or call it 'name_to_read'.",
            path.name,
            ", ".join(candidates),
        )
    return candidates[0] if len(candidates) == 1 else None


def read(path: Path, facet_path: Path | None) -> Content:
    """Read a mesh file on this rank alone."""
    mesh, numbers = _load(path)
    tdim = _check_cell_types([block for block in mesh.cells if len(block)], path)
    if facet_path is not None:
        facet_mesh, facet_numbers = _load(facet_path)
        # Either file may have lost its z column.
        if not np.array_equal(facet_mesh.points[:, :2], mesh.points[:, :2]):
            raise ValueError(
                f"{facet_path} and {path} have different nodes. Export both from the same mesh."
            )
        mesh.cells += facet_mesh.cells
        numbers += facet_numbers
    cell_blocks = []
    members = defaultdict(list)
    for block, arrays in zip(mesh.cells, numbers, strict=True):
        shape = _SHAPES.get(block.type.rstrip("0123456789"))
        if shape is None or not len(block):
            continue
        nodes = np.asarray(block.data, dtype=np.int64)
        if nodes.min() < 0 or nodes.max() >= len(mesh.points):
            raise ValueError(f"{path} has cells whose nodes are missing. Export it again.")
        if block.dim > 1:
            nodes = nodes[:, cell_perm_vtk(CellType[shape], nodes.shape[1])]
        if block.dim == tdim:
            cell_type = shape
            cell_blocks.append(nodes)
        for array in arrays:
            for number in np.unique(array).tolist():
                members[PhysicalGroup(block.dim, number)].append(nodes[array == number])

    # Gmsh's format 2.2 lists a cell once for each group that it is in.
    cells = _drop_repeats(np.concatenate(cell_blocks))
    # DOLFINx cannot distribute tags if there are nodes that no cell uses.
    used = np.unique(cells)
    renumbered = np.full(len(mesh.points), -1)
    renumbered[used] = np.arange(len(used))
    content = Content(cell_type, mesh.points[used], renumbered[cells], {}, {})
    for name, value in mesh.field_data.items():
        if np.shape(value) == (2,):
            content.names.setdefault(PhysicalGroup(int(value[1]), int(value[0])), []).append(name)
    groups = {group: _drop_repeats(np.concatenate(parts)) for group, parts in members.items()}
    if path.suffix.lower() == ".msh" or "gmsh:physical" in mesh.cell_data:
        groups = {group: nodes for group, nodes in groups.items() if group.tag}  # 0 is "none"
    for group, nodes in _drop_overlaps(groups, content, path).items():
        if (renumbered[nodes] >= 0).all():
            content.groups[group] = renumbered[nodes]
        else:
            logger.warning(STRAY_GROUP, path.name, content.describe(group))

    if repeats := len(used) - len(np.unique(content.points, axis=0)):
        logger.warning(
            "%s: %d nodes lie on top of others, and nothing flows between cells that do not share "
            "their nodes. Unless these are meant as walls, merge them (in Gmsh: Coherence Mesh).",
            path.name,
            repeats,
        )
    return content


def _load(path: Path) -> tuple[Any, list[list[np.ndarray]]]:
    """Read a meshio mesh, and for each of its blocks any number of arrays of group numbers."""
    kind = _FORMATS.get(path.suffix.lower())
    if kind is None:
        raise ValueError(
            f"Cannot read {path}: the name must end in one of {', '.join(_FORMATS)}. "
            "Mesh a geometry with Gmsh first, or convert a mesh with `meshio convert`."
        )
    meshio = require("meshio", "mesh", f"Reading {path.name}")
    try:
        if kind == "gmsh":
            return gmsh_reader.read(meshio, path)
        # Not meshio.read, which ends the process when a file is damaged.
        mesh = getattr(meshio, kind).read(str(path))
    except ModuleNotFoundError as error:
        require(str(error.name), "mesh", f"Reading {path.name}")
        raise
    except OSError as error:
        raise OSError(f"Cannot read {path}: {error}") from error
    except Exception as error:
        cause = str(error) or "it is cut short or damaged"
        raise ValueError(f"Cannot read {path}: {cause}. Copy or export it again.") from error
    integers = [
        name
        for name, arrays in mesh.cell_data.items()
        if all(array.dtype.kind in "iu" and array.size == len(array) for array in arrays)
    ]
    if name := _choose_tag_array(integers, path):
        return mesh, [[array.ravel()] for array in mesh.cell_data[name]]
    return mesh, [[] for _ in mesh.cells]


def _check_cell_types(blocks: list[Any], path: Path) -> int:
    """The dimension of the cells, once they are known to be of one supported type."""
    tdim = max((block.dim for block in blocks), default=0)
    if tdim < 2:
        raise ValueError(
            f"{path} has no 2D or 3D cells. Once there is a physical group, Gmsh saves only what "
            "is in one: add a Physical Surface or Volume for the domain, and mesh with -2 or -3."
        )
    counts: Counter[str] = Counter()
    for block in blocks:
        if block.dim == tdim:
            counts[block.type] += len(block)
            shape, width = _SHAPES.get(block.type.rstrip("0123456789"), ""), len(block.data[0])
    if len(counts) > 1:
        listed = ", ".join(f"{count} {kind}" for kind, count in counts.items())
        raise ValueError(
            f"{path} mixes cell types ({listed}), and the solver needs a single one. Remesh: in "
            "Gmsh, leave out Recombine for triangles or tetrahedra only, or set "
            f"Mesh.SubdivisionAlgorithm = {tdim - 1} for "
            f"{'quadrilaterals' if tdim == 2 else 'hexahedra'} only."
        )
    if width not in NODE_COUNTS.get(shape, ()):
        raise ValueError(f"{path}: {describe_unsupported(next(iter(counts)))}")
    return tdim


def _drop_repeats(entities: np.ndarray) -> np.ndarray:
    _, first = np.unique(np.sort(entities, axis=1), axis=0, return_index=True)
    return entities[np.sort(first)]


def _drop_overlaps(
    groups: dict[PhysicalGroup, np.ndarray], content: Content, path: Path
) -> dict[PhysicalGroup, np.ndarray]:
    """Keep the smaller of any two groups that overlap, since an entity has only one tag."""
    kept = {}
    for dim in sorted({group.dim for group in groups}):
        order = sorted((g for g in groups if g.dim == dim), key=lambda g: (len(groups[g]), g.tag))
        rows = np.sort(np.concatenate([groups[group] for group in order]), axis=1)
        ids = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        owners = np.full(len(ids), -1)
        ends = np.cumsum([len(groups[group]) for group in order])
        for i, (group, own) in enumerate(zip(order, np.split(ids, ends[:-1]), strict=True)):
            rival = owners[own].max()
            if rival < 0:
                owners[own] = i
                kept[group] = groups[group]
            elif len(own) == len(groups[order[rival]]) and (owners[own] == rival).all():
                aliases = content.names.setdefault(order[rival], [str(order[rival].tag)])
                aliases += content.names.get(group, [str(group.tag)])
            else:
                logger.warning(
                    "%s: group %s is left out, as it overlaps group %s and an entity can have "
                    "only one tag. To use it, make the groups disjoint.",
                    path.name,
                    content.describe(group),
                    content.describe(order[rival]),
                )
    return kept
