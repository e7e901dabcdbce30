"""A snapshot as the header and the columns of a checkpoint. All functions are collective."""

from dataclasses import asdict, fields, replace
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
from dolfinx_hybrid.transient.forcing import adopted
from dolfinx_hybrid.transient.matching import NEW, Entry, identities, match
from dolfinx_hybrid.transient.older_formats import Blocks, Header, upgraded
from dolfinx_hybrid.transient.records import Ledger, Scale, Snapshot, TimeLevel
from dolfinx_hybrid.transient.scheme import open_ledger

# The arrays of a condition that have an entry for each level, and the attributes of `Result`.
_BY_LEVEL = {"pressure": "well_pressures", "outflow": "outflows", "margin": "margins"}


def save(path: Path, equations: Equations, snapshot: Snapshot) -> None:
    """Write the snapshot."""
    d, levels = equations.discretisation, snapshot.levels[::-1]
    slots = d.numbering.cell_slots.T[: d.tables.num_multipliers]
    blocks = {"pressure": equations.to_pressure(snapshot.now.state.pressures)}
    for name, function in equations.references.items():
        blocks[name] = equations.in_cells(function)
    for age, level in enumerate(levels):
        blocks[f"mass {age}"], blocks[f"p {age}"] = level.mass, level.state.pressures
        blocks[f"fluxes {age}"] = level.result.fluxes(d)
        blocks[f"multipliers {age}"] = level.state.high[slots]
    count, links, owners = _links(equations)
    if count:
        blocks["sinks"], blocks["sink owners"] = np.zeros((2, count, len(d.grid.cells)))
        blocks["sinks"][links] = snapshot.now.result.sinks.rates
        blocks["sink owners"][:], blocks["sink owners"][links] = NEW, owners
    controls = np.zeros(len(d.bcs))
    if any(term.has_limits for term in d.terms):
        by_slot, own = np.zeros(d.numbering.size), snapshot.now.state.hints.controls
        by_slot[equations.initial_data.limits.dofs] = 0 if own is None else own
        d.numbering.exchange.update_ghosts(by_slot)
        blocks["controls"] = by_slot[slots]
        controls[list(d.numbering.wells)] = by_slot[list(d.numbering.wells.values())]
    ledger = asdict(snapshot.ledger)
    arrays = {name: [getattr(x.result, key) for x in levels] for name, key in _BY_LEVEL.items()}
    arrays |= {"total": [ledger.pop("outflows")], "control": [reduced(d.comm, controls, MPI.MAX)]}
    conditions = identities(equations)
    for index, entry in enumerate(conditions):
        columns = {name: [float(row[index]) for row in rows] for name, rows in arrays.items()}
        entry["arrays"] = {name: v for name, v in columns.items() if not np.isnan(v).all()}
        entry["arrays"] = {name: _listed(values) for name, values in entry["arrays"].items()}
    header = {
        "required": [],
        "times": [level.time for level in levels],
        "conditions": conditions,
        "ledger": ledger,
        "scale": asdict(snapshot.scale),
        "speed": float(snapshot.now.state.hints.speed),
        "next_dt": snapshot.next_dt,
    }
    checkpoint.save(path, d.grid, header, blocks)


def load(path: Path, equations: Equations) -> Snapshot:
    """Read a snapshot, and set `equations.references`."""
    header, blocks = upgraded(path, equations, *checkpoint.load(path, equations.grid))
    if header.get("required"):
        raise ValueError(
            f"The checkpoint {path} holds {', '.join(header['required'])}, which this "
            "dolfinx-hybrid cannot restore. Upgrade the package."
        )
    if len(blocks["pressure"]) != equations.discretisation.tables.num_pressures:
        raise ValueError(f"The checkpoint {path} was saved with another degree. Use that one.")

    saved, count = header["conditions"], len(equations.bcs)
    as_found = _level(equations, header, blocks, 0, [None] * count, with_sinks=True)
    positions = match(equations, saved, as_found.result.outflows)
    entries = [None if j == NEW else saved[j] | {"position": j} for j in positions.tolist()]
    is_unchanged = len(saved) == count and NEW not in positions
    # Another gas has another unknown, and then only the user's pressure carries over.
    pressure = blocks["pressure"]
    is_other = ~np.isclose(equations.to_pressure(blocks["p 0"]), pressure, rtol=1e-9, atol=0)
    if anywhere(equations.comm, is_other):
        blocks = {name: block for name, block in blocks.items() if name != "multipliers 0"}
        blocks["p 0"] = equations.to_unknown(pressure)
        level = _level(equations, header, blocks, 0, [None] * count, with_sinks=False)
        snapshot = open_ledger(equations, level)
    elif is_unchanged:
        ages = reversed(range(len(header["times"])))
        levels = tuple(_level(equations, header, blocks, age, entries, age == 0) for age in ages)
        scale = adopted(equations, _record(Scale, header["scale"]), header["times"][0])
        snapshot = Snapshot(levels, Ledger(0, 0, ()), scale, header["next_dt"])
    else:  # the data jump here, so the earlier levels are of no use
        snapshot = open_ledger(equations, _level(equations, header, blocks, 0, entries, True))
    ledger = _ledger(path, equations, header, entries)
    for name in equations.references.keys() & blocks.keys():
        equations.write(equations.references[name], blocks[name][0])
    return replace(snapshot, ledger=ledger or snapshot.ledger)


