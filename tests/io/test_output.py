import sys
from types import SimpleNamespace
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.image
import meshio
import numpy as np
import pytest
import ufl
from common import MESHES
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from dolfinx_hybrid.io import TimeSeries, plot_solution, read_mesh, write_solution

COMM = MPI.COMM_WORLD


def create_function(mesh, element, values):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(values)
    return function


def create_flux(mesh):
    """The position, which is in RT0. On a surface DOLFINx can project it, but not interpolate."""
    element = basix.ufl.element("RT", mesh.basix_cell(), 1, discontinuous=True)
    if mesh.geometry.dim == mesh.topology.dim:
        return create_function(mesh, element, lambda x: x[: mesh.geometry.dim])
    space = fem.functionspace(mesh, element)
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    return LinearProblem(
        ufl.inner(u, v) * ufl.dx,
        ufl.inner(x, v) * ufl.dx,
        petsc_options_prefix="projection_",
        petsc_options={"ksp_rtol": 1e-14},
    ).solve()


def create_solution(mesh):
    """Known fields under a Solution's names: p = 1 + x + 2 y, and u = the position."""
    linear = create_function(mesh, ("DG", 1), lambda x: 1 + x[0] + 2 * x[1])
    return SimpleNamespace(
        u=create_flux(mesh),
        p=create_function(mesh, ("DG", 0), lambda x: 1 + x[0] + 2 * x[1]),
        reconstruct_pressure=lambda: linear,
    )


def create_gas(mesh):
    solution = create_solution(mesh)
    return SimpleNamespace(pressure=solution.p, mass_flux=solution.u, time=0.0)


def read_back(path):
    """By time, the arrays of a .pvd file on each cell that is not a ghost, as meshio reads them."""
    steps = {}
    for step in ElementTree.parse(path).iter("DataSet"):
        arrays = {}
        for piece in ElementTree.parse(path.parent / step.get("file")).iter("Piece"):
            text = (path.parent / piece.get("Source")).read_text()
            if 'NumberOfCells="0"' in text:
                continue
            # meshio refuses version 2.2, which differs only in the node order of curved hexahedra.
            copy = path.parent / f"copy{COMM.rank}.vtu"
            copy.write_text(text.replace('version="2.2"', 'version="1.0"'))
            grid = meshio.read(copy)
            owned = grid.cell_data["vtkGhostType"][0].ravel() == 0
            found = {name: data[0][owned] for name, data in grid.cell_data.items()}
            for name, data in {**grid.point_data, "x": grid.points}.items():
                found[name] = data[grid.cells[0].data[owned]]
            for name, data in found.items():
                arrays.setdefault(name, []).append(data)
        steps[float(step.get("timestep"))] = {k: np.concatenate(v) for k, v in arrays.items()}
    return steps


@pytest.mark.parametrize(
    "name", ["two_cells", "quadrilaterals_order2", "hexahedra_order1", "tilted_surface"]
)
def test_paraview_file_holds_the_fields(name, shared_path):
    if name == "two_cells":
        mesh = dolfinx.mesh.create_unit_square(COMM, 1, 1)
    else:
        mesh = read_mesh(MESHES / f"{name}.msh", COMM).mesh
    path = shared_path / "new" / "flow.pvd"
    write_solution(path, create_solution(mesh))

    (arrays,) = read_back(path).values()
    x = arrays["x"]
    assert len(x) == mesh.topology.index_map(mesh.topology.dim).size_global
    pressure = 1 + x[..., 0] + 2 * x[..., 1]
    np.testing.assert_allclose(arrays["pressure"].ravel(), pressure.mean(axis=1))
    np.testing.assert_allclose(arrays["flux"], x.mean(axis=1), atol=1e-10)
    np.testing.assert_allclose(arrays["reconstructed_pressure"].ravel(), pressure.ravel())


def test_extra_fields(shared_path):
    mesh = dolfinx.mesh.create_unit_square(COMM, 3, 2)
    solution = create_solution(mesh)
    fields = {
        "doubled": 2 * solution.p,
        "height": create_function(mesh, ("P", 2), lambda x: x[1]),
        "position": ufl.SpatialCoordinate(mesh),
    }
    write_solution(shared_path / "flow.pvd", solution, fields=fields, reconstruct=False)
    (arrays,) = read_back(shared_path / "flow.pvd").values()
    assert "reconstructed_pressure" not in arrays
    np.testing.assert_allclose(arrays["doubled"], 2 * arrays["pressure"])
    np.testing.assert_allclose(arrays["height"].ravel(), arrays["x"][..., 1].ravel(), atol=1e-14)
    np.testing.assert_allclose(arrays["position"], arrays["x"], atol=1e-14)


def test_time_series_of_a_gas(shared_path):
    gas = create_gas(dolfinx.mesh.create_unit_square(COMM, 3, 2))
    with TimeSeries(shared_path / "gas.pvd", gas) as series:
        for gas.time in (0.0, 0.5, 2.0):
            gas.pressure.x.array[:] = 1e5 + gas.time
            series.write()
        with pytest.raises(ValueError, match="Times must increase"):
            series.write(1.0)
    with pytest.raises(ValueError, match="closed"):
        series.write(3.0)
    steps = read_back(shared_path / "gas.pvd")
    assert list(steps) == [0.0, 0.5, 2.0]
    for time, arrays in steps.items():
        np.testing.assert_allclose(arrays["pressure"], 1e5 + time, rtol=1e-14)
        np.testing.assert_allclose(arrays["mass_flux"], arrays["x"].mean(axis=1), atol=1e-14)


