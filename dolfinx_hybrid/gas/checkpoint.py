"""The checkpoint file, as laid down in docs/checkpoint-format.md."""

import json
import os
import struct
import uuid
import zlib
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.gas.cells import Cells
from dolfinx_hybrid.gas.records import Ledger, State

_MAGIC, _VERSION = b"DHGASCKP", 1
_PREFIX = struct.Struct("<8sIII")  # magic, version, length of the header, CRC-32 of the header
_SCALARS = ("time", "lowest", "highest", "next_dt")


def save(path: Path, cells: Cells, state: State, conditions: list[str]) -> None:
    """Write beside `path`, and rename once all is on the disk. Collective."""
    comm, rows = cells.comm, _rows(cells)
    table = np.column_stack([state.pressure, state.capacity, state.growth, state.flux])
    header = {
        "mesh": _describe(cells, rows),
        "rows": comm.allreduce(int(rows.max(initial=-1)), op=MPI.MAX) + 1,
        "columns": table.shape[1],
        "checksum": _digest(comm, rows, table),
        "conditions": conditions,
        "wells": state.wells,
        "ledger": asdict(state.ledger),
        **{name: getattr(state, name) for name in _SCALARS},
    }
    text = json.dumps(header).encode()
    head = _PREFIX.pack(_MAGIC, _VERSION, len(text), zlib.crc32(text)) + text
    draft, start = comm.bcast((f"{path}.{uuid.uuid4().hex[:8]}.part", len(head)))
    try:
        with on_all_ranks(comm):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                Path(draft).write_bytes(head)
        _transfer(comm, draft, start, rows, table, write=True)
        # Not every MPI reports a full disk, so read back before the good file is given up.
        _transfer(comm, draft, start, rows, table, write=False)
        if _digest(comm, rows, table) != header["checksum"]:
            raise OSError(f"The checkpoint {path} was not written whole. Is the disk full?")
        with on_all_ranks(comm):
            if comm.rank == 0:
                os.replace(draft, path)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                os.unlink(draft)


def load(path: Path, cells: Cells) -> tuple[State, list[str]]:
    """The state, and the kinds of condition that it was saved with. Collective."""
    comm, rows, found = cells.comm, _rows(cells), None
    with on_all_ranks(comm):
        if comm.rank == 0:
            found = _read_header(path)
    header, start = comm.bcast(found)
    _check_mesh(path, header["mesh"], _describe(cells, rows))
    table = np.zeros((cells.count, header["columns"]))
    _transfer(comm, str(path), start, rows, table, write=False)
    if _digest(comm, rows, table) != header["checksum"]:
        raise ValueError(f"The checkpoint {path} is corrupt: its data fail their checksum.")
    state = State(
        pressure=table[:, 0],
        capacity=table[:, 1],
        growth=table[:, 2],
        flux=table[:, 3:],
        wells=tuple(header["wells"]),
        ledger=Ledger(**header["ledger"] | {"outflows": tuple(header["ledger"]["outflows"])}),
        **{name: header[name] for name in _SCALARS},
    )
    return state, header["conditions"]


def _read_header(path: Path) -> tuple[dict[str, Any], int]:
    size = path.stat().st_size

    def require(length: int) -> None:
        if size < length:
            raise ValueError(
                f"The checkpoint {path} is truncated: it has {size} bytes and needs at least "
                f"{length}. Copy it again, or use an earlier one."
            )

    with path.open("rb") as file:
        prefix = file.read(_PREFIX.size)
        if not _MAGIC.startswith(prefix[: len(_MAGIC)]):
            raise ValueError(f"{path} is not a checkpoint that GasFlow.save wrote.")
        require(_PREFIX.size)
        _, version, length, crc = _PREFIX.unpack(prefix)
        if version != _VERSION:
            raise ValueError(
                f"The checkpoint {path} has format version {version}, and this dolfinx-hybrid "
                f"reads version {_VERSION}. Upgrade the package."
            )
        require(start := _PREFIX.size + length)
        text = file.read(length)
    if zlib.crc32(text) != crc:
        raise ValueError(f"The checkpoint {path} is corrupt: its header fails its checksum.")
    header = json.loads(text)
    require(start + 8 * header["rows"] * header["columns"])
    return header, start


