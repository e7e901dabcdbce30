"""Brings the contents of an older checkpoint into the present format. All is collective."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_hybrid.events import warn
from dolfinx_hybrid.mesh.exchange import reduced
from dolfinx_hybrid.transient import checkpoint
from dolfinx_hybrid.transient.equations import Equations

type Header = dict[str, Any]
type Blocks = dict[str, np.ndarray]  # each [column, padded cell]


def upgraded(
    path: Path, equations: Equations, header: Header, blocks: Blocks, is_mesh_verified: bool
) -> tuple[Header, Blocks]:
    """The header and the blocks of a file of any version, as version 3 has them."""
    if "times" in header:
        return header, blocks
    if "levels" not in header:
        header, blocks = _from_version_1(equations, header, blocks)
        if not is_mesh_verified:
            _check_version_1_mesh(path, equations, header, blocks)
    return _from_version_2(header), blocks


def _from_version_2(header: Header) -> Header:
    """It has lists in the order of `bcs`, and does not say where each condition acts."""
    levels, conditions = header["levels"], []
    for index, kind in enumerate(header["conditions"]):
        names = {"pressure": "wells", "outflow": "outflows", "margin": "margins"}
        arrays = {
            name: [level[key][index] for level in levels]
            for name, key in names.items()
            if key in levels[0]
        }
        arrays["total"] = [header["ledger"]["outflows"][index]]
        arrays["control"] = header.get("controls", [])[index : index + 1] or [0]
        conditions.append({"kind": kind, "arrays": arrays})
    lowest, highest = header["lowest"], header["highest"]
    scale = {"lowest": lowest, "highest": highest, "change": highest - lowest}
    return header | {
        "times": [level["time"] for level in levels],
        "conditions": conditions,
        "scale": scale | {"opened": levels[0]["time"]},
    }


def _from_version_1(equations: Equations, header: Header, blocks: Blocks) -> tuple[Header, Blocks]:
    """It holds one level of an ideal gas, in Pa, with the flux in Basix's basis."""
    table, data, to_unknown = blocks["table"], equations.initial_data, equations.to_unknown
    tables = equations.discretisation.tables
    level = {"time": header["time"], "wells": to_unknown(np.array(header["wells"]))}
    extremes = {name: float(to_unknown(header[name])) for name in ("lowest", "highest")}
    return header | extremes | {"levels": [level]}, {
        "pressure": table[:1],
        "p 0": to_unknown(table[:1]),
        "mass 0": table[:1] * table[1] * data.volumes,
        "fluxes 0": table[3:] * data.orientation * tables.basix_outflow[: len(table) - 3, None],
    }


def _check_version_1_mesh(path: Path, equations: Equations, header: Header, blocks: Blocks) -> None:
    """The file has only a hash of the coordinates. See if its mass and fluxes fit this mesh."""
    grid, stored = equations.grid, header["ledger"]["stored"]
    fluxes = blocks["fluxes 0"][:, : grid.num_cells].T
    jumps = np.bincount(grid.cell_facets[: grid.num_cells].ravel(), fluxes.ravel(), grid.num_facets)
    jumps = grid.facet_exchange.agree(jumps.astype(float))
    is_inner = ~grid.is_exterior & (equations.discretisation.numbering.tags < 0)
    jump, flow = reduced(grid.comm, [np.abs(jumps[is_inner]).sum(), np.abs(fluxes).sum()])
    if abs(equations.total(blocks["mass 0"]) - stored) > 1e-11 * stored or jump > 1e-3 * flow:
        raise checkpoint.other_mesh_error(path, header["mesh"], header["mesh"])
    warn(
        f"The coordinates of this mesh are not bit for bit those that {path} was saved with, and "
        "its format cannot tell by how much. Its mass and fluxes fit this mesh, so it is restored."
    )
