"""What one step holds, as VTK, ADIOS2 and meshio read it."""

import base64
import re

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from common import MESHES
from dolfinx import fem
from flows import create_function, create_gas, create_of_degree, create_solution, create_transient
from hypothesis import strategies
from properties import for_all
from read_back import cell_data, evaluate, point_data, read_series

from dolfinx_hybrid.io import read_mesh, write_solution

COMM = MPI.COMM_WORLD
needs_adios2 = pytest.mark.skipif(not dolfinx.has_adios2, reason="this DOLFINx has no ADIOS2")
formats = pytest.mark.parametrize("suffix", [".pvd", pytest.param(".bp", marks=needs_adios2)])
CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
CURVED = ["ring_order2", "quadrilaterals_order2", "tetrahedra_order2", "hexahedra_order2"]
OFF_CENTRE = (0.15, 0.25, 0.4)


def create_mesh(name):
    if name == "two_cells":
        return dolfinx.mesh.create_unit_square(COMM, 1, 1)
    if name in CELLS[:2]:
        return dolfinx.mesh.create_unit_square(COMM, 3, 2, dolfinx.mesh.CellType[name])
    if name in CELLS[2:]:
        return dolfinx.mesh.create_unit_cube(COMM, 2, 2, 1, dolfinx.mesh.CellType[name])
    return read_mesh(MESHES / f"{name}.msh", COMM).mesh


def write_and_read(path, flow, **options):
    write_solution(path, flow, **options)
    (grid,) = read_series(path).values()
    COMM.barrier()
    return grid