@pytest.mark.skipif(not dolfinx.has_adios2, reason="this DOLFINx has no ADIOS2")
@pytest.mark.parametrize("create", [create_solution, create_gas])
def test_binary_file_holds_the_values(create, shared_path):
    flow = create(dolfinx.mesh.create_unit_square(COMM, 1, 1))
    pressure = flow.p if create is create_solution else flow.pressure
    with TimeSeries(shared_path / "flow.bp", flow) as series:
        for time in (1.0, 2.0):
            pressure.x.array[:] = np.pi * time
            series.write(time)
    data = b"".join(file.read_bytes() for file in (shared_path / "flow.bp").glob("data.*"))
    assert np.float64(np.pi).tobytes() in data
    assert np.float64(2 * np.pi).tobytes() in data


@pytest.mark.parametrize(("write", "name"), [(write_solution, "a.pvd"), (plot_solution, "a.png")])
def test_bad_arguments(write, name, shared_path):
    solution = create_solution(dolfinx.mesh.create_unit_square(COMM, 2, 2))
    other = create_solution(dolfinx.mesh.create_unit_square(COMM, 2, 2))
    with pytest.raises(TypeError, match="Expected a Solution"):
        write(shared_path / name, solution.p)
    with pytest.raises(ValueError, match="another mesh"):
        write(shared_path / name, solution, fields={"k": other.p})
    with pytest.raises(TypeError, match="Function or UFL expression"):
        write(shared_path / name, solution, fields={"k": np.ones(8)})
    with pytest.raises(ValueError, match=r"\.pvd|png"):
        write(shared_path / "a.unknown", solution)
    (shared_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        write(shared_path / "file" / name, solution)


def test_picture_of_radial_flow(shared_path):
    solution = create_solution(read_mesh(MESHES / "ring_order2.msh", COMM).mesh)
    field = create_function(solution.p.function_space.mesh, ("DG", 0), lambda x: 10 ** x[0])
    figure = plot_solution(
        shared_path / "new" / "flow.png", solution, fields={"k": field}, log_scale=["k"]
    )
    assert matplotlib.image.imread(shared_path / "new" / "flow.png").std() > 0.1
    assert (figure is None) == (COMM.rank != 0)
    if figure is None:
        return
    k, pressure, speed = (axes.collections[0] for axes in figure.axes[:3])
    labels = [cells.colorbar.ax.get_ylabel() for cells in (k, pressure, speed)]
    assert labels == ["k", "Pressure", "Speed"]
    assert isinstance(k.norm, LogNorm)
    centres = np.array([path.vertices[:-1].mean(axis=0) for path in pressure.get_paths()])
    assert len(centres) == solution.p.function_space.dofmap.index_map.size_global
    np.testing.assert_allclose(pressure.get_array(), 1 + centres @ [1, 2], atol=0.02)
    np.testing.assert_allclose(speed.get_array(), np.linalg.norm(centres, axis=1), atol=0.05)

    # Streamlines run outwards, and stay out of the hole.
    (lines,) = (c for c in figure.axes[1].collections if isinstance(c, LineCollection))
    start, end = np.array(lines.get_segments()).transpose(1, 0, 2)
    radius, step = np.linalg.norm(start, axis=1), np.linalg.norm(end - start, axis=1)
    assert radius.min() > 0.97
    assert radius.max() < 2.03
    assert np.all(np.linalg.norm(end, axis=1) - radius >= 0.95 * step)


def test_picture_of_gas_at_rest_in_two_cells(shared_path):
    gas = create_gas(dolfinx.mesh.create_unit_square(COMM, 1, 1))
    gas.mass_flux.x.array[:] = 0
    gas.pressure.x.array[:] = 1e5
    figure = plot_solution(shared_path / "gas.png", gas)
    labels = COMM.bcast(figure and [axes.get_ylabel() for axes in figure.axes[2:]])
    assert labels == ["Pressure (Pa)", "Mass flux (kg/(m² s))"]


def test_bad_log_scale(shared_path):
    solution = create_solution(dolfinx.mesh.create_unit_square(COMM, 2, 2))
    for labels, message in [(["q"], "list of labels from"), (["k"], "not positive")]:
        with pytest.raises(ValueError, match=message):
            plot_solution(
                shared_path / "a.png", solution, fields={"k": -solution.p}, log_scale=labels
            )


def test_no_picture_in_3d(shared_path):
    solution = create_solution(dolfinx.mesh.create_unit_cube(COMM, 1, 1, 1))
    with pytest.raises(ValueError, match="Use write_solution"):
        plot_solution(shared_path / "flow.png", solution)


def test_missing_matplotlib_is_named(shared_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    solution = create_solution(dolfinx.mesh.create_unit_square(COMM, 1, 1))
    with pytest.raises(ModuleNotFoundError, match="pip install matplotlib"):
        plot_solution(shared_path / "flow.png", solution)
