import sys
import tracemalloc
from functools import partial
from pathlib import Path

from mpi4py import MPI

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
from common import MESHES
from dolfinx.io import XDMFFile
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

from dolfinx_hybrid.io import read_mesh

COMM = MPI.COMM_WORLD


@pytest.mark.parametrize(
    ("name", "cell", "gdim", "degree"),
    [
        ("triangles_22_ascii", "triangle", 2, 1),
        ("triangles_22_binary", "triangle", 2, 1),
        ("triangles_41_ascii", "triangle", 2, 1),
        ("triangles_41_binary", "triangle", 2, 1),
        ("triangles_40", "triangle", 2, 1),
        ("triangles_parametric", "triangle", 2, 1),
        ("triangles_save_all", "triangle", 2, 1),
        ("triangles_order2", "triangle", 2, 2),
        ("quadrilaterals_order2", "quadrilateral", 2, 2),
        ("tetrahedra_order1", "tetrahedron", 3, 1),
        ("tetrahedra_order2", "tetrahedron", 3, 2),
        ("hexahedra_order1", "hexahedron", 3, 1),
        ("hexahedra_order2", "hexahedron", 3, 2),
    ],
)
def test_gmsh_block(name, cell, gdim, degree, caplog):
    data = read_mesh(MESHES / f"{name}.msh", COMM)
    mesh = data.mesh
    assert isinstance(data, dolfinx.io.gmsh.MeshData)
    assert (mesh.topology.cell_name(), mesh.geometry.dim) == (cell, gdim)
    assert mesh.geometry.cmaps[0].degree == degree
    assert_side(data, "inlet", 0)
    assert_side(data, "outlet", 2)
    assert not warnings(caplog)

    assert_affine(mesh)
    if name == "triangles_save_all":
        assert data.cell_tags is None
    else:
        assert len(data.cell_tags.find(data.physical_groups["rock"].tag)) == len(
            mesh.geometry.dofmaps[0]
        )


def test_curved_cells_keep_their_shape():
    data = read_mesh(MESHES / "ring_order2.msh", COMM)
    assert volume(data.mesh) == pytest.approx(3 * np.pi, rel=1e-4)
    assert set(data.physical_groups) == {"well", "far field", "rock"}


def test_surface_without_groups():
    data = read_mesh(MESHES / "tilted_surface.msh", COMM)
    assert (data.mesh.topology.dim, data.mesh.geometry.dim) == (2, 3)
    assert data[1:] == (None, None, None, None, {})
    assert volume(data.mesh) == pytest.approx(2)
    with pytest.raises(ValueError, match="gdim=2 does not fit"):
        read_mesh(MESHES / "tilted_surface.msh", COMM, gdim=2)


def test_options():
    data = read_mesh(
        str(MESHES / "triangles_41_ascii.msh"), COMM, gdim=3, ghost_mode=dolfinx.mesh.GhostMode.none
    )
    assert data.mesh.geometry.dim == 3
    assert data.mesh.topology.index_map(2).num_ghosts == 0
    assert_side(data, "inlet", 0)


@pytest.mark.parametrize("version", ["22", "41"])
def test_a_group_is_whole_or_absent(version, caplog):
    data = read_mesh(MESHES / f"overlaps_{version}.msh", COMM)
    names = {"inlet", "outlet", "right", "7", "rock", "everything", "origin"}
    assert set(data.physical_groups) == names
    assert_side(data, "inlet", 0)
    assert_side(data, "outlet", 2)
    assert_side(data, "right", 2)
    assert survey(data.mesh, 1, data.facet_tags.find(7)) == (4, 0, 2)
    assert survey(data.mesh, 0, data.ridge_tags.find(9)) == (1, 0, 0)
    assert volume(data.mesh) == pytest.approx(2)
    assert "'boundary' is left out, as it overlaps" in warnings(caplog)
    assert "'far away' is left out" in warnings(caplog)


