"""Abaqus, Medit, Exodus, MED and legacy FEniCS meshes, with their groups."""

import gzip

from mpi4py import MPI

import dolfinx
import h5py
import meshio
import netCDF4
import numpy as np
import pytest
from common import MESHES
from mesh_checks import assert_affine, assert_side, survey, volume, warnings, write_once, write_text
from vtkmodules.vtkIOExodus import vtkExodusIIReader, vtkExodusIIWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from dolfinx_hybrid.io import read_mesh

COMM = MPI.COMM_WORLD
CUBE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
TETRAHEDRON = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    "name",
    [
        "triangles_order2.inp",
        "triangles_order2.med",
        "tetrahedra_order2.inp",
        "tetrahedra_order2.mesh",
        "hexahedra_order2.inp",
        "hexahedra_order2.med",
    ],
)
def test_exported_by_gmsh(name, shared_path):
    data = read_mesh(MESHES / name, COMM)
    assert data.mesh.geometry.cmaps[0].degree == 2
    assert_affine(data.mesh)
    inlet, outlet, rock = (
        ("1", "2", "1 (3D)") if name.endswith("mesh") else ("inlet", "outlet", "rock")
    )
    assert_side(data, inlet, 0)
    assert_side(data, outlet, 2)
    dim, tag = data.physical_groups[rock]
    assert survey(data.mesh, dim, data.cell_tags.find(tag)) == survey(data.mesh, dim)

    whole = (MESHES / name).read_bytes()
    cut = write_once(
        shared_path / name, lambda path: path.write_bytes(whole[: len(whole) * 3 // 4])
    )
    with pytest.raises(ValueError, match=f"{name}.*again"):
        read_mesh(cut, COMM)


@pytest.mark.parametrize("suffix", [".mesh", ".meshb", ".inp", ".e", ".med", ".xml"])
def test_written_by_meshio(suffix, shared_path):
    source = meshio.gmsh.read(MESHES / "tetrahedra_order1.msh")
    cells = source.get_cells_type("tetra")
    tags = {"medit:ref": [np.full(len(cells), 3)]} if "mesh" in suffix else {}
    plain = meshio.Mesh(source.points, [("tetra", cells)], cell_data=tags)
    data = read_mesh(write_once(shared_path / f"block{suffix}", plain.write), COMM)
    assert volume(data.mesh) == pytest.approx(2)
    assert ("3 (3D)" in data.physical_groups) == bool(tags)


@pytest.mark.parametrize(
    ("name", "end"), [("tetrahedra_order2.mesh", "End"), ("triangles_order2.inp", ", \n")]
)
def test_a_missing_end_is_reported(name, end, shared_path, caplog):
    text = (MESHES / name).read_text().rpartition(end)[0]
    read_mesh(write_text(shared_path / name, text), COMM)
    assert "Check that it is not cut short" in warnings(caplog)


@pytest.mark.parametrize("name", ["tetrahedra_order2", "hexahedra_order2"])
def test_exodus_written_by_vtk(name, shared_path):
    def write(path):
        source = meshio.gmsh.read(MESHES / f"{name}.msh")
        meshio.Mesh(source.points, source.cells[-1:]).write(path.with_suffix(".vtu"))
        reader = vtkXMLUnstructuredGridReader(file_name=str(path.with_suffix(".vtu")))
        writer = vtkExodusIIWriter(file_name=str(path), store_doubles=1)
        writer.SetInputConnection(reader.GetOutputPort())
        writer.Write()
        if name.startswith("hexahedra"):
            # VTK's writer does not know this type, so learn its node order from VTK's reader.
            with netCDF4.Dataset(path, "r+") as file:
                file["connect1"].elem_type = "HEX27"
            reader = vtkExodusIIReader(file_name=str(path))
            reader.SetSqueezePoints(False)
            reader.Update()
            cell = reader.GetOutput().GetBlock(0).GetBlock(0).GetCell(0)
            with netCDF4.Dataset(path, "r+") as file:
                nodes = file["connect1"][:]
                order = [nodes[0].tolist().index(cell.GetPointId(i) + 1) for i in range(27)]
                file["connect1"][:] = nodes[:, np.argsort(order)]

    mesh = read_mesh(write_once(shared_path / "a.exo", write), COMM).mesh
    assert_affine(mesh)
    assert volume(mesh) == pytest.approx(2)


def test_med_node_group(shared_path):
    def write(path):
        mesh = meshio.Mesh(
            np.array(CUBE[:4], dtype=float),
            [("quad", [[0, 1, 2, 3]])],
            point_data={"point_tags": [1, 0, 0, 2]},
        )
        mesh.point_tags = {1: ["left", "origin"], 2: ["left"]}
        mesh.write(path)

    data = read_mesh(write_once(shared_path / "a.med", write), COMM)
    assert_side(data, "left", 0)
    assert data.physical_groups["origin"].dim == 0

    def damage(path):
        with h5py.File(path, "r+") as file:
            (step,) = file["ENS_MAA/mesh"].values()
            step["NOE/COO"].attrs["NBR"] = 5

    with pytest.raises(ValueError, match="12 coordinates where it declares 15"):
        read_mesh(write_once(shared_path / "a.med", damage), COMM)


def find_midpoint(data, name):
    """Of the one facet in the group."""
    dim, tag = data.physical_groups[name]
    midpoints = dolfinx.mesh.compute_midpoints(data.mesh, dim, data.facet_tags.find(tag))
    (midpoint,) = np.unique(np.vstack(COMM.allgather(midpoints)).round(12), axis=0)
    return midpoint


# The midpoints of the sides, in the order of each program's manual.
SQUARE_SIDES = np.array([[1, 0, 0], [2, 1, 0], [1, 2, 0], [0, 1, 0]]) / 2
TRIANGLE_SIDES = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 0]]) / 2
ABAQUS_CUBE = np.array([[1, 1, 0], [1, 1, 2], [1, 0, 1], [2, 1, 1], [1, 2, 1], [0, 1, 1]]) / 2
ABAQUS_TETRAHEDRON = np.array([[1, 1, 0], [1, 0, 1], [1, 1, 1], [0, 1, 1]]) / 3


