"""How fast pressure spreads through each cell."""

import numpy as np

from dolfinx_hybrid.gas.model import Model


def slowness(model: Model, speed: np.ndarray | float = 0.0) -> np.ndarray:
    """Each cell's pressure over its diffusivity, along its tightest direction. Not collective.

    Args:
        model: With the data last read.
        speed: [cell, point], the size of the mass flux, which adds Forchheimer's drag.
    """
    of = {name: datum.values for name, datum in model.inputs.items()}
    drag = of["viscosity"] / _principal(of["permeability"]).min(axis=-1)
    drag = drag + _principal(of["forchheimer"]).max(axis=-1) * speed
    return np.broadcast_to((of["porosity"] * drag).max(axis=1), model.cells.count)


def cell_times(model: Model, pressure: float, speed: np.ndarray | float = 0.0) -> np.ndarray:
    """`h^2 / (6 D)` for each cell: no shorter step keeps the pressure monotone. Not collective."""
    if pressure <= 0:
        return np.full(model.cells.count, np.inf)
    return model.cells.diameters() ** 2 * slowness(model, speed) / (6 * pressure)


def _principal(values: np.ndarray) -> np.ndarray:
    """[cell, point, axis], the eigenvalues of scalars, diagonals or tensors."""
    return np.linalg.eigvalsh(values) if values.ndim == 4 else np.atleast_3d(values)
