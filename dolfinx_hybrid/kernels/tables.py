"""Basis and quadrature tables on the reference cell, from Basix."""

import basix
import basix.ufl
import numpy as np


def flux_element(cell: basix.CellType) -> basix.ufl._ElementBase:
    """Broken RT0."""
    return basix.ufl.element("RT", cell, 1, discontinuous=True)


class Tables:
    """What the kernel needs to know of a cell type.

    Attributes:
        num_fluxes, num_pressures, num_multipliers: How many unknowns of each kind a cell has.
        points, weights: The cell's quadrature rule.
        flux_basis: [point, facet, axis], the functions of unit outward flux through one facet.
        basix_outflow: [facet], the outward flux of Basix's own basis functions.
        geometry_gradient: [point, axis, node], at a single point if the map is affine.
        facet_points: [facet, point, axis], the facets' quadrature points in the cell.
        facet_weights: [point], which add up to one.
        facet_normals: [facet, axis], outward, and as long as the facet is large.
    """

    def __init__(self, coordinate_element: basix.ufl._ElementBase, degree: int) -> None:
        cell = self.cell = coordinate_element.cell_type
        self.degree = degree
        self.coordinate_element = coordinate_element
        self.geometry = coordinate_element.basix_element
        self.points, self.weights = basix.make_quadrature(cell, degree)
        self.dim = self.points.shape[1]
        self.is_simplex = cell in (basix.CellType.triangle, basix.CellType.tetrahedron)
        self.is_affine = self.is_simplex and self.geometry.degree == 1
        self.geometry_gradient = self.gradient_at(self.points[: 1 if self.is_affine else None])

        facet = basix.cell.subentity_types(cell)[self.dim - 1][0]
        points, weights = basix.make_quadrature(facet, degree)
        corners = basix.geometry(cell)[basix.topology(cell)[self.dim - 1]]
        self.facet_points = corners[:, :1] + points @ (corners[:, 1 : self.dim] - corners[:, :1])
        self.facet_weights = weights / weights.sum()
        self.num_facets = len(corners)
        self.num_fluxes, self.num_pressures, self.num_multipliers = len(corners), 1, len(corners)
        spans = basix.cell.facet_jacobians(cell)
        areas = weights.sum() * np.sqrt(np.linalg.det(spans.transpose(0, 2, 1) @ spans))
        self.facet_normals = basix.cell.facet_outward_normals(cell) * areas[:, None]

        element = flux_element(cell).basix_element
        on_facets = element.tabulate(0, corners.mean(axis=1))[0]
        self.basix_outflow = np.einsum("eek,ek->e", on_facets, self.facet_normals)
        self.flux_basis = element.tabulate(0, self.points)[0] / self.basix_outflow[:, None]

    def gradient_at(self, points: np.ndarray) -> np.ndarray:
        """[point, axis, node], the gradients of the geometry's shape functions."""
        return self.geometry.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)
