"""The integrals of R over the cells, outside the kernel. Nothing here is collective."""

import numpy as np

from dolfinx_hybrid.condensation.data import Data
from dolfinx_hybrid.kernels.law import Law


def stored(law: Law, data: Data, pressures: np.ndarray) -> np.ndarray:
    """[pressure, padded cell]: R at the pressures, of the same shape, tested with their basis."""
    return data.moments(law.stored(data.at_points(pressures), data.parameters))


def storage_slope(law: Law, data: Data, pressures: np.ndarray) -> np.ndarray:
    """The same for R'."""
    return data.moments(law.storage_slope(data.at_points(pressures), data.parameters))
