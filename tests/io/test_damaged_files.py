"""Damage that no count or end mark shows, and sound files that look like it."""

from mpi4py import MPI

import dolfinx
import h5py
import numpy as np
import pytest
from mesh_checks import volume, warnings, write_once, write_text

from dolfinx_hybrid.io import read_mesh, read_numbers

COMM = MPI.COMM_WORLD


def format_abaqus(row_step=4):
    """4 x 3 unit squares, numbered by rows."""
    nodes = [f"{5 * j + i + 1}, {i}, {j}\n" for j in range(4) for i in range(5)]
    corners = {row_step * j + i + 1: 5 * j + i + 1 for j in range(3) for i in range(4)}
    cells = [f"{label}, {n}, {n + 1}, {n + 6}, {n + 5}\n" for label, n in corners.items()]
    return "".join(["*Node\n", *nodes, "*Element, type=CPE4\n", *cells])


@pytest.mark.parametrize("line", range(34))
def test_abaqus_that_lost_any_one_line(line, shared_path, caplog):
    lines = format_abaqus().splitlines(keepends=True)
    path = write_text(shared_path / "a.inp", "".join(lines[:line] + lines[line + 1 :]))
    if line <= lines.index("*Element, type=CPE4\n"):
        with pytest.raises(ValueError, match=r"a\.inp.* again"):
            read_mesh(path, COMM)
    else:
        read_mesh(path, COMM)
        assert "lines are lost" in warnings(caplog)


def test_abaqus_set_shows_a_lost_last_element(shared_path, caplog):
    text = format_abaqus().replace("7, 8, 9, 14, 13\n", "").replace("\n12, 14,", "\n7, 14,")
    read_mesh(write_text(shared_path / "a.inp", text + "*Elset, elset=a, generate\n1, 12\n"), COMM)
    assert "lacks 1 of the elements 1 to 12, such as 12" in warnings(caplog)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            format_abaqus().replace(", 7, 6\n", ", 7\n").replace(", 8, 7\n", ", 8, 7, 6\n"),
            "4 nodes",
        ),
        (f"*Part, name=a\n{format_abaqus()}*End Part\n*Assembly\n", r"within its \*ASSEMBLY"),
        (f"*Part, name=a\n{format_abaqus()}*Part, name=b\n*End Part\n", r"\*END PART"),
    ],
    ids=["shifted", "assembly", "part"],
)
def test_abaqus_refusals(text, message, shared_path):
    with pytest.raises(ValueError, match=message):
        read_mesh(write_text(shared_path / "a.inp", text), COMM)


@pytest.mark.parametrize(
    "text",
    [
        format_abaqus(row_step=100),
        format_abaqus().replace("\n9, 11,", "\n13, 11,").replace("\n8, 9,", "\n14, 9,"),
        format_abaqus() + "*Node\n99, 2, 9\n",
        format_abaqus() + "*Elset, elset=a, generate\n1, 9999\n*Elset, elset=b, generate\n1,9,4\n",
        format_abaqus() + "*Step\n*End Step",
    ],
    ids=["hundreds", "jump to ten", "reference point", "generated", "no line end"],
)
def test_sound_abaqus_gets_no_warning(text, shared_path, caplog):
    assert volume(read_mesh(write_text(shared_path / "a.inp", text), COMM).mesh) == pytest.approx(
        12
    )
    assert "lost" not in warnings(caplog)
    assert "cut short" not in warnings(caplog)


@pytest.mark.parametrize(
    ("kind", "cells", "area"),
    [
        ("CPE3", "1, 1, 2, 3\n2, 1, 3, 4\n3, 1, 1, 2\n", None),
        ("CPE4", "1, 1, 2, 3, 4\n2, 1, 1, 1, 2\n", None),
        ("CPE4", "1, 1, 2, 3, 3\n2, 1, 3, 4, 4\n", 1),
    ],
)
def test_cells_that_repeat_a_node(kind, cells, area, shared_path):
    text = f"*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n*Element, type={kind}\n{cells}"
    path = write_text(shared_path / "a.inp", text)
    if area:
        assert volume(read_mesh(path, COMM).mesh) == pytest.approx(area)
    else:
        with pytest.raises(ValueError, match=r"a\.inp has cells that repeat a node"):
            read_mesh(path, COMM)