def test_group_that_cuts_across_cells(shared_path, caplog):
    """Two cells, so that some of three ranks have none, and a node that no cell uses."""
    square = meshio.Mesh(
        [[9.0, 9, 9], [0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]],
        [("triangle", [[1, 2, 3], [1, 3, 4]]), ("line", [[1, 4], [2, 4], [2, 3]])],
        cell_data={"region": [[5, 6], [1, 2, 2]]},
    )
    data = read_mesh(write_once(shared_path / "square.vtu", square.write), COMM)
    assert set(data.physical_groups) == {"1", "5 (2D)", "6 (2D)"}
    assert data.mesh.geometry.dim == 2
    assert_side(data, "1", 0)
    assert "group 2 is left out" in warnings(caplog)


def test_unmerged_nodes_are_reported(caplog):
    read_mesh(MESHES / "unmerged.msh", COMM)
    assert "3 nodes lie on top of others" in warnings(caplog)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf"])
def test_converted_by_meshio(suffix, shared_path):
    source = meshio.gmsh.read(MESHES / "triangles_22_ascii.msh")
    data = read_mesh(write_once(shared_path / f"block{suffix}", source.write), COMM)
    assert data.mesh.geometry.dim == 2
    assert volume(data.mesh) == pytest.approx(2)
    assert_side(data, "1", 0)
    assert_side(data, "2", 2)


def test_groups_that_meshio_keeps_as_element_data(shared_path):
    source = meshio.gmsh.read(MESHES / "triangles_22_ascii.msh")
    write = partial(meshio.gmsh.write, mesh=source, fmt_version="4.0")
    assert_side(read_mesh(write_once(shared_path / "block.msh", write), COMM), "outlet", 2)


@pytest.mark.parametrize(("data_format", "unused"), [("HDF", 0), ("XML", 0), ("HDF", 30)])
def test_xdmf_pair_of_the_fenicsx_tutorial(data_format, unused, shared_path):
    source = meshio.gmsh.read(MESHES / "triangles_22_ascii.msh")
    points = np.vstack([np.zeros((unused, 3)), source.points])
    for kind in ("triangle", "line"):
        tags = {"name_to_read": [source.get_cell_data("gmsh:physical", kind)]}
        part = meshio.Mesh(points, {kind: source.get_cells_type(kind) + unused}, cell_data=tags)
        write_once(shared_path / f"{kind}.xdmf", partial(part.write, data_format=data_format))
    data = read_mesh(shared_path / "triangle.xdmf", COMM, facet_path=shared_path / "line.xdmf")
    assert data.mesh.geometry.dim == 2
    assert survey(data.mesh, 2, data.cell_tags.find(1)) == survey(data.mesh, 2)
    assert_side(data, "1", 0)
    assert_side(data, "2", 2)
    with pytest.raises(ValueError, match="different nodes"):
        read_mesh(MESHES / "ring_order2.msh", COMM, facet_path=shared_path / "line.xdmf")


@pytest.mark.parametrize("name", ["triangles_order2", "hexahedra_order1"])
def test_xdmf_written_by_dolfinx(name, shared_path, capfd):
    source = read_mesh(MESHES / f"{name}.msh", COMM)
    with XDMFFile(COMM, shared_path / "block.xdmf", "w") as file:
        file.write_mesh(source.mesh)
        file.write_meshtags(source.cell_tags, source.mesh.geometry)
        file.write_meshtags(source.facet_tags, source.mesh.geometry)
    COMM.barrier()
    data = read_mesh(shared_path / "block.xdmf", COMM)
    assert volume(data.mesh) == pytest.approx(2)
    assert_side(data, "1", 0)
    assert_side(data, "2", 2)
    assert set(data.cell_tags.values) <= {1}

    heavy = shared_path / "block.h5"
    COMM.barrier()
    write_once(heavy, lambda path: path.write_bytes(path.read_bytes()[:3000]))
    with pytest.raises(ValueError, match="cut short"):
        read_mesh(shared_path / "block.xdmf", COMM)
    capfd.readouterr()  # HDF5 has printed its own stack of errors, which is expected here
    COMM.barrier()
    write_once(heavy, Path.unlink)
    with pytest.raises(FileNotFoundError, match=r"block\.h5: copy that file too"):
        read_mesh(shared_path / "block.xdmf", COMM)


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("absent.msh", FileNotFoundError, "no mesh file .*absent.msh"),
        ("generate.py", ValueError, "must end in one of"),
        ("mixed.msh", ValueError, "mixes cell types .* Remesh"),
        ("no_domain.msh", ValueError, "add a Physical Surface"),
        ("serendipity.msh", ValueError, "quad8 are not supported.*SecondOrderIncomplete"),
    ],
)
def test_refusals(name, error, message):
    with pytest.raises(error, match=message):
        read_mesh(MESHES / name, COMM)


