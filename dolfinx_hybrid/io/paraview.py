"""Time series for ParaView: what goes into one, and what becomes of an older one."""

import itertools
import logging
import math
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, Self

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.io.bp_writer import BpWriter
from dolfinx_hybrid.io.fields import Fields, Flow, check_fields, get_state
from dolfinx_hybrid.io.pvd_writer import PvdWriter
from dolfinx_hybrid.io.snapshot import Snapshot, name_own_fields, take_snapshot

logger = logging.getLogger("dolfinx_hybrid")

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ROUND_OFF = 1e-15  # times this close, relatively, are one time


class Writer(Protocol):
    """A file format. The first three methods run on rank 0, and the others are collective.

    Attributes:
        reserved_names: Those that the format needs for itself.
    """

    reserved_names: frozenset[str]

    def read_first_time(self) -> float | None:
        """When the series on disk starts, None if there is none, or ValueError if unknown."""

    def check_append(self) -> None:
        """Raise if a series on disk could not be continued."""

    def move(self, target: Path) -> None:
        """Rename the series on disk."""

    def start(self, keep_before: float | None, snapshot: Snapshot) -> None:
        """Drop the steps on disk from this time on, or all, and prepare for such snapshots."""

    def write(self, time: float, snapshot: Snapshot) -> None:
        """Add a step, and leave all steps readable."""

    def close(self) -> None:
        """Release any open file."""


_WRITERS: dict[str, Callable[..., Writer]] = {".pvd": PvdWriter, ".bp": BpWriter}


def write_solution(
    path: str | Path, solution: Flow, *, fields: Fields | None = None, reconstruct: bool = True
) -> None:
    """Write pressure, flux and reconstructed pressure for ParaView. Collective.

    This is a `TimeSeries` of one step, at the flow's own time or else at zero.

    Args:
        path: A name that ends in ``.pvd`` or ``.bp``.
        solution: A `Solution`, a `Transient` or a `GasFlow`.
        fields: More Functions or UFL expressions to write, by name.
        reconstruct: Whether to write the reconstructed pressure of a `Solution`.
    """
    with TimeSeries(path, solution, fields=fields, reconstruct=reconstruct) as series:
        series.write(getattr(solution, "time", 0.0))


class TimeSeries:
    """A ParaView data set that takes the current state of a flow at each `write`.

    It holds ``pressure`` and ``flux`` (``mass_flux`` for a gas), as cell data at the lowest degree
    and as point data above it. After each `write`, all steps so far can be opened. Use it in a
    ``with`` block, or call `close`. Creation is collective.

    Args:
        path: A name that ends in ``.pvd`` (binary VTK, which every ParaView opens) or ``.bp``
            (ADIOS2). Missing folders are made.
        solution: A `Solution`, a `Transient` or a `GasFlow`.
        fields: More Functions or UFL expressions to write, by name. Those that are constant in
            each cell become cell data, and the others point data.
        reconstruct: Whether to write the reconstructed pressure of a `Solution`, as point data.
            It jumps between cells, so each cell then has points of its own and the file is larger.
        append: Whether to continue a series of this name, if there is one. Its steps from the time
            of the first `write` on are dropped. Otherwise the first `write` replaces it; but one
            that starts earlier than the new series is moved aside, with a warning.
    """

    def __init__(
        self,
        path: str | Path,
        solution: Flow,
        *,
        fields: Fields | None = None,
        reconstruct: bool = True,
        append: bool = False,
    ) -> None:
        state = get_state(solution)
        mesh = state.pressure.function_space.mesh
        self._path = path = Path(path).absolute()
        self._solution: Any = solution
        self._comm, self._append = mesh.comm, append
        self._reconstruct = reconstruct and hasattr(solution, "reconstruct_pressure")
        self._time, self._is_closed = -math.inf, False

        if path.suffix not in _WRITERS:
            raise ValueError(f"Cannot write {path}: end the name in .pvd (VTK) or .bp (ADIOS2).")
        self._writer = _WRITERS[path.suffix](path, self._comm)
        fields = check_fields(fields, mesh)
        for name in (path.name, *fields):
            if not name or _NOT_IN_XML.search(name):
                raise ValueError(f"VTK cannot store the name {name!r}: use printable characters.")
        for name in name_own_fields(state, self._reconstruct):
            if name in fields:
                raise ValueError(f"{name!r} is written anyway: give your field another name.")
        self._fields = {self._free_name(name, fields): field for name, field in fields.items()}

        with on_all_ranks(self._comm):
            path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path.parent).close()  # fail now, and not after a solve
            if append and self._comm.rank == 0:
                self._writer.check_append()

    def write(self, time: float | None = None) -> None:
        """Add the current state. Collective.

        Args:
            time: Later than that of the last call. A `Transient` or `GasFlow` supplies its own
                by default.
        """
        if self._is_closed:
            raise ValueError("This time series is closed: call write() inside its `with` block.")
        if time is None and not hasattr(self._solution, "time"):
            raise TypeError("A Solution has no time of its own: call write(time).")
        now: float = self._comm.bcast(float(self._solution.time if time is None else time))
        if not math.isfinite(now):
            raise ValueError(f"The time of a step must be finite, not {now}: call write(time).")
        if not now > self._time:
            raise ValueError(f"Times must increase, but {now} follows {self._time}.")

        reconstructed = self._solution.reconstruct_pressure() if self._reconstruct else None
        snapshot = take_snapshot(get_state(self._solution), reconstructed, self._fields)
        if self._time == -math.inf:
            earlier = now - _ROUND_OFF * abs(now)
            with on_all_ranks(self._comm):
                if not self._append and self._comm.rank == 0:
                    self._move_aside_if_before(earlier)
            self._writer.start(earlier if self._append else None, snapshot)
        self._writer.write(now, snapshot)
        self._time = now

    def close(self) -> None:
        """Finish the file. Collective."""
        if not self._is_closed:
            self._is_closed = True
            self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _free_name(self, name: str, fields: Fields) -> str:
        """The field's name, with underscores added if the format needs that name for itself."""
        free = name
        while free in self._writer.reserved_names or (free != name and free in fields):
            free += "_"
        if free != name and self._comm.rank == 0:
            message = "%s: the format reserves the name %r, so that field is written as %r."
            logger.warning(message, self._path.name, name, free)
        return free

    def _move_aside_if_before(self, time: float) -> None:
        """Keep an old series that the new one may not write again. For rank 0."""
        try:
            first = self._writer.read_first_time()
        except ValueError:
            reason = "its times cannot be read"
        else:
            if first is None or first >= time:
                return
            reason = f"it starts earlier than the new one, at time {first:g}"
        path, taken = self._path, set(os.listdir(self._path.parent))
        stems = (f"{path.stem}.old{number}" for number in itertools.count(1))
        stem = next(s for s in stems if not taken & {s + path.suffix, f"{s}_files"})
        self._writer.move(target := path.with_name(stem + path.suffix))
        message = "Moved the old %s to %s, as %s. TimeSeries(..., append=True) continues a series."
        logger.warning(message, path, target.name, reason)