def test_flat_cell_in_xdmf_of_dolfinx(shared_path):
    def damage(path):
        with h5py.File(path, "r+") as file:
            cells = file["Mesh/mesh/topology"]
            cells[-1, 0] = cells[-1, 1]

    with dolfinx.io.XDMFFile(COMM, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(dolfinx.mesh.create_unit_square(COMM, 2, 2))
    write_once(shared_path / "a.h5", damage)
    with pytest.raises(ValueError, match=r"a\.xdmf has cells that repeat a node"):
        read_mesh(shared_path / "a.xdmf", COMM)


TRIANGLE = {
    "a.vtk": "# vtk DataFile Version 2.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 3 float\n"
    "0 0 0 1 0 0 0 1 0\nCELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n5\nCELL_DATA 1\nSCALARS zone int\n12\n",
    "a.mesh": "MeshVersionFormatted 2 Dimension 2 Vertices 3 0 0 0 1 0 0 0 1 0 "
    "Triangles 1 1 2 3 12\nEnd",
    "nodes.inc": "*Node\n1, 0, 0\n2, 1, 0\n3, 0, 1.25\n",
}


@pytest.mark.parametrize("name", TRIANGLE)
def test_mesh_cut_within_its_last_number(name, shared_path, caplog):
    deck = "*Include, input=nodes.inc\n*Element, type=CPE3\n1, 1, 2, 3\n"
    path = write_text(shared_path / "a.inp", deck) if name == "nodes.inc" else shared_path / name
    write_text(shared_path / name, TRIANGLE[name])
    read_mesh(path, COMM)
    assert not warnings(caplog)
    write_text(shared_path / name, TRIANGLE[name].removesuffix("End")[:-2])
    read_mesh(path, COMM)
    assert warnings(caplog).startswith(name)
    assert "Check that it is not cut short" in warnings(caplog)


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("1e-12 2e-1", True),
        ("1e-12\r\n2.", True),
        ("1e-12 2e-12\n", False),
        ("1e-12 2e-12 /", False),
        ("1e-12 2e-12 # in m^2", False),
        ("PERMX\n1 2 / layer 1", False),
    ],
)
def test_numbers_cut_within_the_last(text, warns, shared_path, caplog):
    read_numbers(write_text(shared_path / "k.dat", text), COMM, 2)
    assert ("Check that it is not cut short" in warnings(caplog)) == warns


def format_binary_vtk(tag=4, line_end=b"\n", types=(5, 5)):
    """A square of two triangles."""
    arrays = [
        ("POINTS 4 double", ">f8", [0, 0, 0, 1, 0, 0, 1, 1, 0, 0, 1, 0]),
        ("CELLS 2 8", ">i4", [3, 0, 1, 2, 3, 0, 2, 3]),
        ("CELL_TYPES 2", ">i4", types),
        ("CELL_DATA 2\nSCALARS zone int\nLOOKUP_TABLE default", ">i4", [tag, tag]),
    ]
    parts = [f"{head}\n".encode() + np.array(a, kind).tobytes() for head, kind, a in arrays]
    start = b"# vtk DataFile Version 2.0\n\nBINARY\nDATASET UNSTRUCTURED_GRID\n"
    return start + line_end.join(parts) + line_end


def read_vtk(folder, data):
    return read_mesh(write_once(folder / "a.vtk", lambda path: path.write_bytes(data)), COMM)


@pytest.mark.parametrize(("before", "where"), [(b"\nCELLS", "POINTS"), (b"\4\n", "'zone'")])
def test_binary_vtk_that_lost_a_byte(before, where, shared_path, caplog):
    data = format_binary_vtk()
    at = data.rindex(before) - 1
    read_vtk(shared_path, data[:at] + data[at + 1 :])
    assert f"{where} seems to be off by a byte" in warnings(caplog)


def test_binary_vtk_that_gained_a_byte(shared_path, caplog):
    """The byte that is left over, the tag 12, is also white space."""
    data = format_binary_vtk(12)
    read_vtk(shared_path, data[:-3] + b"\0" + data[-3:])
    assert "'zone' seems to be off by a byte" in warnings(caplog)


def test_binary_vtk_with_zeros_for_a_cell_type(shared_path, caplog):
    read_vtk(shared_path, format_binary_vtk(types=(5, 0)))
    assert "1 cells are left out, as their type is 0" in warnings(caplog)


@pytest.mark.parametrize(
    ("data", "tag"),
    [(format_binary_vtk(10)[:-1], 10), (format_binary_vtk(266, line_end=b""), 266)],
    ids=["as Gmsh writes", "as VisIt writes"],
)
def test_sound_binary_vtk_may_end_an_array_with_byte_10(data, tag, shared_path, caplog):
    assert set(read_vtk(shared_path, data).physical_groups) == {f"{tag} (2D)"}
    assert not warnings(caplog)


def test_fewer_cells_than_ranks(shared_path):
    text = "*Node\n1, 0, 0\n2, 2, 0\n3, 2, 1\n4, 0, 1\n*Element, type=CPE4\n1, 1, 2, 3, 4\n"
    data = read_mesh(write_text(shared_path / "a.inp", text), COMM)
    assert volume(data.mesh) == pytest.approx(2)