def count_cells(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def evaluate_by_dolfinx(mesh, field, point):
    """Sorted rows of position and value, at one reference point of all cells."""
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    point = np.array([point[: mesh.topology.dim]])
    cmap, nodes = mesh.geometry.cmaps[0], mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    x = np.array([cmap.push_forward(point, cell)[0] for cell in nodes]).reshape(-1, 3)
    values = field.eval(x, cells, tol=1e-13).reshape(len(cells), field.function_space.value_size)
    return sort_by_position(*(np.concatenate(COMM.allgather(a)) for a in (x, values)))


def sort_by_position(x, values):
    return np.column_stack([x, values])[np.argsort(x @ [1, np.pi, np.e**2])]


@formats
@pytest.mark.parametrize("reconstruct", [True, False])
@pytest.mark.parametrize(
    "name", ["two_cells", "quadrilaterals_order2", "tetrahedron", "hexahedron", "tilted_surface"]
)
def test_file_holds_the_mesh_and_the_fields(name, reconstruct, suffix, shared_path):
    mesh = create_mesh(name)
    path = shared_path / "new" / f"flow{suffix}"
    grid = write_and_read(path, create_solution(mesh), reconstruct=reconstruct)
    assert grid.GetNumberOfCells() == count_cells(mesh)
    midpoints, _ = evaluate(grid)
    np.testing.assert_allclose(cell_data(grid)["pressure"], 1 + midpoints @ [1, 2, 0])
    np.testing.assert_allclose(cell_data(grid)["flux"], midpoints, atol=1e-10)
    x, values = evaluate(grid, OFF_CENTRE)
    assert ("reconstructed_pressure" in values) == reconstruct
    if reconstruct:
        np.testing.assert_allclose(values["reconstructed_pressure"], 1 + x @ [1, 2, 0])
    elif COMM.size == 1:
        assert grid.GetNumberOfPoints() == len(mesh.geometry.x)


@formats
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("name", CELLS)
def test_polynomials_of_higher_degree_are_exact(name, degree, suffix, shared_path):
    mesh = create_mesh(name)
    dim = mesh.topology.dim

    def pressure(x):
        return (1 + x[0] - 2 * x[1] + 3 * x[2]) ** (degree - 1)

    def flux(x):
        return x * x[0] ** (degree - 1)  # of the full degree, and in RT

    solution = create_of_degree(mesh, degree, pressure, lambda x: flux(x)[:dim])
    grid = write_and_read(shared_path / f"flow{suffix}", solution)
    assert grid.GetNumberOfCells() == count_cells(mesh)
    x, values = evaluate(grid, OFF_CENTRE)
    np.testing.assert_allclose(values["pressure"], pressure(x.T), atol=1e-12)
    np.testing.assert_allclose(values["flux"], flux(x.T).T, atol=1e-12)


@formats
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("name", CURVED)
def test_curved_cells_of_higher_degree(name, degree, suffix, shared_path):
    mesh = create_mesh(name)
    mesh.geometry.x[:, 0] += 0.05 * mesh.geometry.x[:, 1] ** 2
    solution = create_of_degree(
        mesh, degree, lambda x: np.sin(x[0] + x[1]), lambda x: np.cos(x[: mesh.geometry.dim])
    )
    grid = write_and_read(shared_path / f"flow{suffix}", solution)
    x, values = evaluate(grid, OFF_CENTRE)
    expected = evaluate_by_dolfinx(mesh, solution.p, OFF_CENTRE)
    np.testing.assert_allclose(sort_by_position(x, values["pressure"]), expected, atol=1e-11)
    # On a curved cell the flux is no polynomial, so it is exact only at the cell's points.
    x, values = evaluate(grid, (0.5, 0.0, 0.5))
    expected = evaluate_by_dolfinx(mesh, solution.u, (0.5, 0.0, 0.5))
    found = np.column_stack([x, values["flux"][:, : mesh.geometry.dim]])
    assert abs(found[:, None] - expected).max(axis=2).min(axis=0).max() < 1e-10


@formats
def test_extra_fields(suffix, shared_path):
    mesh = create_mesh("triangle")
    solution = create_solution(mesh)
    tensor = fem.Function(fem.functionspace(mesh, ("DG", 0, (2, 2))))
    tensor.x.array.reshape(-1, 4)[:] = [1, 2, 3, 4]
    elements = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in [None, (2,)]]
    part = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(elements))).sub(1)
    part.interpolate(lambda x: x[:2])
    fields = {
        "part": part,
        "identity": ufl.Identity(2),
        "doubled": 2 * solution.p,
        "tensor": tensor,
        "four": fem.Constant(mesh, [1.0, 2.0, 3.0, 4.0]),
        "cubic": create_function(mesh, ("P", 3), lambda x: x[1] ** 3),
        "conforming": create_function(mesh, ("RT", 1), lambda x: x[:2]),
        "outer": ufl.outer(ufl.SpatialCoordinate(mesh), ufl.as_vector([1, 2])),
    }
    grid = write_and_read(shared_path / f"flow{suffix}", solution, fields=fields)
    cells, (x, values) = cell_data(grid), evaluate(grid, OFF_CENTRE)
    np.testing.assert_allclose(cells["doubled"], 2 * cells["pressure"])
    assert cells["tensor"].tolist() == [[1, 2, 0, 3, 4, 0, 0, 0, 0]] * 12
    assert cells["four"].tolist() == [[1, 2, 3, 4]] * 12
    assert cells["identity"].tolist() == [[1, 0, 0, 0, 1, 0, 0, 0, 0]] * 12
    np.testing.assert_allclose(values["part"], x, atol=1e-14)
    np.testing.assert_allclose(values["cubic"], x[:, 1] ** 3, atol=1e-14)
    np.testing.assert_allclose(values["conforming"], x, atol=1e-14)
    np.testing.assert_allclose(
        values["outer"].reshape(-1, 3, 3), x[..., None] * [1, 2, 0], atol=1e-14
    )


@formats
@pytest.mark.parametrize(
    ("create", "flux"), [(create_gas, "mass_flux"), (create_transient, "flux")]
)
def test_a_flow_gives_its_own_time(create, flux, suffix, shared_path):
    flow = create(create_mesh("triangle"))
    flow.time = 0.1 + 0.2
    write_solution(shared_path / f"flow{suffix}", flow)
    grid = read_series(shared_path / f"flow{suffix}")[0.1 + 0.2]
    assert set(cell_data(grid)) == {"pressure", flux}
    np.testing.assert_allclose(cell_data(grid)[flux], evaluate(grid)[0], atol=1e-14)


@formats
def test_any_name_stays_text(suffix, shared_path):
    solution = create_solution(create_mesh("two_cells"))
    letters = strategies.text("k2.<>&;\"' %#:\\é渗😀", min_size=1, max_size=8)

    def check(stem, names):
        fields = {f"{name}@point": solution.reconstruct_pressure() for name in names}
        fields |= dict.fromkeys(names, solution.p)
        grid = write_and_read(shared_path / f"{stem}{suffix}", solution, fields=fields)
        cells, points = cell_data(grid), point_data(grid)
        for name in names:
            np.testing.assert_array_equal(cells[name], cells["pressure"])
            np.testing.assert_array_equal(points[f"{name}@point"], points["reconstructed_pressure"])

    check("dt0.5", ["k>2", "1e5", "kg/m³", "&amp;", "<AppendedData>", "a\nb", " ", "Points"])
    for_all(10, stem=letters, names=strategies.lists(letters, max_size=3))(check)()


