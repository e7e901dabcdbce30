"""A snapshot as the header and the columns of a checkpoint. All functions are collective."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.condensation.state import Hints, State
from dolfinx_hybrid.conditions.base import pairs_in_a_cell
from dolfinx_hybrid.events import warn
from dolfinx_hybrid.mesh.exchange import anywhere, reduced
from dolfinx_hybrid.solvers.result import Result, sinks_in_cells
from dolfinx_hybrid.transient import checkpoint
from dolfinx_hybrid.transient.equations import Equations
from dolfinx_hybrid.transient.records import Ledger, Snapshot, TimeLevel
from dolfinx_hybrid.transient.scheme import open_ledger

type Blocks = dict[str, np.ndarray]  # each [column, padded cell]


def save(path: Path, equations: Equations, snapshot: Snapshot) -> None:
    """Write the snapshot."""
    d, levels = equations.discretisation, []
    slots = d.numbering.cell_slots.T[: d.tables.num_multipliers]
    blocks = {"pressure": equations.to_pressure(snapshot.now.state.pressures)}
    for name, function in equations.references.items():
        blocks[name] = equations.in_cells(function)
    for age, level in enumerate(reversed(snapshot.levels)):
        state, result = level.state, level.result
        blocks[f"mass {age}"], blocks[f"p {age}"] = level.mass, state.pressures
        blocks[f"fluxes {age}"] = result.fluxes(d)
        blocks[f"multipliers {age}"] = state.high[slots]
        lists = {
            "wells": result.well_pressures,
            "outflows": result.outflows,
            "margins": result.margins,
        }
        levels.append({"time": level.time} | {key: _listed(v) for key, v in lists.items()})
    count, links = _links(equations)
    if count:
        blocks["sinks"] = np.zeros((count, len(d.grid.cells)))
        blocks["sinks"][links] = snapshot.now.result.sinks.rates
    wells_controls = np.zeros(len(d.bcs))
    if any(term.has_limits for term in d.terms):
        by_slot, controls = np.zeros(d.numbering.size), snapshot.now.state.hints.controls
        by_slot[equations.initial_data.limits.dofs] = 0 if controls is None else controls
        d.numbering.exchange.update_ghosts(by_slot)
        blocks["controls"] = by_slot[slots]
        wells_controls[list(d.numbering.wells)] = by_slot[list(d.numbering.wells.values())]
    header = {
        "conditions": _kinds(equations),
        "controls": reduced(d.comm, wells_controls, MPI.MAX).astype(int).tolist(),
        "levels": levels,
        "ledger": asdict(snapshot.ledger),
        "speed": float(snapshot.now.state.hints.speed),
        **{name: getattr(snapshot, name) for name in ("lowest", "highest", "next_dt")},
    }
    checkpoint.save(path, d.grid, header, blocks)


def load(path: Path, equations: Equations) -> Snapshot:
    """Read a snapshot, and set `equations.references`."""
    header, blocks, is_mesh_verified = checkpoint.load(path, equations.grid)
    if "levels" not in header:
        header, blocks = _from_version_1(equations, header, blocks)
        if not is_mesh_verified:
            _check_version_1_mesh(path, equations, header, blocks)
    if len(blocks["pressure"]) != equations.discretisation.tables.num_pressures:
        raise ValueError(f"The checkpoint {path} was saved with another degree. Use that one.")

    # Another gas has another unknown, and then only the user's pressure carries over.
    pressure = blocks["pressure"]
    is_other = ~np.isclose(equations.to_pressure(blocks["p 0"]), pressure, rtol=1e-9, atol=0)
    has_other_unknown = anywhere(equations.comm, is_other)
    has_other_conditions = header["conditions"] != _kinds(equations)
    if has_other_unknown or has_other_conditions:
        blocks = {name: block for name, block in blocks.items() if name != "multipliers 0"}
        blocks["p 0"] = equations.to_unknown(pressure)
        snapshot = open_ledger(equations, _level(equations, header, blocks, 0, with_wells=False))
    else:
        ages = reversed(range(len(header["levels"])))
        levels = tuple(_level(equations, header, blocks, age, with_wells=True) for age in ages)
        extremes = header["lowest"], header["highest"]
        snapshot = Snapshot(levels, Ledger(0, 0, ()), *extremes, header["next_dt"])
    if has_other_conditions:
        warn(
            f"{path} was saved with the conditions {header['conditions']}, and this flow has "
            f"{_kinds(equations)}. The ledger starts anew."
        )
    else:
        ledger = header["ledger"] | {"outflows": tuple(header["ledger"]["outflows"])}
        snapshot = replace(snapshot, ledger=Ledger(**ledger))
    for name in equations.references.keys() & blocks.keys():
        equations.write(equations.references[name], blocks[name][0])
    return snapshot


def _listed(values: np.ndarray) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values.tolist()]


def _controls(equations: Equations, header: dict[str, Any], blocks: Blocks) -> np.ndarray | None:
    numbering = equations.discretisation.numbering
    if "controls" not in blocks:
        return None
    by_slot = np.zeros(numbering.size)
    by_slot[numbering.cell_slots.T[: len(blocks["controls"])]] = blocks["controls"]
    by_slot[list(numbering.wells.values())] = [header["controls"][i] for i in numbering.wells]
    numbering.exchange.agree(by_slot, MPI.MAX)
    return by_slot[equations.initial_data.limits.dofs].astype(int)


def _links(equations: Equations) -> tuple[int, tuple[np.ndarray, np.ndarray]]:
    """The most wells in any cell, and each link's place in a block with so many columns."""
    cells = equations.discretisation.numbering.link_cells
    i, j = pairs_in_a_cell(cells)
    columns = np.bincount(i[j < i], minlength=len(cells))
    return int(reduced(equations.comm, columns.max(initial=-1), MPI.MAX)) + 1, (columns, cells)


