"""A time series as an ADIOS2 folder in the VTX layout, written by DOLFINx."""

import shutil
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.io.extras import require
from dolfinx_hybrid.io.snapshot import Snapshot, lagrange_element
from dolfinx_hybrid.mesh.sampling import count_owned_cells

_SCHEMA = "vtk.xml"
# DOLFINx cannot read ADIOS2, so the time of the first step is also kept as text in the folder.
_FIRST_TIME = "first_time.txt"
_COUNTS = ("NumberOfNodes", "NumberOfCells", "NumberOfEntities")  # one number from each writer
_SHARED = ("step", "types")  # one number in all
_VTX_ARRAYS = ("TIME", "CYCLE", "vtkOriginalPointIds", "vtkGhostType")


class BpWriter:
    """Implements `paraview.Writer`.

    `VTXWriter` cannot continue a file. To do so it writes each step into a file of its own, which
    rank 0 then appends with the adios2 package, one rank's array at a time.
    """

    reserved_names = frozenset(
        ["geometry", "connectivity", "vertices", _SCHEMA, *_COUNTS, *_SHARED, *_VTX_ARRAYS]
    )

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        if not dolfinx.has_adios2:
            raise ValueError(
                f"Cannot write {path}: this DOLFINx has no ADIOS2. End the name in .pvd."
            )
        self._path, self._comm = path, comm
        self._file: Any = None
        self._is_continued, self._num_steps = False, 0

    def read_first_time(self) -> float | None:
        """See `paraview.Writer`."""
        if not self._path.exists():
            return None
        try:
            return float((self._path / _FIRST_TIME).read_text())
        except OSError as error:
            raise ValueError(f"{self._path} does not say when it starts.") from error

    def check_append(self) -> None:
        """See `paraview.Writer`."""
        _import_adios2()  # now, and not only when a long run is restarted
        self._read_series()

    def move(self, target: Path) -> None:
        """See `paraview.Writer`."""
        self._path.rename(target)

    def start(self, keep_before: float | None, snapshot: Snapshot) -> None:
        """See `paraview.Writer`."""
        count = 0
        with on_all_ranks(self._comm):
            if self._comm.rank == 0:
                if keep_before is not None:
                    times, old = self._read_series()
                    count = int(np.count_nonzero(times < keep_before))
                    new = [sorted(snapshot.cell_data), sorted(snapshot.point_data)]
                    if count and old != new:
                        raise ValueError(
                            f"Cannot append to {self._path}: its cell and point data are {old}, "
                            f"and not {new}. Pass the same fields, or write to another name."
                        )
                if not count and (self._path / "md.idx").exists():
                    shutil.rmtree(self._path)
        self._num_steps = self._comm.bcast(count)
        self._is_continued = self._num_steps > 0
        self._arrays = _Arrays(snapshot)

    def write(self, time: float, snapshot: Snapshot) -> None:
        """See `paraview.Writer`."""
        self._arrays.fill(snapshot)
        draft = self._path / "next_step.bp"
        if self._is_continued or self._num_steps == 0:
            self._file = self._open(draft if self._is_continued else self._path)
        if self._file is not None:
            self._file.write(time)
        if self._is_continued:
            self.close()
        self._comm.barrier()
        with on_all_ranks(self._comm):
            if self._comm.rank == 0 and self._is_continued:
                _append_step(draft, self._path, self._num_steps)
                shutil.rmtree(draft)
            elif self._comm.rank == 0 and self._num_steps == 0:
                (self._path / _FIRST_TIME).write_text(f"{time!r}\n")
        self._num_steps += 1

    def close(self) -> None:
        """See `paraview.Writer`."""
        if self._file is not None:
            self._file.close()
            self._file = None
        self._comm.barrier()  # or a rank could go on to read what another is still writing

    def _open(self, path: Path) -> Any:
        """None on a rank with no cells, as the adios2 package cannot read an empty array."""
        comm = self._comm.Split(0 if count_owned_cells(self._arrays.mesh) else MPI.UNDEFINED)
        if comm == MPI.COMM_NULL:
            return None
        # Each step holds the mesh: it may move, and a restart may partition it differently.
        functions, policy = self._arrays.functions, dolfinx.io.VTXMeshPolicy.update
        try:
            return dolfinx.io.VTXWriter(comm, path, list(functions.values()), mesh_policy=policy)
        finally:
            comm.Free()

    def _read_series(self) -> tuple[np.ndarray, list[list[str]]]:
        """The times on disk, and the names of the cell data and of the point data."""
        if not self._path.exists():
            return np.empty(0), []
        try:
            with _import_adios2().FileReader(str(self._path)) as file:
                if file.num_steps() == 0:
                    return np.empty(0), []
                times = np.ravel(file.read("step", step_selection=[0, file.num_steps()]))
                schema = ElementTree.fromstring(file.read_attribute(_SCHEMA))
        except (RuntimeError, ValueError, KeyError, OSError, ElementTree.ParseError) as error:
            raise ValueError(
                f"{self._path} is not a time series that adios2 can read ({error}). Write to "
                "another name."
            ) from error
        arrays = [schema.findall(f".//{kind}/DataArray") for kind in ("CellData", "PointData")]
        return times, [sorted({a.attrib["Name"] for a in kind} - {*_VTX_ARRAYS}) for kind in arrays]