@pytest.mark.parametrize(
    ("suffix", "name"), [(".pvd", "mesh_node"), pytest.param(".bp", "step", marks=needs_adios2)]
)
def test_a_name_of_the_format_gets_an_underscore(suffix, name, shared_path, caplog):
    solution = create_solution(create_mesh("two_cells"))
    fields = {name: solution.p, f"{name}_": 2 * solution.p}
    cells = cell_data(write_and_read(shared_path / f"flow{suffix}", solution, fields=fields))
    np.testing.assert_array_equal(cells[f"{name}__"], cells["pressure"])
    np.testing.assert_array_equal(cells[f"{name}_"], 2 * cells["pressure"])
    assert (f"'{name}__'" in caplog.text) == (COMM.rank == 0)


def test_bad_fields(shared_path):
    solution = create_solution(create_mesh("two_cells"))
    for name, message in [("", "printable"), ("a\0", "printable"), ("flux", "written anyway")]:
        with pytest.raises(ValueError, match=message):
            write_solution(shared_path / "flow.pvd", solution, fields={name: solution.p})
    with pytest.raises(TypeError, match="must be a string"):
        write_solution(shared_path / "flow.pvd", solution, fields={1: solution.p})


def test_files_are_binary_and_meshio_reads_them(shared_path, monkeypatch):
    # meshio expects base64 to end at its first padding, as it did before Python 3.13.15. Without
    # this, it fails there on VTK's own binary files too.
    decode = base64.b64decode
    monkeypatch.setattr(base64, "b64decode", lambda text: decode(re.match("[^=]*=*", text)[0]))
    mesh = dolfinx.mesh.create_unit_cube(COMM, 6, 6, 6, dolfinx.mesh.CellType.hexahedron)
    write_solution(shared_path / "flow.pvd", create_solution(mesh))
    files = list(shared_path.rglob("*.vtu"))
    assert sum(file.stat().st_size for file in files) < 400 * 6**3
    for piece in map(meshio.read, files):
        midpoints = piece.points[piece.cells_dict["hexahedron"]].mean(axis=1)
        np.testing.assert_allclose(piece.cell_data["flux"][0], midpoints)


def describe(mesh):
    """The number of cells, facets and nodes, and the sorted cells' nodes."""
    dim = mesh.topology.dim
    mesh.topology.create_entities(dim - 1)
    counts = [mesh.topology.index_map(d).size_global for d in (dim, dim - 1)]
    cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    x = np.concatenate(COMM.allgather(mesh.geometry.x[cells]))
    rows = sort_by_position(x.mean(axis=1), x.reshape(len(x), -1))
    return [*counts, mesh.geometry.index_map().size_global], rows


@pytest.mark.parametrize("name", ["two_cells", *CELLS[1:], *CURVED, "tilted_surface", "unmerged"])
def test_read_mesh_gives_the_mesh_back(name, shared_path):
    mesh = create_mesh(name)
    counts, cells = describe(mesh)
    solution = create_solution(mesh)
    cubic = {"cubic": fem.Function(fem.functionspace(mesh, ("DG", 3)))}
    for options in [{}, {"reconstruct": False}, {"fields": cubic}]:
        write_solution(shared_path / "a&b.5.pvd", solution, **options)
        files = ["a&b.5.pvd", "a&b.5_files/step000000.pvtu", "a&b.5_files/step000000_p0.vtu"]
        for file in files[: 3 if COMM.size == 1 else 2]:
            found_counts, found_cells = describe(read_mesh(shared_path / file, COMM).mesh)
            assert found_counts == counts
            np.testing.assert_allclose(found_cells, cells, atol=1e-14)


@needs_adios2
def test_read_mesh_names_the_remedy_for_adios2(shared_path):
    write_solution(shared_path / "flow.bp", create_solution(create_mesh("two_cells")))
    with pytest.raises(ValueError, match=r"\.pvd"):
        read_mesh(shared_path / "flow.bp", COMM)