def _rows(cells: Cells) -> np.ndarray:
    topology = cells.mesh.topology
    try:
        return np.array(topology.original_cell_index[: cells.count], dtype=np.int64)
    except RuntimeError:  # a submesh has none; the fingerprint then refuses another partition
        return np.arange(*topology.index_map(cells.dim).local_range, dtype=np.int64)


def _describe(cells: Cells, rows: np.ndarray) -> dict[str, Any]:
    mesh, nodes = cells.mesh, cells.nodes()
    nodes = nodes.reshape(cells.count, nodes.shape[1] * nodes.shape[2]) + 0.0  # no minus zero
    return {
        "cell_type": mesh.topology.cell_name(),
        "cells": mesh.topology.index_map(cells.dim).size_global,
        "fingerprint": _digest(cells.comm, rows, nodes),
    }


def _check_mesh(path: Path, saved: dict[str, Any], own: dict[str, Any]) -> None:
    if saved == own:
        return
    sizes = [f"{mesh['cells']} {mesh['cell_type']} cells" for mesh in (saved, own)]
    cause = f"it has {sizes[0]}, and this mesh has {sizes[1]}"
    if sizes[0] == sizes[1]:
        cause = (
            f"both have {sizes[0]}, but their coordinates or their numbering differ (the "
            "numbering of a refined mesh or a submesh depends on the number of ranks)"
        )
    raise ValueError(
        f"The checkpoint {path} is from another mesh: {cause}. Make or read the mesh just as "
        "the run that saved it did."
    )


def _digest(comm: MPI.Comm, rows: np.ndarray, table: np.ndarray) -> str:
    """A sum of hashes of rows, so the same for every partition."""
    hashes = _mix(rows.astype(np.uint64))
    for column in table.T:
        hashes = _mix(hashes ^ np.ascontiguousarray(column).view(np.uint64))
    return f"{comm.allreduce(int(hashes.sum(dtype=np.uint64))) % 2**64:016x}"


def _mix(z: np.ndarray) -> np.ndarray:
    """One step of SplitMix64."""
    z = z + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _transfer(
    comm: MPI.Intracomm, name: str, start: int, rows: np.ndarray, table: np.ndarray, write: bool
) -> None:
    """Each rank writes or reads its own rows of the file's table."""
    order = np.argsort(rows)  # a file view must ascend
    block = table[order].astype("<f8", order="C") if write else np.zeros(table.shape, "<f8")
    row = MPI.BYTE.Create_contiguous(8 * table.shape[1]).Commit()
    offsets = (8 * table.shape[1] * rows[order]).tolist()
    view = row.Create_hindexed_block(1, offsets or [0]).Commit()
    # MPICH takes what comes before a colon for the name of a file system.
    prefix = "ufs:" if ":" in name and MPI.get_vendor()[0] != "Open MPI" else ""
    try:
        with on_all_ranks(comm):
            try:
                mode = MPI.MODE_WRONLY if write else MPI.MODE_RDONLY
                file = MPI.File.Open(comm, prefix + name, mode)
            except MPI.Exception as error:
                raise OSError(f"Not every rank can open {name}: {error}") from None
        try:
            file.Set_view(start, MPI.BYTE, view)
            with on_all_ranks(comm):
                try:
                    (file.Write_all if write else file.Read_all)([block, len(rows), row])
                except MPI.Exception as error:
                    raise OSError(f"The data of {name} were not transferred: {error}") from None
            if write:
                file.Sync()
        finally:
            file.Close()
    finally:
        view.Free()
        row.Free()
    if not write:
        table[order] = block