def _ledger(
    path: Path, equations: Equations, header: Header, entries: list[Entry | None]
) -> Ledger | None:
    """Each condition takes its own total along. None if the ledger starts anew."""
    before, kinds = (
        [x["kind"] for x in header["conditions"]],
        [type(x).__name__ for x in equations.bcs],
    )
    if sorted(before) != sorted(kinds):
        warn(
            f"{path} was saved with the conditions {before}, and this flow has {kinds}. The ledger "
            "starts anew."
        )
        return None
    totals = tuple(entry["arrays"]["total"][0] if entry else 0.0 for entry in entries)
    ledger = _record(Ledger, header["ledger"] | {"outflows": totals})
    if not (new := [f"bcs[{index}]" for index, entry in enumerate(entries) if entry is None]):
        return ledger
    warn(
        f"{path} was saved without {', '.join(new)}, whose total starts from zero. What left "
        "through the conditions that are gone is in the ledger's `retired`."
    )
    gone = sum(entry["arrays"]["total"][0] for entry in header["conditions"]) - sum(totals)
    return replace(ledger, retired=ledger.retired + gone)


def _record(kind: Any, values: dict[str, Any]) -> Any:
    """From a part of the header, whose unknown keys are passed over."""
    return kind(
        **{field.name: values[field.name] for field in fields(kind) if field.name in values}
    )


def _listed(values: list[float]) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values]


def _column(entries: list[Entry | None], name: str, age: int, default: np.ndarray) -> np.ndarray:
    """For each condition, an entry of one of its arrays if it has that, or else the default."""
    values = [x["arrays"][name][age] if x and name in x["arrays"] else None for x in entries]
    saved = np.array(values, dtype=np.float64)
    return np.where(np.isnan(saved), default, saved)


def _controls(
    equations: Equations, blocks: Blocks, entries: list[Entry | None]
) -> np.ndarray | None:
    numbering = equations.discretisation.numbering
    if "controls" not in blocks or not any(entries):
        return None
    by_slot, wells = np.zeros(numbering.size), list(numbering.wells)
    by_slot[numbering.cell_slots.T[: len(blocks["controls"])]] = blocks["controls"]
    by_slot[list(numbering.wells.values())] = _column(entries, "control", 0, np.zeros(1))[wells]
    numbering.exchange.agree(by_slot, MPI.MAX)
    return by_slot[equations.initial_data.limits.dofs].astype(int)


def _links(equations: Equations) -> tuple[int, tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The most wells in any cell, each link's place in a block so wide, and its place in `bcs`."""
    d = equations.discretisation
    cells = d.numbering.link_cells
    i, j = pairs_in_a_cell(cells)
    columns = np.bincount(i[j < i], minlength=len(cells))
    owners = np.arange(len(d.bcs)).repeat([len(place.cells) for place in d.places])
    return int(reduced(d.comm, columns.max(initial=-1), MPI.MAX)) + 1, (columns, cells), owners


def _sinks(equations: Equations, blocks: Blocks, entries: list[Entry | None]) -> np.ndarray:
    """The saved rate of each link. Version 2 has them in the order of the wells in each cell."""
    _, (columns, cells), owners = _links(equations)
    if "sinks" not in blocks:
        return np.zeros(len(cells))
    if "sink owners" in blocks:
        positions = np.array([entry["position"] if entry else np.nan for entry in entries])
        is_own = blocks["sink owners"][:, cells] == positions[owners]
    else:
        is_own = np.arange(len(blocks["sinks"]))[:, None] == columns
    return (blocks["sinks"][:, cells] * is_own).sum(axis=0)


def _level(
    equations: Equations,
    header: Header,
    blocks: Blocks,
    age: int,
    entries: list[Entry | None],
    with_sinks: bool,
) -> TimeLevel:
    """`entries` are the saved conditions, one for each of the flow's that was among them."""
    d, p = equations.discretisation, blocks[f"p {age}"]
    numbering, wells = d.numbering, list(d.numbering.wells.values())
    high = equations.at_rest(p).high
    pressures = _column(entries, "pressure", age, np.full(1, np.nan))[list(numbering.wells)]
    pressures = np.where(np.isnan(pressures), high[wells], pressures)
    if (multipliers := blocks.get(f"multipliers {age}")) is not None:
        high[: numbering.num_free] = -np.inf
        columns = numbering.cell_slots.shape[1]  # with elimination="flux", the cell's p as well
        high[numbering.cell_slots] = np.vstack([multipliers, p])[:columns].T
        numbering.exchange.agree(high, MPI.MAX)
    high[wells] = pressures
    hints = Hints(header.get("speed", 1.0), controls=_controls(equations, blocks, entries))
    cells = np.vstack([blocks[f"fluxes {age}"], p])
    state = State(high, np.zeros_like(high), cells, len(p), hints)
    sinks = sinks_in_cells(d, _sinks(equations, blocks, entries)) if with_sinks else None
    result = Result.of_state(d, equations.initial_data, state, sinks)
    result = replace(
        result,
        outflows=_column(entries, "outflow", age, result.outflows),
        margins=_column(entries, "margin", age, result.margins),
    )
    return TimeLevel(header["times"][age], result, blocks[f"mass {age}"])