def _kinds(equations: Equations) -> list[str]:
    return [type(bc).__name__ for bc in equations.bcs]


def _level(
    equations: Equations, header: dict[str, Any], blocks: Blocks, age: int, with_wells: bool
) -> TimeLevel:
    d, saved, p = equations.discretisation, header["levels"][age], blocks[f"p {age}"]
    numbering = d.numbering
    high = equations.at_rest(p).high
    if (multipliers := blocks.get(f"multipliers {age}")) is not None:
        high[: numbering.num_free] = -np.inf
        columns = numbering.cell_slots.shape[1]  # with elimination="flux", the cell's p as well
        high[numbering.cell_slots] = np.vstack([multipliers, p])[:columns].T
        numbering.exchange.agree(high, MPI.MAX)
    for index, slot in numbering.wells.items() if with_wells else ():
        high[slot] = saved["wells"][index]
    controls = _controls(equations, header, blocks) if with_wells else None
    hints = Hints(header.get("speed", 1.0), controls=controls)
    cells = np.vstack([blocks[f"fluxes {age}"], p])
    state = State(high, np.zeros_like(high), cells, len(p), hints)
    count, links = _links(equations)
    has_sinks = with_wells and age == 0 and len(blocks.get("sinks", ())) == count > 0
    sinks = sinks_in_cells(d, blocks["sinks"][links]) if has_sinks else None
    result = Result.of_state(d, equations.initial_data, state, sinks)
    if with_wells and "outflows" in saved:
        result = replace(result, outflows=np.array(saved["outflows"]))
    if with_wells and "margins" in saved:
        result = replace(result, margins=np.array(saved["margins"], dtype=float))
    return TimeLevel(saved["time"], result, blocks[f"mass {age}"])


def _from_version_1(
    equations: Equations, header: dict[str, Any], blocks: Blocks
) -> tuple[dict[str, Any], Blocks]:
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


def _check_version_1_mesh(
    path: Path, equations: Equations, header: dict[str, Any], blocks: Blocks
) -> None:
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
