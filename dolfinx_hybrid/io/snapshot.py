"""One step of a flow as plain arrays, which each file format then stores."""

import math
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_hybrid.io.fields import State, highest_degree, is_constant_in_cells
from dolfinx_hybrid.mesh.sampling import coordinate_element, sample


class Snapshot(NamedTuple):
    """Values on the owned cells, by name.

    Attributes:
        mesh: The flow's mesh.
        degree: Of the Lagrange cells that hold the point data.
        cell_data: [cell, component].
        point_data: [cell, point of `lagrange_element`, component].
    """

    mesh: Mesh
    degree: int
    cell_data: dict[str, np.ndarray]
    point_data: dict[str, np.ndarray]


def lagrange_element(mesh: Mesh, degree: int, components: int = 1) -> Any:
    """The discontinuous element whose points are those of VTK's Lagrange cell."""
    return basix.ufl.element(
        "DG",
        mesh.basix_cell(),
        degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
        shape=(components,) if components > 1 else None,
    )


def name_own_fields(state: State, reconstruct: bool) -> list[str]:
    """The names of the pressure, the flux, and the reconstructed pressure if there is one."""
    flux = "mass_flux" if state.is_gas else "flux"
    return ["pressure", flux, "reconstructed_pressure"][: 2 + reconstruct]


def take_snapshot(state: State, reconstructed: Any | None, fields: dict[str, Any]) -> Snapshot:
    """Evaluate the flow, its reconstructed pressure and the extra fields. Collective."""
    mesh = state.pressure.function_space.mesh
    names = name_own_fields(state, reconstructed is not None)
    own = dict(zip(names, [state.pressure, state.flux, reconstructed], strict=False))
    in_cells = [name for name, field in fields.items() if is_constant_in_cells(field)]
    if state.is_lowest_order:
        in_cells += names[:2]

    # A multiple of the mesh's degree, so that the points include its nodes. The bubbles of the
    # reconstructed pressure do not count: they would take 35 points to a tetrahedron.
    order = coordinate_element(mesh).degree
    needed = highest_degree([state.pressure, state.flux, *fields.values()])
    degree = order * max(math.ceil(needed / order), 1)

    midpoint, points = (lagrange_element(mesh, n).basix_element.points for n in (0, degree))
    cell_data, point_data = {}, {}
    for name, field in (own | fields).items():
        if name in in_cells:
            cell_data[name] = _pad_to_3d(sample(field, mesh, midpoint, state.compiler))[:, 0]
        else:
            point_data[name] = _pad_to_3d(sample(field, mesh, points, state.compiler))
    return Snapshot(mesh, degree, cell_data, point_data)


def _pad_to_3d(values: np.ndarray) -> np.ndarray:
    """[cell, point, component], with 3 components to a vector and 3 x 3, by rows, to a tensor."""
    shape = values.shape[2:]
    if shape and min(shape) < 3 and max(shape) <= 3:
        values = np.pad(values, [(0, 0), (0, 0), *((0, 3 - length) for length in shape)])
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))
