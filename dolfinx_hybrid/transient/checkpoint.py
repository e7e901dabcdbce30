"""The checkpoint file, as laid down in docs/checkpoint-format.md."""

import json
import os
import struct
import uuid
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.mesh.boundary import Facets
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.mesh.geometry import nodes
from dolfinx_hybrid.mesh.grid import Grid

_MAGIC, _VERSION = b"DHGASCKP", 3
_PREFIX = struct.Struct("<8sIII")  # magic, version, length of the header, CRC-32 of the header
_ROUND_OFF = 1e-13  # of the largest coordinate


def save(path: Path, grid: Grid, header: dict[str, Any], blocks: dict[str, np.ndarray]) -> None:
    """Write beside `path`, and rename once all is on the disk. Collective.

    Each block is [column, padded cell].
    """
    comm, rows, blocks = grid.comm, _rows(grid), {"position": _positions(grid)} | blocks
    table = np.vstack(list(blocks.values()))[:, : grid.num_cells].T.copy()
    header = header | {
        "mesh": _describe(grid),
        "rows": _last_row(comm, rows) + 1,
        "columns": table.shape[1],
        "blocks": [(name, len(block)) for name, block in blocks.items()],
        "checksum": _digest(comm, rows, table),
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


def load(path: Path, grid: Grid) -> tuple[dict[str, Any], dict[str, np.ndarray], bool]:
    """The header, the blocks, and whether the coordinates are known to agree. Collective.

    Version 1 has one block, "table", and can confirm only coordinates that are equal to the bit.
    """
    comm, rows, found = grid.comm, _rows(grid), None
    with on_all_ranks(comm):
        if comm.rank == 0:
            found = _read_header(path)
    header, start = comm.bcast(found)
    saved, own = header["mesh"], _describe(grid)
    if any(saved[key] != own[key] for key in own) or _last_row(comm, rows) >= header["rows"]:
        raise other_mesh_error(path, saved, own)
    table = np.zeros((grid.num_cells, header["columns"]))
    _transfer(comm, str(path), start, rows, table, write=False)
    if _digest(comm, rows, table) != header["checksum"]:
        raise ValueError(f"The checkpoint {path} is corrupt: its data fail their checksum.")
    columns = table[grid.cells].T.copy()
    if "blocks" not in header:
        x = nodes(grid, grid.cells[: grid.num_cells]) + 0.0  # no minus zero
        fingerprint = _digest(comm, rows, x.reshape(len(x), x.shape[1] * x.shape[2]))
        return header, {"table": columns}, fingerprint == saved["fingerprint"]

    names, widths = zip(*header["blocks"], strict=True)
    blocks = dict(zip(names, np.split(columns, np.cumsum(widths)[:-1]), strict=True))
    positions = _positions(grid)
    shifts = blocks["position"] - positions if len(positions) == widths[0] else np.inf
    sizes = [np.max(np.abs(x), initial=0) for x in (shifts, positions)]
    shift, size = reduced(comm, sizes, MPI.MAX)
    if shift > _ROUND_OFF * size:
        raise other_mesh_error(path, saved, own)
    return header, blocks, True


def digest_of_facets(facets: Facets) -> str:
    """The same for the same facets on any number of ranks. Collective."""
    rows = _rows(facets.grid)[facets.cells]
    return _digest(facets.grid.comm, rows, facets.sides[:, None].astype(np.float64))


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
            raise ValueError(f"{path} is not a checkpoint that a flow's save wrote.")
        require(_PREFIX.size)
        _, version, length, crc = _PREFIX.unpack(prefix)
        if not 1 <= version <= _VERSION:
            raise ValueError(
                f"The checkpoint {path} has format version {version}, and this dolfinx-hybrid "
                f"reads versions up to {_VERSION}. Upgrade the package."
            )
        require(start := _PREFIX.size + length)
        text = file.read(length)
    if zlib.crc32(text) != crc:
        raise ValueError(f"The checkpoint {path} is corrupt: its header fails its checksum.")
    header = json.loads(text)
    require(start + 8 * header["rows"] * header["columns"])
    return header, start


def _rows(grid: Grid) -> np.ndarray:
    topology = grid.mesh.topology
    try:
        return np.array(topology.original_cell_index[: grid.num_cells], dtype=np.int64)
    except RuntimeError:  # a submesh has none; the positions then refuse another partition
        return np.arange(*topology.index_map(topology.dim).local_range, dtype=np.int64)


def _last_row(comm: MPI.Comm, rows: np.ndarray) -> int:
    return int(comm.allreduce(int(rows.max(initial=-1)), op=MPI.MAX))


def _positions(grid: Grid) -> np.ndarray:
    """[axis, padded cell], a mean of the nodes with unequal weights, which shows their order."""
    weights = np.sqrt(np.arange(2, grid.cell_nodes.shape[1] + 2))
    return np.einsum("n,cnx->xc", weights / weights.sum(), nodes(grid, grid.cells))


def _describe(grid: Grid) -> dict[str, Any]:
    topology = grid.mesh.topology
    return {
        "cell_type": topology.cell_name(),
        "cells": topology.index_map(topology.dim).size_global,
    }


def other_mesh_error(path: Path, saved: dict[str, Any], own: dict[str, Any]) -> ValueError:
    """For a checkpoint whose mesh, described as in its header, is not the flow's."""
    sizes = [f"{mesh['cells']} {mesh['cell_type']} cells" for mesh in (saved, own)]
    cause = f"it has {sizes[0]}, and this mesh has {sizes[1]}"
    if sizes[0] == sizes[1]:
        cause = (
            f"both have {sizes[0]}, but their coordinates or their numbering differ (the "
            "numbering of a refined mesh or a submesh depends on the number of ranks)"
        )
    return ValueError(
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
    comm: MPI.Comm, name: str, start: int, rows: np.ndarray, table: np.ndarray, write: bool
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
                file = MPI.File.Open(MPI.Intracomm(comm), prefix + name, mode)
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
