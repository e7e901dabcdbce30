from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

from dolfinx_hybrid.io import grid_to_cells

COMM = MPI.COMM_WORLD


def get_midpoints(function):
    mesh = function.function_space.mesh
    cells = function.function_space.dofmap.list[:, 0].argsort()
    return mesh.geometry.x[mesh.geometry.dofmaps[0][cells]].mean(axis=1).T


@pytest.mark.parametrize("axes", ["zyx", "xyz", "yzx", "yx", "z"])
def test_axis_order(axes):
    mesh = dolfinx.mesh.create_box(COMM, [(1, 0, 0), (3, 3, 4)], (4, 3, 4))
    counts, weights = {"x": 2, "y": 3, "z": 4}, {"x": 1, "y": 10, "z": 100}
    indices = np.indices([counts[axis] for axis in axes])
    values = sum(weights[axis] * index for axis, index in zip(axes, indices, strict=True))
    field = grid_to_cells(mesh, values, axes=axes)
    x, y, z = np.floor(get_midpoints(field))
    boxes = {"x": x - 1, "y": y, "z": z}
    np.testing.assert_array_equal(field.x.array, sum(weights[a] * boxes[a] for a in axes))


def test_tensors_on_two_cells_within_a_larger_grid():
    mesh = dolfinx.mesh.create_unit_square(COMM, 1, 1)
    values = np.arange(4 * 6 * 4.0).reshape(4, 6, 2, 2)
    field = grid_to_cells(mesh, values, axes="yx", bounds=[(-1, 0), (2, 2)])
    assert field.ufl_shape == (2, 2)
    below_diagonal = get_midpoints(field)[0] > 0.5
    expected = np.where(below_diagonal[:, None, None], values[0, 3], values[1, 2])
    np.testing.assert_array_equal(field.x.array, expected.ravel())


def test_midpoints_on_grid_lines_go_to_the_upper_side():
    quadrilateral = dolfinx.mesh.CellType.quadrilateral
    mesh = dolfinx.mesh.create_rectangle(COMM, [(0.1, 0), (0.8, 1)], (21, 1), quadrilateral)
    field = grid_to_cells(mesh, np.arange(42), axes="x")
    assert np.all(field.x.array % 2 == 1)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones((2, 2)), {"axes": "zx"}, "must name each of x, y"),
        (np.ones(4), {"axes": "yx"}, "does not fit"),
        (np.ones((2, 2, 60)), {"axes": "yx"}, "does not fit"),
        (np.ones((2, 2)), {"axes": "yx", "bounds": [(0, 0), (0.9, 1)]}, "outside the grid"),
        (np.ones((2, 2)), {"axes": "yx", "bounds": [(0, 1), (0, 1)]}, "is empty"),
        (np.ones((2, 2)), {"axes": "yx", "bounds": (0, 1)}, "lower and an upper corner"),
        ([[1, np.nan], [1, 1]], {"axes": "yx"}, r"values\[0, 1\] is masked or not finite"),
        (np.ma.masked_equal([[1, 1], [-9, 1]], -9), {"axes": "yx"}, r"values\[1, 0\] is masked"),
    ],
)
def test_bad_grids_are_named(values, options, message):
    with pytest.raises(ValueError, match=message):
        grid_to_cells(dolfinx.mesh.create_unit_square(COMM, 6, 6), values, **options)
