"""Our output as VTK and ADIOS2 read it: by time, a VTK grid of all pieces."""

from xml.etree import ElementTree

from mpi4py import MPI  # noqa: F401

import dolfinx  # noqa: F401

# isort: split
# Loaded first, the adios2 wheel's libraries would take the place of DOLFINx's own.
import adios2
import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import reference, vtkPoints
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader


def read_series(path):
    steps = list(_read_pvd(path) if path.suffix == ".pvd" else _read_bp(path))
    assert np.all(np.diff([time for time, _ in steps]) > 0)
    return dict(steps)


def _read_pvd(path):
    for step in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(path.parent / step.get("file")))
        reader.Update()
        assert reader.GetOutput().GetNumberOfCells() > 0
        yield float(step.get("timestep")), reader.GetOutput()


def _read_bp(path):
    """Follows the file's schema, as ParaView's VTX reader does. The vtk wheel lacks that reader."""
    with adios2.FileReader(str(path)) as file:
        schema = ElementTree.fromstring(file.read_attribute("vtk.xml"))
        for step in range(file.num_steps()):
            at = {"step_selection": [step, 1]}

            def blocks(name, at=at, step=step):
                count = len(file.engine.blocks_info(name, step))
                return [file.read(name, block_id=block, **at) for block in range(count)]

            grid, points, x = vtkUnstructuredGrid(), vtkPoints(), blocks("geometry")
            assert sum(n.item() for n in blocks("NumberOfNodes")) == sum(map(len, x))
            points.SetData(numpy_to_vtk(np.concatenate(x), deep=True))
            grid.SetPoints(points)
            cell_type, first = file.read("types", **at).item(), 0
            for cells, nodes in zip(blocks("connectivity"), x, strict=True):
                for count, *ids in cells.tolist():
                    assert max(ids) < len(nodes)
                    grid.InsertNextCell(cell_type, count, [first + i for i in ids])
                first += len(nodes)
            for kind, data in [
                ("CellData", grid.GetCellData()),
                ("PointData", grid.GetPointData()),
            ]:
                for name in (a.get("Name") for a in schema.iterfind(f".//{kind}/DataArray")):
                    if name != "TIME" and not name.startswith("vtk"):
                        array = numpy_to_vtk(np.concatenate(blocks(name)), deep=True)
                        array.SetName(name)
                        data.AddArray(array)
            assert grid.CheckAttributes() == 0
            yield file.read("step", **at).item(), grid


def cell_data(grid):
    return _arrays(grid.GetCellData(), grid.GetNumberOfCells())


def point_data(grid):
    return _arrays(grid.GetPointData(), grid.GetNumberOfPoints())


def _arrays(data, count):
    arrays = [data.GetArray(i) for i in range(data.GetNumberOfArrays())]
    assert all(array.GetNumberOfTuples() == count for array in arrays)
    return {array.GetName(): vtk_to_numpy(array) for array in arrays}


def evaluate(grid, point=None):
    """Positions and point data at a reference point of each cell, by VTK's own shape functions."""
    x, rows = [], []
    for i in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(i)
        at, position, weights = [0.0] * 3, [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        if point is None:
            is_simplex = cell.GetNumberOfEdges() in (3, 6)
            at = [1 / (cell.GetCellDimension() + 1) if is_simplex else 0.5] * 3
        else:
            at = list(point)
        if cell.GetCellDimension() == 2:
            at[2] = 0.0
        cell.EvaluateLocation(reference(0), at, position, weights)
        x.append(position)
        rows.append(([cell.GetPointId(j) for j in range(len(weights))], np.array(weights)))
    data = point_data(grid)
    return np.array(x), {name: np.array([w @ data[name][ids] for ids, w in rows]) for name in data}
