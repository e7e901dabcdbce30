"""Basis and quadrature tables on the reference cell, from Basix."""

import basix
import basix.ufl
import numpy as np

MAX_DEGREE = 3


def flux_element(cell: basix.CellType, degree: int = 1) -> basix.ufl._ElementBase:
    """Broken Raviart-Thomas. Degree 1 is RT0."""
    return basix.ufl.element("RT", cell, degree, discontinuous=True)


def pressure_element(cell: basix.CellType, degree: int = 1) -> basix.ufl._ElementBase:
    """The DG element that goes with a flux of this degree. Its basis is nodal."""
    return basix.ufl.element("DG", cell, degree - 1)


class Tables:
    """What the kernel needs to know of a cell type and of a flux of degree k.

    A facet's multiplier functions are nodal at the Gauss points of degree 2k - 2. So they sum to
    one and are orthogonal, and turning the facet only permutes them. Facet flux j is the integral
    of `u . n` times multiplier function j. A cell's unknowns are the fluxes of its first facet, of
    its second and so on, then the interior fluxes, and then the pressures.

    Attributes:
        num_fluxes, num_pressures, num_multipliers: How many unknowns of each kind a cell has.
        points, weights: The cell's quadrature rule.
        flux_basis: [point, flux, axis].
        pressure_basis: [point, pressure], which sum to one.
        divergence: [flux, pressure], the integrals of `div w` times the pressure functions.
        to_basix: [Basix's function, flux], takes fluxes to the coefficients of `flux_element`.
        basix_outflow: [facet], at degree 1 the outward flux of Basix's own basis functions.
        geometry_gradient: [point, axis, node], at a single point if the map is affine.
        facet_points: [facet, point, axis], the facets' quadrature points in the cell.
        facet_weights: [point], which add up to one.
        facet_normals: [facet, axis], outward, and as long as the facet is large.
        multiplier_nodes: [node, axis of the reference facet].
        multiplier_means: [node], the mean of each multiplier function on the reference facet.
        multiplier_basis: [facet's quadrature point, node].
    """

    def __init__(
        self,
        coordinate_element: basix.ufl._ElementBase,
        quadrature_degree: int,
        flux_degree: int = 1,
    ) -> None:
        cell = self.cell = coordinate_element.cell_type
        self.quadrature_degree = quadrature_degree
        self.flux_degree = flux_degree
        self.coordinate_element = coordinate_element
        self.geometry = coordinate_element.basix_element
        self.points, self.weights = basix.make_quadrature(cell, quadrature_degree)
        self.dim = self.points.shape[1]
        self.is_simplex = cell in (basix.CellType.triangle, basix.CellType.tetrahedron)
        self.is_affine = self.is_simplex and self.geometry.degree == 1
        self.geometry_gradient = self.gradient_at(self.points[: 1 if self.is_affine else None])

        facet = self.facet = basix.cell.subentity_types(cell)[self.dim - 1][0]
        points, weights = basix.make_quadrature(facet, quadrature_degree)
        self.facet_points, self.facet_weights = self.on_facets(points), weights / weights.sum()
        self.num_facets = len(self.facet_points)
        spans = basix.cell.facet_jacobians(cell)
        areas = weights.sum() * np.sqrt(np.linalg.det(spans.transpose(0, 2, 1) @ spans))
        self.facet_normals = basix.cell.facet_outward_normals(cell) * areas[:, None]
        self.multiplier_nodes, means = basix.make_quadrature(facet, 2 * flux_degree - 2)
        self.multiplier_means = means / means.sum()
        self.multiplier_basis = self.multipliers_at(points)

        flux = flux_element(cell, flux_degree).basix_element
        self._pressure = pressure_element(cell, flux_degree).basix_element
        self.num_fluxes, self.num_pressures = flux.dim, self._pressure.dim
        self.num_multipliers = m = self.num_facets * len(means)
        # The rule at the nodes is exact for u . n times a multiplier function.
        at_nodes = [flux.tabulate(0, x)[0] for x in self.on_facets(self.multiplier_nodes)]
        moments = np.einsum("sjek,sk,j->sje", at_nodes, self.facet_normals, self.multiplier_means)
        self.basix_outflow = moments.reshape(m, -1).diagonal().copy()
        self.to_basix = np.eye(flux.dim)
        for side, rows in enumerate(np.split(np.arange(m), self.num_facets)):
            self.to_basix[np.ix_(rows, rows)] = np.linalg.inv(moments[side][:, rows])
        self.flux_basis = self.to_basix.T @ flux.tabulate(0, self.points)[0]
        self.pressure_basis = self.pressures_at(self.points)
        x, weights = basix.make_quadrature(cell, 2 * flux_degree)
        divergences = np.einsum("kqek->eq", flux.tabulate(1, x)[1:]) * weights
        self.divergence = self.to_basix.T @ divergences @ self.pressures_at(x)

    def on_facets(self, points: np.ndarray) -> np.ndarray:
        """[facet, point, axis], where points of the reference facet lie in the cell."""
        corners = basix.geometry(self.cell)[basix.topology(self.cell)[self.dim - 1]]
        return corners[:, :1] + points @ (corners[:, 1 : self.dim] - corners[:, :1])

    @property
    def multiplier_points(self) -> np.ndarray:
        """[multiplier, axis], the nodes of all facets in the cell."""
        return self.on_facets(self.multiplier_nodes).reshape(-1, self.dim)

    def pressures_at(self, points: np.ndarray) -> np.ndarray:
        """[point, pressure], the pressure functions at points of the cell."""
        return self._pressure.tabulate(0, points)[0, :, :, 0]

    def outflows(self, fluxes: np.ndarray) -> np.ndarray:
        """From [flux, cell] to [facet of the cell, cell], the total through each."""
        if self.flux_degree == 1:
            return fluxes
        shape = (self.num_facets, len(self.multiplier_nodes), fluxes.shape[1])
        return fluxes[: self.num_multipliers].reshape(shape).sum(axis=1)

    def multipliers_at(self, points: np.ndarray) -> np.ndarray:
        """[point, node], the multiplier functions at points of the reference facet."""
        kind, degree = basix.PolynomialType.legendre, self.flux_degree - 1
        at_nodes, at_points = (
            basix.tabulate_polynomials(kind, self.facet, degree, np.ascontiguousarray(x))
            for x in (self.multiplier_nodes, points)
        )
        return np.linalg.solve(at_nodes, at_points).T

    @property
    def all_facet_points(self) -> np.ndarray:
        """[point, axis], the quadrature points of the reference cell's facets, facet by facet."""
        return self.facet_points.reshape(-1, self.dim)

    def gradient_at(self, points: np.ndarray) -> np.ndarray:
        """[point, axis, node], the gradients of the geometry's shape functions."""
        return self.geometry.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)
