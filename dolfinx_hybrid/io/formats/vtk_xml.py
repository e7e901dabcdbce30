"""VTK's XML files of unstructured grids: .vtu, and the .pvtu and .pvd that list them."""

import base64
import binascii
import lzma
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_hybrid.io.extras import require
from dolfinx_hybrid.io.formats.markup import find_child, find_companion, parse_xml
from dolfinx_hybrid.io.formats.pieces import join_pieces
from dolfinx_hybrid.io.formats.records import DamagedError, FormatError, MeshFile, check_count
from dolfinx_hybrid.io.formats.streams import Stream, as_integers, parse_numbers
from dolfinx_hybrid.io.formats.vtk_grids import build_grid

_APPENDED = re.compile(rb"(<AppendedData[^>]*>)\s*_")
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


def read(path: Path) -> MeshFile:
    """Read all the pieces as one mesh. Of a series, read the first step."""
    return join_pieces(_read_pieces(path, ()))


def _read_pieces(path: Path, parents: tuple[Path, ...]) -> list[MeshFile]:
    if path.resolve() in parents:
        raise DamagedError("it lists itself as a piece")
    data, appended = path.read_bytes(), b""
    if start := _APPENDED.search(data):  # raw bytes are not XML
        end = data.rfind(b"</AppendedData>")
        if end < 0:
            raise DamagedError("it is cut short")
        data, appended = data[: start.end(1)] + data[end:], data[start.end() : end]
    root = parse_xml(data)

    kind = root.get("type", root.tag)
    if kind == "UnstructuredGrid":
        arrays = _Arrays(root, appended)
        return [_read_piece(piece, arrays) for piece in root.iterfind("UnstructuredGrid/Piece")]
    if kind == "PUnstructuredGrid":
        names = [piece.attrib["Source"] for piece in root.iterfind("*/Piece")]
    elif kind == "Collection":
        sets = root.findall("Collection/DataSet")
        if not sets:
            raise FormatError("its series has no steps. Write one first.")
        names = [s.attrib["file"] for s in sets if s.get("timestep") == sets[0].get("timestep")]
    else:
        raise FormatError(
            f"it holds a {kind}, and not an UnstructuredGrid. In ParaView, apply Append Datasets "
            "and save that as .vtu."
        )
    pieces = []
    for name in names:
        try:
            pieces += _read_pieces(find_companion(path, name), (*parents, path.resolve()))
        except FormatError as error:
            raise FormatError(f"in {name}, {error}") from error
    return pieces


class _Arrays:
    """Decodes the DataArrays of one file."""

    def __init__(self, root: Element, appended: bytes) -> None:
        self.root, self.appended = root, appended
        self.order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self.header = np.dtype(root.get("header_type", "UInt32").lower())
        self.is_raw = root.find("AppendedData[@encoding='raw']") is not None
        offsets = {int(array.attrib["offset"]) for array in root.iterfind(".//*[@offset]")}
        starts = sorted(offsets)
        self.ends = dict(zip(starts, [*starts[1:], len(appended)], strict=False))

    def read(self, array: Element) -> np.ndarray:
        """The array's values, flat."""
        where = f"the array {array.get('Name', 'Points')!r}"
        dtype = np.dtype(array.attrib["type"].lower())
        # The values follow any InformationKey that comes first.
        text = "".join([array.text or "", *(child.tail or "" for child in array)])
        encoding = array.get("format", "ascii")
        if encoding == "ascii":
            values = parse_numbers(text, where)
            return values.astype(dtype) if dtype.kind == "f" else _cast_whole(values, where)
        data = text.encode()
        if encoding == "appended":
            start = int(array.attrib["offset"])
            data = self.appended[start : self.ends[start]]
        try:
            if encoding != "appended" or not self.is_raw:
                # The header and the values may each be padded to a whole group of letters.
                parts = re.findall(rb"[^=]+=*", b"".join(data.split()))
                data = b"".join(base64.b64decode(part, validate=True) for part in parts)
            data = self._unpack(Stream(data, where, 0, self.order)) if data else data
        except (binascii.Error, zlib.error, lzma.LZMAError) as error:
            raise DamagedError(f"{where} cannot be decoded ({error})") from error
        return Stream(data, where, 0, self.order).take(len(data) // dtype.itemsize, dtype)

    def _unpack(self, stream: Stream) -> bytes:
        compressor = self.root.get("compressor")
        if not compressor:
            return stream.take_bytes(stream.take_integers(1, self.header)[0])
        count, size, _ = stream.take_integers(3, self.header)
        blocks = [stream.take_bytes(n) for n in stream.take_integers(count, self.header)]
        if compressor == "vtkZLibDataCompressor":
            return b"".join(map(zlib.decompress, blocks))
        if compressor == "vtkLZMADataCompressor":
            return b"".join(map(lzma.decompress, blocks))
        if compressor != "vtkLZ4DataCompressor":
            raise FormatError(f"it is packed by {compressor}. Save it with ZLib, LZ4 or LZMA.")
        require("lz4", "mesh", "Reading a file that is compressed by LZ4")
        from lz4.block import LZ4BlockError, decompress

        try:
            return b"".join(decompress(block, uncompressed_size=size) for block in blocks)
        except LZ4BlockError as error:
            raise DamagedError(f"{stream.where} cannot be decoded ({error})") from error


def _cast_whole(values: np.ndarray, where: str) -> np.ndarray:
    """Integers, with the largest UInt64, which stands for "none", as the -1 that it wraps to."""
    return as_integers(np.where(np.abs(values) > 2**53, -1, values), where)


def _read_piece(piece: Element, arrays: _Arrays) -> MeshFile:
    if int(piece.attrib["NumberOfCells"]) == 0:
        return MeshFile(np.empty((0, 3)), [])
    array = find_child(piece, "Points/DataArray")
    points, width = arrays.read(array), int(array.get("NumberOfComponents", 3))
    check_count("coordinates", len(points), width * int(piece.attrib["NumberOfPoints"]))
    connectivity, ends, types = (
        as_integers(arrays.read(find_child(piece, f"Cells/DataArray[@Name='{name}']")), name)
        for name in ("connectivity", "offsets", "types")
    )
    check_count("cells", len(ends), piece.attrib["NumberOfCells"])
    scalars = {
        array.get("Name", ""): arrays.read(array)
        for array in piece.iterfind("CellData/DataArray")
        if int(array.get("NumberOfComponents") or 1) == 1
        and _NUMERIC.fullmatch(array.get("type", ""))
    }
    file = build_grid(points.reshape(-1, width), connectivity, ends, types, scalars)
    if (bulk := piece.find("PointData/DataArray[@Name='bulk_node_ids']")) is not None:
        file.bulk_nodes = as_integers(arrays.read(bulk), "bulk_node_ids")
    if (numbers := piece.find("PointData/DataArray[@Name='mesh_node']")) is not None:
        file.mesh_nodes = as_integers(arrays.read(numbers), "mesh_node")
        check_count("values of 'mesh_node'", len(file.mesh_nodes), len(file.points))
    # meshio keeps Gmsh's names as field data of a tag and a dimension.
    for array in arrays.root.iterfind("UnstructuredGrid/FieldData/DataArray"):
        if "Int" in array.get("type", "") and len(pair := arrays.read(array)) == 2:
            file.names[array.attrib["Name"]] = (int(pair[1]), int(pair[0]))
    return file
