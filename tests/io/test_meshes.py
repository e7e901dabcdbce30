import logging
import sys
from functools import partial
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from common import MESHES
from dolfinx import fem
from dolfinx.io import XDMFFile

from dolfinx_hybrid.io import read_mesh

COMM = MPI.COMM_WORLD


def survey(mesh, dim, entities=None):
    """The number of these entities, and their least and greatest x."""
    if entities is None:
        entities = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    entities = entities[entities < mesh.topology.index_map(dim).size_local]
    x = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim, entities)][..., 0]
    return (
        COMM.allreduce(len(entities)),
        COMM.allreduce(x.min(initial=np.inf), MPI.MIN),
        COMM.allreduce(x.max(initial=-np.inf), MPI.MAX),
    )


def volume(mesh):
    form = fem.form(1 * ufl.dx(mesh, degree=4))
    return COMM.allreduce(fem.assemble_scalar(form))


def assert_side(data, name, x):
    """The group is all the boundary facets at this x, ghosts included, and no others."""
    dim, tag = data.physical_groups[name]
    assert dim == data.mesh.topology.dim - 1
    expected = dolfinx.mesh.locate_entities(data.mesh, dim, lambda p: np.isclose(p[0], x))
    assert COMM.allreduce(len(expected)) > 0
    assert COMM.allreduce(np.array_equal(data.facet_tags.find(tag), expected), MPI.LAND)


def write_once(path, write):
    if COMM.rank == 0:
        write(path)
    COMM.barrier()
    return path


def warnings(caplog):
    return COMM.bcast("\n".join(r.message for r in caplog.records if r.levelno >= logging.WARNING))


@pytest.mark.parametrize(
    ("name", "cell", "gdim", "degree"),
    [
        ("triangles_22_ascii", "triangle", 2, 1),
        ("triangles_22_binary", "triangle", 2, 1),
        ("triangles_41_ascii", "triangle", 2, 1),
        ("triangles_41_binary", "triangle", 2, 1),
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

    # The cells are affine, so each node is where the cell's corners say that it is.
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    corners = [0, 1, 2, 4] if cell == "hexahedron" else list(range(gdim + 1))
    edges = nodes[:, corners[1:]] - nodes[:, :1]
    np.testing.assert_allclose(nodes, nodes[:, :1] + element.points @ edges, atol=1e-10)
    if name == "triangles_save_all":
        assert data.cell_tags is None
    else:
        assert len(data.cell_tags.find(data.physical_groups["rock"].tag)) == len(nodes)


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
def test_xdmf_written_by_dolfinx(name, shared_path):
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


def test_missing_meshio_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(ModuleNotFoundError, match="pip install meshio"):
        read_mesh(MESHES / "triangles_41_ascii.msh", COMM)
