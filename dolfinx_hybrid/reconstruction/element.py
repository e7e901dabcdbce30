"""The nonconforming element, whose unknowns are a function's means over facets and cell."""

import functools

import basix
import basix.ufl
import numpy as np


@functools.cache
def mean_element(cell: basix.CellType) -> basix.ufl._ElementBase:
    """The element with one unknown for each facet, and then one for the cell.

    On simplices it spans Crouzeix-Raviart and the bubble. On quadrilaterals and hexahedra it spans
    1, the coordinates and their squares. The means are those on the reference cell.
    """
    topology, vertices = basix.topology(cell), basix.geometry(cell)
    dim = vertices.shape[1]
    is_simplex = len(vertices) == dim + 1
    degree = dim + 1 if is_simplex else 2

    x, weights = basix.make_quadrature(cell, 2 * degree)
    extra = [x.prod(axis=1) * (1 - x.sum(axis=1))] if is_simplex else x.T**2
    span = np.array([np.ones(len(x)), *x.T, *extra])
    legendre = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, x)

    points = [[np.zeros((0, dim)) for _ in entities] for entities in topology]
    matrices = [[np.zeros((0, 1, 0, 1)) for _ in entities] for entities in topology]
    for d in (dim - 1, dim):
        y, w = basix.make_quadrature(basix.cell.subentity_types(cell)[d][0], 4)
        for index, entity in enumerate(topology[d]):
            # Vertex 3 of a hexahedron lies in the plane of the first three.
            axes = [1, 2, 4] if len(entity) == 8 else list(range(1, d + 1))
            corners = vertices[entity]
            points[d][index] = corners[0] + y @ (corners[axes] - corners[0])
            matrices[d][index] = (w / w.sum()).reshape(1, 1, -1, 1)
    return basix.ufl.custom_element(
        cell,
        (),
        (span * weights) @ legendre.T,
        points,
        matrices,
        0,
        basix.MapType.identity,
        basix.SobolevSpace.L2,
        False,
        1 if is_simplex else 0,
        degree,
    )