@pytest.mark.parametrize(
    "name", ["22_ascii.msh", "22_binary.msh", "41_ascii.msh", "41_binary.msh", ".vtu", ".xdmf"]
)
def test_truncated(name, shared_path):
    whole = MESHES / f"triangles_{name}"
    if not name.endswith(".msh"):
        source = meshio.gmsh.read(MESHES / "triangles_22_ascii.msh")
        whole = write_once(shared_path / f"whole{name}", source.write)
    data = whole.read_bytes()
    # The last few lengths end within the last cell, where what is left still parses.
    for length in [*range(0, len(data) - 20, len(data) // 7), *range(-19, -9)]:
        path = shared_path / f"{length}{whole.suffix}"
        write_once(path, lambda path, length=length: path.write_bytes(data[:length]))
        with pytest.raises(ValueError, match=f"{length}{whole.suffix}.*again"):
            read_mesh(path, COMM)


def test_saved_by_a_windows_editor(shared_path):
    text = (MESHES / "triangles_41_ascii.msh").read_text()
    path = shared_path / "BLOCK.MSH"
    write_once(path, lambda path: path.write_text(text, encoding="utf-8-sig", newline="\r\n"))
    assert_side(read_mesh(path, COMM), "outlet", 2)


def test_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ModuleNotFoundError, match="pip install h5py"):
        read_mesh(MESHES / "triangles_order2.med", COMM)


def test_dolfinx_tags_by_name(shared_path, caplog):
    mesh = dolfinx.mesh.create_unit_square(COMM, 2, 2)
    with XDMFFile(COMM, shared_path / "square.xdmf", "w") as file:
        file.write_mesh(mesh)
        mesh.topology.create_connectivity(1, 2)
        for name, x in [("left", 0), ("right", 1)]:
            facets = dolfinx.mesh.locate_entities(mesh, 1, lambda p, x=x: np.isclose(p[0], x))
            tags = dolfinx.mesh.meshtags(mesh, 1, facets, 5)
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
    COMM.barrier()
    assert_side(read_mesh(shared_path / "square.xdmf", COMM, tag_array="right"), "5", 1)
    assert not warnings(caplog)
    assert_side(read_mesh(shared_path / "square.xdmf", COMM), "5", 0)
    assert "'right' are left out" in warnings(caplog)
    with XDMFFile(COMM, shared_path / "bare.xdmf", "w") as file:
        file.write_mesh(mesh)
    COMM.barrier()
    options = {"facet_path": shared_path / "square.xdmf", "tag_array": "right"}
    assert_side(read_mesh(shared_path / "bare.xdmf", COMM, **options), "5", 1)
    with pytest.raises(ValueError, match=r"no tags 'top'\. It has: left, right"):
        read_mesh(shared_path / "square.xdmf", COMM, tag_array="top")


@pytest.mark.parametrize("selection", ["suffix", "hyperslab"])
def test_xdmf_series_takes_its_first_step(selection, shared_path):
    """As OpenGeoSys writes it: each array holds all the steps, and the topology is mixed."""

    def item(key, kind, size):
        shape = f'DataType="{kind}" Dimensions="{size}"'
        if selection == "suffix":
            return (
                f'<DataItem {shape} Format="HDF">a.h5:/{key}|0 0:1 1:1 {size}:2 {size}</DataItem>'
            )
        return (
            f'<DataItem ItemType="HyperSlab" {shape}>'
            f'<DataItem Dimensions="3 2">0 0 1 1 1 {size}</DataItem>'
            f'<DataItem Dimensions="2 {size}" Format="HDF">a.h5:/{key}</DataItem></DataItem>'
        )

    def write(path):
        with h5py.File(path.with_name("a.h5"), "w") as file:
            file["x"] = [[0, 0, 0, 2, 0, 0, 2, 1, 0, 0, 1, 0.0], [9] * 12]
            file["t"] = [[4, 0, 1, 2, 4, 0, 2, 3], [0] * 8]
            file["m"] = [[4, 7], [0, 0]]
        path.write_text(
            '<Xdmf Version="3.0"><Domain><Grid GridType="Collection" CollectionType="Temporal">'
            f'<Grid><Geometry Type="XYZ">{item("x", "Float", 12)}</Geometry>'
            f'<Topology Type="Mixed">{item("t", "Int", 8)}</Topology>'
            f'<Attribute Name="MaterialIDs" Center="Cell">{item("m", "Int", 2)}</Attribute>'
            "</Grid></Grid></Domain></Xdmf>"
        )

    data = read_mesh(write_once(shared_path / "series.xdmf", write), COMM)
    assert volume(data.mesh) == pytest.approx(2)
    assert set(data.physical_groups) == {"4 (2D)", "7 (2D)"}


SQUARE = {
    "2.2": "$Nodes\n4\n1 0 0 0\n2 2 0 0\n3 2 1 0\nLAST 0 1 0\n$EndNodes\n"
    "$Elements\n2\n1 2 0 1 2 3\n2 2 0 1 3 LAST\n$EndElements\n",
    "4.1": "$Nodes\n1 4 1 LAST\n2 1 0 4\n1\n2\n3\nLAST\n0 0 0\n2 0 0\n2 1 0\n0 1 0\n$EndNodes\n"
    "$Elements\n1 2 1 2\n2 1 2 2\n1 1 2 3\n2 1 3 LAST\n$EndElements\n",
}


def write_square(folder, version, old="", new="", last=4):
    text = f"$MeshFormat\n{version} 0 8\n$EndMeshFormat\n{SQUARE[version]}"
    assert old in text
    return write_text(folder / "square.msh", text.replace(old, new).replace("LAST", str(last)))


@pytest.mark.parametrize("version", SQUARE)
@pytest.mark.parametrize("last", [2 * 10**9, 10**15])
def test_large_node_numbers_take_no_memory(version, last, shared_path):
    path = write_square(shared_path, version, last=last)
    tracemalloc.start()
    mesh = read_mesh(path, COMM).mesh
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
    assert volume(mesh) == pytest.approx(2)


@pytest.mark.parametrize(
    ("version", "old", "new", "message"),
    [
        ("4.1", "1 4 1 LAST", "1 20000000 1 4", "4 nodes where it declares 20,000,000"),
        ("4.1", "1 2 1 2\n", "1 3 1 3\n", "2 elements where it declares 3"),
        ("4.1", "2 1 2 2\n", "2 1 2 1\n", "Elements holds more than it declares"),
        ("4.1", "2 1 0 4", "2 1 0 4000000000000", "less than it declares"),
        ("2.2", "$Nodes\n4", "$Nodes\n3", "Nodes holds more than it declares"),
        ("2.2", "$Elements\n2", "$Elements\n1", "2 elements where it declares 1"),
        ("2.2", "3 LAST\n", "3 0\n", "node 0, which it lacks"),
        ("2.2", "3 2 1 0", "2 2 1 0", "node 2 twice"),
        ("2.2", "2 2 0 0", "2 2,0 0 0", "'2,0' in .Nodes is not a number"),
    ],
)
def test_gmsh_counts_are_checked(version, old, new, message, shared_path):
    with pytest.raises(ValueError, match=f"square.msh.*{message}"):
        read_mesh(write_square(shared_path, version, old, new), COMM)


def test_periodic_section_is_reported(shared_path, caplog):
    periodic = "$EndElements\n$Periodic\n1\n1 2 4\n2\n2 1\n3 4\n$EndPeriodic\n"
    mesh = read_mesh(write_square(shared_path, "2.2", "$EndElements\n", periodic), COMM).mesh
    assert count_boundary(mesh) == 4
    assert "$Periodic section is ignored" in warnings(caplog)
