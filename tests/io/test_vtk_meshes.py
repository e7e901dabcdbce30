"""Meshes as VTK itself, DOLFINx and OpenGeoSys write them."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from common import MESHES
from dolfinx import fem
from mesh_checks import (
    assert_affine,
    assert_side,
    count_boundary,
    survey,
    volume,
    warnings,
    write_once,
    write_text,
)
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

import dolfinx_hybrid as dh
from dolfinx_hybrid.io import read_mesh

COMM = MPI.COMM_WORLD


def make_grid(kind, layers):
    """[0, 2] x [0, 1] (x [0, 1]) in pixels or voxels, with material 4 up to x = 1, and then 7."""
    image = vtkImageData(dimensions=(5, 3, layers + 1), spacing=(0.5, 0.5, 0.5))
    count = image.GetNumberOfCells()
    arrays = {
        "3 velocities": np.ones((count, 3)),
        "MaterialIDs": np.resize(np.int32([4, 4, 7, 7]), count),
        "bulk_element_ids": np.arange(count, dtype=np.uint64),
    }
    for name, values in arrays.items():
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        array.GetRange(-1)  # which adds metadata to the file
        image.GetCellData().AddArray(array)
    if kind == "image":
        return image
    source = vtkAppendFilter() if kind == "unstructured" else vtkGeometryFilter()
    source.SetInputData(image)
    source.Update()
    return source.GetOutput()


def check_grid(writer, grid, path, cells):
    def write(path):
        writer.SetInputData(grid)
        writer.SetFileName(str(path))
        assert writer.Write()

    data = read_mesh(write_once(path, write), COMM)
    assert_affine(data.mesh)
    dim = data.mesh.topology.dim
    assert survey(data.mesh, dim, data.cell_tags.find(4)) == (cells // 2, 0, 1)
    assert survey(data.mesh, dim, data.cell_tags.find(7)) == (cells // 2, 1, 2)


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "Raw"])
def test_every_encoding_of_vtu(mode, compressor, shared_path):
    writer = vtkIOXML.vtkXMLUnstructuredGridWriter(block_size=64)
    getattr(writer, f"SetDataModeTo{mode.replace('Raw', 'Appended')}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.SetEncodeAppendedData(mode != "Raw")
    if compressor in ("None", "LZ4"):
        writer.SetHeaderTypeToUInt64()
    if mode == "Binary":
        writer.SetByteOrderToBigEndian()
    check_grid(writer, make_grid("unstructured", 2), shared_path / "a.vtu", 16)


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize(("kind", "layers"), [("unstructured", 2), ("image", 2), ("polygons", 0)])
def test_legacy_vtk(kind, layers, is_binary, version, shared_path):
    writer = vtkIOLegacy.vtkDataSetWriter(file_type=1 + is_binary, file_version=version)
    check_grid(writer, make_grid(kind, layers), shared_path / "a.vtk", 8 * max(layers, 1))


def test_binary_vtk_by_gmsh():
    assert_side(read_mesh(MESHES / "triangles_binary.vtk", COMM), "2", 2)


def format_piece(points, cells, cell_data=(), point_data=()):
    def array(name, values, extra=""):
        kind = "Int64" if np.asarray(values).dtype.kind == "i" else "Float64"
        text = " ".join(map(str, np.ravel(values)))
        return f'<DataArray type="{kind}" Name="{name}" {extra} format="ascii">{text}</DataArray>'

    count, width = np.shape(cells)
    xyz = array("Points", np.pad(points, [(0, 0), (0, 1)]) * 1.0, 'NumberOfComponents="3"')
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}"><Points>{xyz}</Points>'
        f"<Cells>{array('connectivity', cells)}{array('offsets', width * np.arange(1, count + 1))}"
        f"{array('types', [{2: 3, 3: 5}[width]] * count)}</Cells>"
        f"<CellData>{''.join(array(*item) for item in dict(cell_data).items())}</CellData>"
        f"<PointData>{''.join(array(*item) for item in dict(point_data).items())}</PointData>"
        "</Piece>"
    )


def write_vtu(path, *pieces):
    grid = f"<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid>"
    return write_text(path, f'<VTKFile type="UnstructuredGrid">{grid}</VTKFile>')


POINTS, CELLS = np.array([[0, 0], [2, 0], [2, 1], [0, 1]]), [[0, 1, 2], [0, 2, 3]]


@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e-9, 0), (1, 6e6)])
def test_pieces_are_joined_despite_round_off(scale, origin, shared_path, caplog):
    points = origin + scale * POINTS
    first = format_piece(points[CELLS[0]], [[0, 1, 2]], {"zone": [4]})
    second = format_piece(np.nextafter(points[CELLS[1]], np.inf), [[0, 1, 2]], {"zone": [7]})
    data = read_mesh(write_vtu(shared_path / "a.vtu", first, second), COMM)
    assert volume(data.mesh) == pytest.approx(2 * scale**2, rel=1e-6, abs=0)
    assert count_boundary(data.mesh) == 4
    assert set(data.physical_groups) == {"4 (2D)", "7 (2D)"}
    assert not warnings(caplog)


def test_numbered_nodes_keep_a_wall(shared_path):
    points, cells = POINTS[np.ravel(CELLS)], [[0, 1, 2], [3, 4, 5]]
    for numbers, facets in [([0, 1, 2, 0, 2, 3], 4), ([0, 1, 2, 0, 4, 3], 6)]:
        piece = format_piece(points, cells, point_data={"mesh_node": numbers})
        mesh = read_mesh(write_vtu(shared_path / "a.vtu", piece), COMM).mesh
        assert count_boundary(mesh) == facets


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("name", ["triangles_41_ascii", "tetrahedra_order2", "hexahedra_order2"])
def test_written_by_dolfinx(name, family, shared_path, caplog):
    source = read_mesh(MESHES / f"{name}.msh", COMM).mesh
    space = fem.functionspace(source, (family, source.geometry.cmaps[0].degree))
    with dolfinx.io.VTKFile(COMM, shared_path / "flow.pvd", "w") as file:
        for time in (0.0, 1.0):
            file.write_function(fem.Function(space), time)
    COMM.barrier()
    mesh = read_mesh(shared_path / "flow.pvd", COMM).mesh
    assert_affine(mesh)
    assert survey(mesh, mesh.topology.dim) == pytest.approx(survey(source, mesh.topology.dim))
    assert count_boundary(mesh) == count_boundary(source)
    assert not warnings(caplog)

    write_once(shared_path, lambda folder: min(folder.glob("**/*.vtu")).unlink())
    with pytest.raises(FileNotFoundError, match=r"\.vtu: copy that file too"):
        read_mesh(shared_path / "flow.pvd", COMM)


@pytest.mark.parametrize("name", ["triangles_order2", "unmerged"])
def test_our_own_output(name, shared_path):
    source = read_mesh(MESHES / f"{name}.msh", COMM).mesh
    source.topology.create_connectivity(1, 2)
    walls = dh.PressureBC(0.0, dolfinx.mesh.exterior_facet_indices(source.topology))
    solution = dh.HybridProblem(source, dh.laws.darcy(1.0), bcs=[walls]).solve()
    cubic = fem.Function(fem.functionspace(source, ("DG", 3)))
    for options in [{}, {"reconstruct": False}, {"fields": {"cubic": cubic}}]:
        dh.io.write_solution(shared_path / "dt0.5 & more.pvd", solution, **options)
        data = read_mesh(shared_path / "dt0.5 & more.pvd", COMM)
        assert data.cell_tags is None
        assert data.mesh.geometry.cmaps[0].degree == source.geometry.cmaps[0].degree
        assert_affine(data.mesh)
        assert survey(data.mesh, 2) == pytest.approx(survey(source, 2))
        assert count_boundary(data.mesh) == count_boundary(source)


def test_lagrange_hexahedra_in_the_order_of_vtk_8(shared_path):
    source = meshio.gmsh.read(MESHES / "hexahedra_order2.msh")
    cells = source.get_cells_type("hexahedron27")[:, [*range(18), 19, 18, *range(20, 27)]]
    old = meshio.Mesh(source.points, [("VTK_LAGRANGE_HEXAHEDRON", cells)])
    assert_affine(read_mesh(write_once(shared_path / "a.vtu", old.write), COMM).mesh)


def test_tag_array(shared_path, caplog):
    arrays = {"zone": [1, 2], "layer": [5, 6], "facies": [8.0, 9.0], "porosity": [0.1, 0.2]}
    path = write_vtu(shared_path / "a.vtu", format_piece(POINTS, CELLS, arrays))
    assert read_mesh(path, COMM).cell_tags is None
    assert "any of zone, layer. Name one as `tag_array`" in warnings(caplog)
    assert set(read_mesh(path, COMM, tag_array="layer").physical_groups) == {"5 (2D)", "6 (2D)"}
    assert set(read_mesh(path, COMM, tag_array="facies").physical_groups) == {"8 (2D)", "9 (2D)"}
    with pytest.raises(ValueError, match=r"'porosity' .* whole numbers"):
        read_mesh(path, COMM, tag_array="porosity")
    with pytest.raises(ValueError, match=r"no cell array 'rock'.* facies, layer, porosity, zone"):
        read_mesh(path, COMM, tag_array="rock")


def test_opengeosys_boundaries(shared_path):
    indices = {"bulk_element_ids": [0, 1]}
    domain = write_vtu(shared_path / "domain.vtu", format_piece(POINTS, CELLS, indices))
    sides = []
    for name, nodes, point_data in [
        ("left", [3, 0], {"bulk_node_ids": [3, 0]}),
        ("right", [1, 2], {}),
    ]:
        piece = format_piece(POINTS[nodes], [[0, 1]], {"bulk_element_ids": [1]}, point_data)
        sides.append(write_vtu(shared_path / f"{name}.vtu", piece))
    data = read_mesh(domain, COMM, facet_path=sides)
    assert data.cell_tags is None
    assert data.physical_groups == {"left": (1, 1), "right": (1, 2)}
    assert_side(data, "left", 0)
    assert_side(data, "right", 2)
    elsewhere = write_vtu(shared_path / "far.vtu", format_piece(POINTS[:2] + 0.01, [[0, 1]]))
    with pytest.raises(ValueError, match="different nodes"):
        read_mesh(domain, COMM, facet_path=elsewhere)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('NumberOfCells="2"', 'NumberOfCells="3"', "2 cells where it declares 3"),
        ('NumberOfPoints="4"', 'NumberOfPoints="5"', "12 coordinates where it declares 15"),
        (">0 1 2 0 2 3<", ">0 1 2 0 2<", "5 nodes of cells where it declares 6"),
        (">0 1 2 0 2 3<", ">0 1 2 0 2 -1<", "nodes are missing"),
        (">4 7<", ">4<", "1 values of 'zone' where it declares 2"),
        (">5 5<", ">5 9<", "quad of 3 nodes"),
        (">5 5<", ">5 42<", "polyhedron are not supported"),
    ],
)
def test_vtu_counts_are_checked(old, new, message, shared_path):
    piece = format_piece(POINTS, CELLS, {"zone": [4, 7]})
    with pytest.raises(ValueError, match=f"a.vtu.*{message}"):
        read_mesh(write_vtu(shared_path / "a.vtu", piece.replace(old, new)), COMM)
