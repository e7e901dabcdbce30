"""The XML of legacy FEniCS, with the mesh functions that `dolfin-convert` writes beside it."""

import gzip
import zlib
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

import basix
import numpy as np

from dolfinx_hybrid.io.formats.cells import SHAPES, Block, describe_unsupported
from dolfinx_hybrid.io.formats.markup import find_child, parse_xml
from dolfinx_hybrid.io.formats.records import (
    DamagedError,
    FormatError,
    Group,
    Labels,
    MeshFile,
    check_count,
    split_by_tag,
)
from dolfinx_hybrid.io.formats.streams import as_integers, parse_numbers
from dolfinx_hybrid.mesh.arrays import number_rows

_SHAPES = {cell_type: shape for shape, (_, _, cell_type) in SHAPES.items()}
_UNSET = 2.0**32 - 1  # DOLFIN leaves unmarked entities at the largest unsigned integer


def read(path: Path, function_paths: Sequence[Path] = ()) -> MeshFile:
    """Read the mesh, and tags from its domains, from files beside it, and from those given."""
    mesh = _parse(path).find("mesh")
    if mesh is None:
        raise FormatError(
            "it holds no <mesh> of legacy FEniCS. If it holds a mesh function, pass it as "
            "`facet_path`."
        )
    cell_type = mesh.attrib["celltype"]
    if cell_type not in ("triangle", "tetrahedron", "quadrilateral", "hexahedron"):
        raise FormatError(describe_unsupported(cell_type))
    shape = _SHAPES[cell_type]
    tdim, width, _ = SHAPES[shape]
    points = _read_rows(find_child(mesh, "vertices"), list("xyz"[: int(mesh.attrib["dim"])]))
    cells = _read_rows(find_child(mesh, "cells"), [f"v{i}" for i in range(width)])
    cells = as_integers(cells, "<cells>")
    is_simplex = width == tdim + 1
    file = MeshFile(
        points, [Block(shape, cells if is_simplex else cells[:, [0, 1, 3, 2, 4, 5, 7, 6][:width]])]
    )

    sources = [(path, element) for element in mesh.iterfind("domains/mesh_value_collection")]
    stem = path.name[: path.name.lower().rindex(".xml")]
    for name in ("physical_region", "facet_region", "gmsh:physical"):
        for suffix in (".xml", ".xml.gz"):
            if (beside := path.with_name(f"{stem}_{name}{suffix}")).is_file():
                sources.append((beside, _read_function(beside)))
    sources += [(source, _read_function(source)) for source in function_paths]
    # Of two for one dimension, the one that the user gave comes last, and wins.
    by_dim = {int(element.attrib["dim"]): (source, element) for source, element in sources}
    regions = np.zeros(len(cells))
    for dim, (source, element) in sorted(by_dim.items(), reverse=True):
        try:
            if dim < tdim and not is_simplex:
                raise FormatError("only triangles and tetrahedra can have tags on their facets.")
            # DOLFIN sorts the vertices of each simplex before it numbers their entities.
            local = np.array(basix.topology(basix.CellType[cell_type])[min(dim, tdim)])
            entities = np.sort(cells, axis=1)[:, local]
            if element.tag == "mesh_value_collection":
                rows = _read_table(element, ["cell_index", "local_entity", "value"])
                owners, sides = as_integers(rows[:, :2], "<value>").T
                if np.any(
                    (owners < 0) | (owners >= len(cells)) | (sides < 0) | (sides >= len(local))
                ):
                    raise DamagedError("it tags cells that the mesh lacks")
                vertices, values = entities[owners, sides], rows[:, 2]
                if dim >= tdim:
                    regions[owners] = values
            else:
                values = _read_rows(element, ["value"]).ravel()
                if dim >= tdim:
                    check_count("values", len(values), len(cells))
                    vertices, regions = cells, values
                elif dim == 0:
                    vertices = np.arange(len(points))[:, None]
                else:
                    vertices = _number_entities(entities, values, regions, dim == tdim - 1)
            file.groups += _make_groups(min(dim, tdim), vertices, values)
        except FormatError as error:
            if source == path or source in function_paths:
                raise FormatError(f"in {source.name}, {error}") from error
            file.warnings.append(f"the tags in {source.name} are left out: {error}")
    return file


def _parse(path: Path) -> Element:
    data = path.read_bytes()
    try:
        return parse_xml(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DamagedError(f"{path.name} cannot be unpacked ({error})") from error


def _read_function(path: Path) -> Element:
    root = _parse(path)
    for query in (".//mesh_value_collection", "mesh_function", "meshfunction"):
        if (element := root.find(query)) is not None:
            return element
    raise FormatError(f"{path.name} holds no mesh function of legacy FEniCS.")


def _read_table(parent: Element, keys: list[str]) -> np.ndarray:
    """These attributes of each child."""
    check_count(f"entries in <{parent.tag}>", len(parent), parent.attrib["size"])
    text = " ".join([child.attrib[key] for child in parent for key in keys])
    values = parse_numbers(text.replace("true", "1").replace("false", "0"), f"<{parent.tag}>")
    check_count(f"numbers in <{parent.tag}>", len(values), len(parent) * len(keys))
    return values.reshape(-1, len(keys))


def _read_rows(parent: Element, keys: list[str]) -> np.ndarray:
    """These attributes of each child, in the order of their index."""
    table = _read_table(parent, ["index", *keys])
    labels = Labels(as_integers(table[:, 0], f"<{parent.tag}>"), f"<{parent.tag}> index")
    return table[labels.find(np.arange(len(table))), 1:]


def _make_groups(dim: int, vertices: np.ndarray, values: np.ndarray) -> list[Group]:
    check_count("values", len(values), len(vertices))
    is_set = values < _UNSET
    return split_by_tag(dim, vertices[is_set], as_integers(values[is_set], "the tags"))


def _number_entities(
    entities: np.ndarray, values: np.ndarray, regions: np.ndarray, are_facets: bool
) -> np.ndarray:
    """The vertices of the entities in DOLFIN's order, which the file does not record.

    DOLFIN has numbered them by their sorted vertices, and before that as it met them in the cells.
    The right order is the one that puts every tag on the boundary or between two regions.
    """
    rows = entities.reshape(-1, entities.shape[2])
    numbers, first = number_rows(rows)
    check_count("values", len(values), len(first))
    region = np.repeat(regions, entities.shape[1])
    is_border = np.bincount(numbers) == 1
    is_border[numbers[region != region[first][numbers]]] = True
    fitting = []
    for order in (np.arange(len(first)), np.argsort(first)):
        if are_facets and len(np.unique(values[~is_border[order]])) <= 1:
            fitting.append(order)
    tags = [values[np.argsort(order)] for order in fitting]
    if not fitting or not np.array_equal(tags[0], tags[-1]):
        raise FormatError(
            "it lists facets by numbers that depend on the version of DOLFIN. Load the mesh "
            "function in legacy FEniCS and write it again with File, or read the Gmsh file that "
            "it came from."
        )
    return rows[first[fitting[0]]]