class _Arrays:
    """The Functions that `VTXWriter` reads at each step. Creation is collective."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.mesh = mesh = _drop_ghost_cells(snapshot.mesh)
        # Point data come first, as VTXWriter takes its points from the first Function.
        kinds = {name: (snapshot.degree, a.shape[2]) for name, a in snapshot.point_data.items()}
        kinds |= {name: (0, a.shape[1]) for name, a in snapshot.cell_data.items()}
        spaces = {
            kind: fem.functionspace(mesh, lagrange_element(mesh, *kind))
            for kind in sorted(set(kinds.values()))
        }
        self.functions = {name: fem.Function(spaces[k], name=name) for name, k in kinds.items()}

    def fill(self, snapshot: Snapshot) -> None:
        """Copy in the values, and the positions of the nodes."""
        self.mesh.geometry.x[:] = snapshot.mesh.geometry.x
        for name, values in snapshot.cell_data.items():
            self.functions[name].x.array[:] = values.ravel()
        for name, values in snapshot.point_data.items():
            function = self.functions[name]
            rows = function.x.array.reshape(-1, values.shape[2])
            rows[function.function_space.dofmap.list] = values


def _drop_ghost_cells(mesh: Mesh) -> Mesh:
    """The owned cells on the same nodes, as VTXWriter would write ghosts unmarked. Collective.

    `create_submesh` renumbers the vertices and the nodes, which takes as long as all the writing.
    """
    topology, geometry, count = mesh.topology, mesh.geometry, count_owned_cells(mesh)
    element = mesh.ufl_domain().ufl_coordinate_element()
    width = len(basix.geometry(element.cell_type))
    vertices = topology.connectivity(topology.dim, 0).array.reshape(-1, width)
    owned_topology = cpp.mesh.Topology(
        cell_type=topology.cell_type,
        vertex_map=topology.index_map(0),
        cell_map=dolfinx.common.IndexMap(mesh.comm, count),
        cells=cpp.graph.AdjacencyList_int32(vertices[:count]),
        original_index=topology.original_cell_index[:count],
    )
    owned_geometry = cpp.mesh.Geometry_float64(
        geometry.index_map(),
        geometry.dofmaps[0][:count],
        cpp.fem.CoordinateElement_float64(
            topology.cell_type, element.degree, element.lagrange_variant
        ),
        geometry.x[:, : geometry.dim],
        geometry.input_global_indices,
    )
    owned = cpp.mesh.Mesh_float64(mesh.comm, owned_topology, owned_geometry)
    return Mesh(owned, ufl.Mesh(element))


def _import_adios2() -> Any:
    return require("adios2", "adios2", "append=True with a .bp file")


def _append_step(source: Path, target: Path, num_kept: int) -> None:
    """Cut the target down to so many steps, and add the source's only step. Not collective."""
    adios2 = _import_adios2()
    library = adios2.Adios()
    io = library.declare_io("append")
    io.set_parameter("AppendAfterSteps", str(num_kept))
    with adios2.FileReader(str(source)) as step, adios2.Stream(io, str(target), "a") as series:
        series.begin_step()
        for name in step.available_variables():
            if name in _SHARED:
                series.write(name, np.asarray(step.read(name)))
            elif name in _COUNTS:
                total = step.read(name).sum(keepdims=True, dtype=np.uint32)
                series.write(name, total, shape=[adios2.LocalValueDim])
            else:
                for index in range(len(step.engine.blocks_info(name, 0))):
                    block = step.read(name, block_id=index)
                    series.write(name, block, count=list(block.shape))
                    series.engine.perform_data_write()
        series.end_step()
