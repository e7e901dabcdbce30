"""Files for ParaView, written by DOLFINx's own writers."""

import math
import tempfile
from pathlib import Path
from typing import Any, Self

import basix
import basix.ufl
import dolfinx
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.io.fields import Fields, Flow, check_fields, get_state, interpolate


def write_solution(
    path: str | Path, solution: Flow, *, fields: Fields | None = None, reconstruct: bool = True
) -> None:
    """Write pressure, flux and reconstructed pressure for ParaView. Collective.

    Args:
        path: As for `TimeSeries`: a name that ends in ``.pvd`` or ``.bp``.
        solution: A `Solution` or a `GasFlow`.
        fields: More Functions or UFL expressions to write, by name.
        reconstruct: Whether to write the reconstructed pressure of a `Solution`.
    """
    with TimeSeries(path, solution, fields=fields, reconstruct=reconstruct) as series:
        series.write(getattr(solution, "time", 0.0))


class TimeSeries:
    """A ParaView data set that takes the current state of a flow at each `write`.

    It holds ``pressure`` and ``flux`` (``mass_flux`` for a gas) as cell data, and
    ``reconstructed_pressure`` as point data. Use it in a ``with`` block, or call `close`.
    Creation is collective.

    Args:
        path: A name that ends in ``.pvd`` (text, which every ParaView opens) or ``.bp``
            (binary ADIOS2, for large meshes). Missing folders are made.
        solution: A `Solution` or a `GasFlow`.
        fields: More Functions or UFL expressions to write, by name. Those that are constant in
            each cell become cell data, and the others point data.
        reconstruct: Whether to write the reconstructed pressure of a `Solution`. It jumps
            between cells, so each cell then has points of its own and the file is larger.
    """

    def __init__(
        self,
        path: str | Path,
        solution: Flow,
        *,
        fields: Fields | None = None,
        reconstruct: bool = True,
    ) -> None:
        state = get_state(solution)
        mesh = state.pressure.function_space.mesh
        self._solution: Any = solution
        self._fields = check_fields(fields, mesh)
        self._reconstruct = reconstruct and not state.is_gas
        self._flux_name = "mass_flux" if state.is_gas else "flux"
        self._time = -math.inf

        outputs = [
            _create_output(mesh, "pressure", (), in_cells=True),
            _create_output(mesh, self._flux_name, state.flux.ufl_shape, in_cells=True),
        ]
        if self._reconstruct:
            outputs.append(_create_output(mesh, "reconstructed_pressure", (), in_cells=False))
        self._outputs = {output.name: output for output in outputs}
        for name, field in self._fields.items():
            if name in self._outputs:
                raise ValueError(f"{name!r} is written anyway: give your field another name.")
            in_cells = estimate_total_polynomial_degree(field) == 0
            self._outputs[name] = _create_output(mesh, name, field.ufl_shape, in_cells=in_cells)
        self._file = _open(Path(path), mesh.comm, list(self._outputs.values()))

    def write(self, time: float | None = None) -> None:
        """Add the current state. Collective.

        Args:
            time: Later than that of the last call. A `GasFlow` supplies its own by default.
        """
        if self._file is None:
            raise ValueError("This time series is closed: call write() inside its `with` block.")
        if time is None and not hasattr(self._solution, "time"):
            raise TypeError("A Solution has no time of its own: call write(time).")
        time = float(self._solution.time if time is None else time)
        if not time > self._time:
            raise ValueError(f"Times must increase, but {time} follows {self._time}.")

        state = get_state(self._solution)
        sources = {"pressure": state.pressure, self._flux_name: state.flux, **self._fields}
        if self._reconstruct:
            sources["reconstructed_pressure"] = self._solution.reconstruct_pressure()
        for name, source in sources.items():
            interpolate(source, self._outputs[name])
        if isinstance(self._file, dolfinx.io.VTKFile):
            self._file.write_function(list(self._outputs.values()), time)
        else:
            self._file.write(time)
        self._time = time

    def close(self) -> None:
        """Finish the file. Collective."""
        if self._file is not None:
            self._file.close()
            self._file = None
            # So that no rank goes on to read a file that another is still writing.
            self._outputs["pressure"].function_space.mesh.comm.barrier()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _create_output(mesh: Any, name: str, shape: tuple[int, ...], *, in_cells: bool) -> fem.Function:
    """A Function that the writers accept: all point data must share one Lagrange element."""
    element = basix.ufl.element(
        "DG",
        mesh.basix_cell(),
        0 if in_cells else mesh.geometry.cmaps[0].degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
        shape=shape or None,
    )
    return fem.Function(fem.functionspace(mesh, element), name=name)


def _open(path: Path, comm: Any, outputs: list[fem.Function]) -> Any:
    if path.suffix not in (".pvd", ".bp"):
        raise ValueError(f"Cannot write {path}: end the name in .pvd (text) or .bp (binary).")
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError(f"Cannot write {path}: this DOLFINx has no ADIOS2. End the name in .pvd.")
    with on_all_ranks(comm):
        path.parent.mkdir(parents=True, exist_ok=True)
        # VTKFile says nothing when it cannot write.
        tempfile.TemporaryFile(dir=path.parent).close()
        if path.suffix == ".pvd" and comm.rank == 0:
            path.write_text("")
    if path.suffix == ".bp":
        return dolfinx.io.VTXWriter(comm, path, outputs, mesh_policy=dolfinx.io.VTXMeshPolicy.reuse)
    return dolfinx.io.VTKFile(comm, path, "w")
