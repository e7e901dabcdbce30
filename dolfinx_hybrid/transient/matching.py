"""Finds a flow's conditions among those of a checkpoint. All functions are collective."""

from typing import Any

import numpy as np

from dolfinx_hybrid.mesh.paths import tube_radius
from dolfinx_hybrid.transient import checkpoint
from dolfinx_hybrid.transient.equations import Equations

type Entry = dict[str, Any]  # of a condition in the header

NEW = -1
_SAME_RATE = 1e-2  # of the greatest. Between stops, a rate is only as good as a loose solve.


def identities(equations: Equations) -> list[Entry]:
    """What each condition is and where it acts. Its rates and pressures are no part of that."""
    return [
        {
            "kind": type(bc).__name__,
            "facets": checkpoint.digest_of_facets(place.facets),
            "points": bc.points().tolist(),
        }
        for bc, place in zip(equations.bcs, equations.discretisation.places, strict=True)
    ]


def match(equations: Equations, saved: list[Entry], outflows: np.ndarray) -> np.ndarray:
    """For each of the flow's conditions, its position among the saved ones, or `NEW`.

    Args:
        equations: Of the flow.
        saved: The header's entries.
        outflows: What the saved fluxes carry through each of the flow's conditions. An older file
            does not say where a condition acts, and its saved rate has to tell.
    """
    own, reach = identities(equations), 100 * tube_radius(equations.grid)
    rates = [entry["arrays"].get("outflow", [np.nan])[0] for entry in saved]
    doubt = _SAME_RATE * np.nanmax(np.abs([0, *rates]))

    def is_same(index: int, position: int) -> bool:
        mine, theirs = own[index], saved[position]
        if mine["kind"] != theirs["kind"]:
            return False
        if "facets" not in theirs:
            return not abs(outflows[index] - rates[position]) > doubt
        is_alike = mine["facets"] == theirs["facets"]
        is_alike = is_alike and np.shape(mine["points"]) == np.shape(theirs["points"])
        return is_alike and np.allclose(mine["points"], theirs["points"], rtol=0, atol=reach)

    # Conditions that are alike in all of this keep their order.
    positions = np.array([i if i < len(saved) and is_same(i, i) else NEW for i in range(len(own))])
    for index in np.flatnonzero(positions == NEW).tolist():
        free = (j for j in range(len(saved)) if j not in positions and is_same(index, j))
        positions[index] = next(free, NEW)
    return positions.astype(int)
