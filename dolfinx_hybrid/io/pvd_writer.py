"""A time series as a .pvd index, and beside it a folder with a .vtu for each step and rank."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.io import vtu_writer
from dolfinx_hybrid.io.snapshot import Snapshot

_STEP_FILE = re.compile(r"step(\d+)(\.pvtu|_p\d+\.vtu)")

type Entry = dict[str, str]  # the attributes of a DataSet element


class PvdWriter:
    """Implements `paraview.Writer`. No file stays open, and the index lists whole steps only."""

    reserved_names = frozenset([vtu_writer.NODE_ARRAY, "vtkGhostType", "vtkGhostLevels"])

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self._path, self._comm, self._folder = path, comm, _folder_of(path)
        self._lines: list[str] = []  # of the index, on rank 0
        self._step = 0

    def read_first_time(self) -> float | None:
        """See `paraview.Writer`."""
        return min((float(entry["timestep"]) for entry in self._read_index()), default=None)

    def check_append(self) -> None:
        """See `paraview.Writer`."""
        self._read_index()

    def move(self, target: Path) -> None:
        """See `paraview.Writer`."""
        folder = _folder_of(target)
        try:
            entries = self._read_index()
        except ValueError:
            self._path.rename(target)
        else:
            for entry in entries:
                if (file := Path(entry["file"])).parent == Path(self._folder.name):
                    entry["file"] = f"{folder.name}/{file.name}"
            _write_index(target, [_format(entry) for entry in entries])
        if self._folder.exists():
            self._folder.rename(folder)
        self._path.unlink(missing_ok=True)

    def start(self, keep_before: float | None, snapshot: Snapshot) -> None:
        """See `paraview.Writer`."""
        steps: set[int] = set()
        with on_all_ranks(self._comm):
            if self._comm.rank == 0:
                kept = []
                if keep_before is not None:
                    kept = [e for e in self._read_index() if float(e["timestep"]) < keep_before]
                self._lines = [_format(entry) for entry in kept]
                _write_index(self._path, self._lines)
                matches = (_STEP_FILE.fullmatch(Path(entry["file"]).name) for entry in kept)
                steps = {int(match[1]) for match in matches if match}
                self._folder.mkdir(exist_ok=True)
                for file in list(self._folder.iterdir()):
                    if (match := _STEP_FILE.fullmatch(file.name)) and int(match[1]) not in steps:
                        file.unlink()
        self._step = self._comm.bcast(max(steps, default=-1) + 1)

    def write(self, time: float, snapshot: Snapshot) -> None:
        """See `paraview.Writer`."""
        comm, stem = self._comm, f"step{self._step:06d}"
        piece = vtu_writer.create_piece(snapshot)
        source = f"{stem}_p{comm.rank}.vtu" if len(piece["Cells"]["types"]) else None
        with on_all_ranks(comm):
            if source:
                vtu_writer.write_vtu(self._folder / source, piece)
        sources = list(filter(None, comm.gather(source) or []))
        with on_all_ranks(comm):
            if comm.rank == 0:
                vtu_writer.write_pvtu(self._folder / f"{stem}.pvtu", piece, sources)
                file = f"{self._folder.name}/{stem}.pvtu"
                lines = [*self._lines, _format({"timestep": repr(time), "part": "0", "file": file})]
                _write_index(self._path, lines)
                self._lines = lines
        self._step += 1

    def close(self) -> None:
        """See `paraview.Writer`."""

    def _read_index(self) -> list[Entry]:
        if not self._path.exists() or self._path.stat().st_size == 0:
            return []
        try:
            entries = [step.attrib for step in ElementTree.parse(self._path).iter("DataSet")]
            return [
                {**e, "timestep": repr(float(e["timestep"])), "file": e["file"]} for e in entries
            ]
        except (ElementTree.ParseError, KeyError, ValueError) as error:
            raise ValueError(
                f"{self._path} is not the index of a time series ({error!r}). Mend it, or leave "
                "out append=True to have it moved aside."
            ) from error


def _folder_of(path: Path) -> Path:
    return path.with_name(f"{path.stem}_files")


def _format(entry: Entry) -> str:
    return f"<DataSet {' '.join(f'{key}={quoteattr(value)}' for key, value in entry.items())}/>\n"


def _write_index(path: Path, lines: list[str]) -> None:
    """Replace the index by a rename, so that neither a reader nor a kill finds half of one."""
    draft = path.with_suffix(".pv~")
    draft.write_text(
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
        f"{''.join(lines)}</Collection>\n</VTKFile>\n",
        encoding="utf-8",
    )
    draft.replace(path)
