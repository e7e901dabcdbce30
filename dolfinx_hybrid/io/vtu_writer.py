"""VTK's XML files of an unstructured grid, with the arrays appended in binary."""

import sys
from pathlib import Path
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_hybrid.io.snapshot import Snapshot, lagrange_element
from dolfinx_hybrid.mesh.sampling import coordinate_element, count_owned_cells, map_points

# The mesh's global number of each point, or -1. It joins the pieces and cells up again.
NODE_ARRAY = "mesh_node"
# VTK's numbers for the linear cell, and for the Lagrange cell of any degree.
_CELL_TYPES = {
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
_BYTE_ORDER = f"{sys.byteorder.title()}Endian"

type Piece = dict[str, dict[str, np.ndarray]]  # by XML element and name, a row to an item


def create_piece(snapshot: Snapshot) -> Piece:
    """Lay out this rank's cells and values as VTK does. Collective."""
    mesh, geometry = snapshot.mesh, snapshot.mesh.geometry
    count = count_owned_cells(mesh)
    reference = lagrange_element(mesh, snapshot.degree).basix_element.points
    width = len(reference)
    nodes, numbers = geometry.dofmaps[0][:count], geometry.input_global_indices
    largest = mesh.comm.allreduce(max(int(numbers.max(initial=0)), count * width), op=MPI.MAX)
    integer = np.int32 if largest < 2**31 else np.int64
    numbers = numbers.astype(integer)

    # [point of the VTK cell, node of the mesh's cell]
    coincide = np.isclose(reference[:, None], coordinate_element(mesh).points).all(axis=2)
    if snapshot.point_data or not np.array_equal(coincide, np.eye(width)):
        x = map_points(mesh, reference)
        point_numbers = numbers.take(nodes.take(coincide.argmax(axis=1), axis=1))
        point_numbers[:, ~coincide.any(axis=1)] = -1
        cells = np.arange(count * width, dtype=integer).reshape(count, width)
    else:
        is_used = np.zeros(len(numbers), dtype=bool)  # some nodes are in ghost cells only
        is_used[nodes] = True
        x, point_numbers = geometry.x[is_used], numbers[is_used]
        cells = (np.cumsum(is_used, dtype=integer) - 1).take(nodes)

    order = np.argsort(cell_perm_vtk(mesh.topology.cell_type, width))
    cell_type = _CELL_TYPES[mesh.topology.cell_name()][snapshot.degree > 1]
    point_data = {name: a.reshape(-1, a.shape[2]) for name, a in snapshot.point_data.items()}
    return {
        "PointData": {**point_data, NODE_ARRAY: point_numbers.ravel()},
        "CellData": snapshot.cell_data,
        "Points": {"Points": x.reshape(-1, 3)},
        "Cells": {
            "connectivity": cells.take(order, axis=1).ravel(),
            "offsets": width * np.arange(1, count + 1, dtype=integer),
            "types": np.full(count, cell_type, dtype=np.uint8),
        },
    }


def write_vtu(path: Path, piece: Piece) -> None:
    """Write one piece. Not collective."""
    # The blocks go in the reverse order of their XML elements. In the same order, meshio can take
    # one block for another.
    blocks = [array for arrays in piece.values() for array in arrays.values()][::-1]
    offset = sum(8 + block.nbytes for block in blocks)
    types = piece["Cells"]["types"]
    lines = [
        f'<Piece NumberOfPoints="{len(piece["Points"]["Points"])}" NumberOfCells="{len(types)}">'
    ]
    for section, arrays in piece.items():
        lines.append(f"<{section}>")
        for name, array in arrays.items():
            offset -= 8 + array.nbytes
            lines.append(
                f'<DataArray {_describe(name, array)} format="appended" offset="{offset}"/>'
            )
        lines.append(f"</{section}>")
    # The version tells VTK which of its two node orders a Lagrange hexahedron has. It is kept low
    # for other cells, as meshio refuses a high one.
    version = "2.2" if _CELL_TYPES["hexahedron"][1] in types[:1] else "1.0"
    lines = [
        _opening("UnstructuredGrid", version),
        "<UnstructuredGrid>",
        *lines,
        "</Piece>\n</UnstructuredGrid>",
        '<AppendedData encoding="raw">\n_',
    ]
    with path.open("wb") as file:
        file.write("\n".join(lines).encode())
        for block in blocks:
            file.write(np.uint64(block.nbytes).tobytes())
            file.write(np.ascontiguousarray(block).data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def write_pvtu(path: Path, piece: Piece, sources: list[str]) -> None:
    """Write the list of a step's pieces, which all have the arrays of this one. Not collective."""
    lines = [_opening("PUnstructuredGrid", "1.0"), '<PUnstructuredGrid GhostLevel="0">']
    for section in ("PointData", "CellData", "Points"):
        arrays = [f"<PDataArray {_describe(*item)}/>" for item in piece[section].items()]
        lines += [f"<P{section}>", *arrays, f"</P{section}>"]
    lines += [f"<Piece Source={quoteattr(source)}/>" for source in sources]
    path.write_text("\n".join([*lines, "</PUnstructuredGrid>\n</VTKFile>\n"]), encoding="utf-8")


def _opening(kind: str, version: str) -> str:
    return (
        '<?xml version="1.0"?>\n'
        f'<VTKFile type="{kind}" version="{version}" byte_order="{_BYTE_ORDER}" '
        'header_type="UInt64">'
    )


def _describe(name: str, array: np.ndarray) -> str:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind] + str(8 * array.itemsize)
    components = f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else ""
    return f'type="{kind}" Name={quoteattr(name)}{components}'
