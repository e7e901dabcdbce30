import sys

from mpi4py import MPI

import dolfinx
import matplotlib.image
import numpy as np
import pytest
from common import MESHES, unit_mesh
from flows import create_function, create_gas, create_of_degree, create_solution, create_transient
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from dolfinx_hybrid.io import plot_solution, read_mesh, write_solution

COMM = MPI.COMM_WORLD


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


def test_a_transient_has_no_gas_units_and_labels_stay_text(shared_path):
    flow = create_transient(dolfinx.mesh.create_unit_square(COMM, 1, 1))
    flow.flux.x.array[:] = 0
    fields = {"in $ or %$": flow.pressure, "$k_x$": flow.pressure}
    figure = plot_solution(shared_path / "dt0.5.png", flow, fields=fields)
    labels = COMM.bcast(figure and [axes.get_ylabel() for axes in figure.axes[4:]])
    assert labels == [r"in \$ or %\$", "$k_x$", "Pressure", "Speed"]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_picture_follows_the_degree(cell, shared_path):
    """Circular streamlines and a parabola, in one square."""
    mesh = unit_mesh(cell, 1)
    solution = create_of_degree(mesh, 3, lambda x: x[0] ** 2, lambda x: [-x[1], x[0]])
    figure = plot_solution(shared_path / "flow.png", solution)
    if figure is None:
        return
    pressure, speed = (axes.collections[0] for axes in figure.axes[:2])
    corners = np.array([path.vertices for path in pressure.get_paths()])
    x, y = corners.transpose(2, 0, 1)
    areas = abs(np.sum(x[:, :-1] * y[:, 1:] - x[:, 1:] * y[:, :-1], axis=1)) / 2
    assert areas.sum() == pytest.approx(1)
    assert areas.max() < 1 / 60
    centres = corners[:, :-1].mean(axis=1)
    np.testing.assert_allclose(pressure.get_array(), centres[:, 0] ** 2, atol=1e-12)
    np.testing.assert_allclose(speed.get_array(), np.linalg.norm(centres, axis=1), atol=1e-12)
    (lines,) = (c for c in figure.axes[0].collections if isinstance(c, LineCollection))
    start, end = np.array(lines.get_segments()).transpose(1, 0, 2)
    radius, step = np.linalg.norm(start, axis=1), np.linalg.norm(end - start, axis=1)
    assert np.all((abs(np.linalg.norm(end, axis=1) - radius) <= 0.2 * step)[radius > 0.5])
