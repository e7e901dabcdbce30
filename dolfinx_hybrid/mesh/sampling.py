"""Positions and values at the same reference points in every owned cell."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.mesh.batches import batches
from dolfinx_hybrid.mesh.geometry import determinants, jacobians_from_nodes


def count_owned_cells(mesh: Mesh) -> int:
    """This rank's cells, without ghosts."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def coordinate_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element of the map from the reference cell."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def map_points(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """[owned cell, point, 3], the positions of these reference points. Not collective."""
    nodes = mesh.geometry.dofmaps[0][: count_owned_cells(mesh)]
    return _combine(coordinate_element(mesh), points, mesh.geometry.x, nodes)


def sample(field: Any, mesh: Mesh, points: np.ndarray, compiler: Compiler) -> np.ndarray:
    """[owned cell, point, *shape], a Function or UFL expression at reference points. Collective.

    Lagrange and broken RT Functions are read from Basix's tables, which needs no compiler and no
    second function space. `fem.Expression` evaluates all else.
    """
    count = count_owned_cells(mesh)
    if isinstance(field, fem.Function) and _can_tabulate(field):
        space = field.function_space
        element, dofs = space.element.basix_element, space.dofmap.list[:count]
        values = _combine(element, points, field.x.array.reshape(-1, space.dofmap.bs), dofs)
        if element.map_type == basix.MapType.contravariantPiola:
            values = _push_forward(mesh, points, values)
    else:
        if not ufl.domain.extract_domains(field):  # DOLFINx needs a mesh even for a number
            field = field + fem.Constant(mesh, np.zeros(field.ufl_shape))
        expression = compiler.expression(field, points)
        values = expression.eval(mesh, np.arange(count, dtype=np.int32))
    return values.reshape(count, len(points), *field.ufl_shape)


def _can_tabulate(function: fem.Function) -> bool:
    element, space = function.ufl_element(), function.function_space
    if element.is_mixed or element.is_quadrature or element.is_symmetric:
        return False
    if space.dofmap.bs != element.block_size:  # a vector within a mixed space
        return False
    is_flux = element.pullback == ufl.contravariant_piola and space.dofmap.bs == 1
    is_plain = element.pullback == ufl.identity_pullback
    return (is_flux or is_plain) and not space.element.needs_dof_transformations


def _combine(element: Any, points: np.ndarray, rows: np.ndarray, dofs: np.ndarray) -> np.ndarray:
    """[cell, point, component], the sum over a cell's dofs of basis function times row."""
    table = element.tabulate(0, points)[0]
    basis = table.transpose(0, 2, 1).reshape(-1, table.shape[1])
    values = np.empty((len(dofs), len(basis), rows.shape[1]))
    for cells in batches(len(dofs), len(points)):
        coefficients = rows.take(dofs[cells], axis=0)
        if rows.shape[1] == 1:
            np.matmul(coefficients[..., 0], basis.T, out=values[cells, :, 0])
        else:
            np.matmul(basis, coefficients, out=values[cells])
    return values.reshape(len(dofs), len(points), table.shape[2] * rows.shape[1])


def _push_forward(mesh: Mesh, points: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The contravariant Piola map, `J u / det J`. On a surface `det J` is the ratio of areas."""
    element, geometry = coordinate_element(mesh), mesh.geometry
    nodes = geometry.dofmaps[0][: len(reference)]
    values = np.empty((len(nodes), len(points), geometry.dim))
    for cells in batches(len(nodes), len(points)):
        x = geometry.x.take(nodes[cells], axis=0)[..., : geometry.dim]
        J = jacobians_from_nodes(element, x, points)
        values[cells] = np.einsum("cqka,cqa->cqk", J, reference[cells] / determinants(J)[..., None])
    return values