@pytest.mark.parametrize(
    ("kind", "points", "midpoints"),
    [
        ("C3D8P", CUBE, ABAQUS_CUBE),
        ("DC3D4", TETRAHEDRON, ABAQUS_TETRAHEDRON),
        ("CPE4P", CUBE[:4], SQUARE_SIDES),
    ],
)
def test_abaqus_surfaces(kind, points, midpoints, shared_path):
    text = "*Node\n" + "".join(f"{i + 1}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(points))
    text += f"*Element, type={kind}\n2000000000, {str(list(range(1, len(points) + 1)))[1:-1]}\n"
    text += "".join(f"*Surface, name=s{i}\n2000000000, S{i + 1}\n" for i in range(len(midpoints)))
    data = read_mesh(write_text(shared_path / "a.inp", text), COMM)
    for i, midpoint in enumerate(midpoints):
        assert find_midpoint(data, f"s{i}") == pytest.approx(midpoint)


ASSEMBLY = """*Heading
** Two squares along y, which the instance turns to lie along x
*Part, name=Soil
*Include, input=nodes.inc
*Element, type=CPE4P
1, 1, 2, 4, 3
** a comment within the data
2, 3, 4,
   6, 5
*Nset, nset=Clay, generate
1, 4, 1
*Elset, elset=Clay
1,
*Elset, elset="Coarse sand", generate
2, 9
*End Part
*Assembly, name=Assembly
*Instance, name=Soil-1, part=Soil
-1., 0., 0.
0., 0., 0., 0., 0., 1., -90.
*End Instance
*Nset, nset=Inlet, instance=Soil-1
1, 2
*Elset, elset=Inlet, instance=Soil-1
1,
*Elset, elset=_Outlet_S3, internal, instance=Soil-1
2,
*Surface, type=ELEMENT,
  name=Outlet
_outlet_s3, S3
*End Assembly
*Step
*Node Output
POR
*End Step
"""


def test_abaqus_assembly(shared_path, caplog):
    write_text(
        shared_path / "nodes.inc", "*Node\n1, 0.\n2, 1., 0.\n3,, 1.\n4, 1, 1\n5, 0, 2\n6, 1, 2\n"
    )
    data = read_mesh(write_text(shared_path / "a.inp", ASSEMBLY), COMM)
    assert set(data.physical_groups) == {"Clay", "Coarse sand", "Inlet", "Outlet"}
    assert_side(data, "Inlet", 0)
    assert_side(data, "Outlet", 2)
    sand = data.cell_tags.find(data.physical_groups["Coarse sand"].tag)
    assert survey(data.mesh, 2, sand) == pytest.approx((1, 1, 2))
    assert not warnings(caplog)

    second = "*End Instance\n*Instance, name=B, part=Soil\n5., 0., 0.\n*End Instance"
    data = read_mesh(
        write_text(shared_path / "a.inp", ASSEMBLY.replace("*End Instance", second)), COMM
    )
    clay = data.cell_tags.find(data.physical_groups["B.Clay"].tag)
    assert survey(data.mesh, 2, clay) == (1, 5, 6)

    for old, new, message in [
        ("*Step", "*Ngen\n1, 5", r"\*NGEN, which is not applied"),
        ("6, 5", "6, 7", "node 7, which it lacks"),
        ("6, 5", "6", "do not all have 4 nodes"),
        ("CPE4P", "U1", "type U1 are not supported"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_mesh(write_text(shared_path / "a.inp", ASSEMBLY.replace(old, new)), COMM)


@pytest.mark.parametrize(
    ("kind", "points", "first", "midpoints", "form"),
    [
        ("HEX8", CUBE, 1, ABAQUS_CUBE[[2, 3, 4, 5, 0, 1]], "NETCDF3_64BIT_OFFSET"),
        ("TETRA", TETRAHEDRON, 1, ABAQUS_TETRAHEDRON[[1, 2, 3, 0]], "NETCDF4"),
        ("QUAD4", CUBE[:4], 1, SQUARE_SIDES, "NETCDF3_CLASSIC"),
        ("SHELL4", CUBE[:4], 3, SQUARE_SIDES, "NETCDF4_CLASSIC"),
        ("TRI3", TETRAHEDRON[:3], 1, TRIANGLE_SIDES, "NETCDF4"),
        ("TRI3", TETRAHEDRON[:3], 3, TRIANGLE_SIDES, "NETCDF4"),
    ],
)
def test_exodus_sets(kind, points, first, midpoints, form, shared_path):
    def write(path):
        def add(name, values):
            values = np.asarray(values)
            axes = [file.createDimension(f"{name}_{i}", n) for i, n in enumerate(values.shape)]
            dtype = {"i": "i4", "f": "f8", "S": "S1"}[values.dtype.kind]
            file.createVariable(name, dtype, axes)[:] = values

        with netCDF4.Dataset(path, "w", format=form) as file:
            for axis, values in zip("xyz", np.transpose(points) * 1.0, strict=True):
                add(f"coord{axis}", values)
            add("connect1", [np.arange(len(points)) + 1])
            file["connect1"].elem_type = kind
            add("eb_prop1", [10])
            add("ss_prop1", 100 + np.arange(len(midpoints)))
            for i in range(len(midpoints)):
                add(f"elem_ss{i + 1}", [1])
                add(f"side_ss{i + 1}", [first + i])
            add("node_ns1", [1])
            for key, name in [("eb", b"rock"), ("ns", b"origin")]:
                add(f"{key}_names", np.array([[name]], dtype="S33").view("S1"))

    data = read_mesh(write_once(shared_path / "a.exo", write), COMM)
    assert data.physical_groups["rock"] == (data.mesh.topology.dim, 10)
    assert data.physical_groups["origin"].dim == 0
    for i, midpoint in enumerate(midpoints):
        assert find_midpoint(data, str(100 + i)) == pytest.approx(midpoint)

    path = shared_path / "a.exo"
    write_once(path, lambda path: path.write_bytes(path.read_bytes()[:-50]))
    with pytest.raises(ValueError, match="cut short"):
        read_mesh(path, COMM)


@pytest.mark.parametrize("form", ["sorted", "as met", "collection", "shuffled"])
def test_legacy_fenics_regions(form, shared_path, caplog):
    source = meshio.gmsh.read(MESHES / "triangles_22_ascii.msh")
    cells, x = np.sort(source.get_cells_type("triangle"), axis=1), source.points[:, 0]
    # Edge i of a cell is opposite its vertex i.
    sides = [(c, i, tuple(np.delete(cell, i))) for c, cell in enumerate(cells) for i in range(3)]
    edges = list(dict.fromkeys(edge for _, _, edge in sides))
    edges = {"sorted": sorted(edges), "shuffled": edges[7:] + edges[:7]}.get(form, edges)
    tags = {edge: {0: 1, 4: 2}.get(x[list(edge)].sum(), 0) for edge in edges}

    def format_function(dim, values):
        rows = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate(values))
        head = f'type="uint" dim="{dim}" size="{len(values)}"'
        return f"<dolfin><mesh_function {head}>{rows}</mesh_function></dolfin>"

    def write(path):
        meshio.write(path.with_suffix(""), meshio.Mesh(source.points[:, :2], [("triangle", cells)]))
        path.write_bytes(gzip.compress(path.with_suffix("").read_bytes()))

    path, options = write_once(shared_path / "a.xml.gz", write), {}
    write_text(shared_path / "a_physical_region.xml", format_function(2, [3] * len(cells)))
    if form == "collection":
        rows = [
            f'<value cell_index="{c}" local_entity="{i}" value="{tags[e]}"/>' for c, i, e in sides
        ]
        options["facet_path"] = write_text(
            shared_path / "boundaries.xml",
            f'<dolfin><mesh_function><mesh_value_collection type="uint" dim="1" size="{len(rows)}">'
            f"{''.join(rows)}</mesh_value_collection></mesh_function></dolfin>",
        )
    else:
        write_text(shared_path / "a_facet_region.xml", format_function(1, list(tags.values())))
    data = read_mesh(path, COMM, **options)
    assert survey(data.mesh, 2, data.cell_tags.find(3)) == (len(cells), 0, 2)
    if form == "shuffled":
        assert data.facet_tags is None
        assert "a_facet_region.xml are left out" in warnings(caplog)
    else:
        assert_side(data, "1", 0)
        assert_side(data, "2", 2)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.mesh", "MFEM mesh v1.0\n", "not in Medit's format"),
        (
            "a.mesh",
            "MeshVersionFormatted 2 Dimension 2 Vertices 2 0 0 0 End",
            "less than it declares",
        ),
        ("a.msh", '(0 "Fluent mesh file")\n(2 2)\n', "not in Gmsh's format"),
        ("a.inp", "[TITLE]\n", "not an Abaqus mesh"),
        ("a.xml", "<project/>", "no <mesh> of legacy FEniCS"),
        ("a.vtu", '<VTKFile type="PolyData"/>', "holds a PolyData"),
        ("a.bp", "", r"ADIOS2.*\.pvd"),
    ],
)
def test_true_causes(name, text, message, shared_path):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read_mesh(write_text(shared_path / name, text), COMM)
