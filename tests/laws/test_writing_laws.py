"""Steep functions, cell sizes, diagonals, and the usual mistakes in UFL."""

import math

import numpy as np
import pytest
import scipy.special
import ufl
from common import CELLS, cellwise, ends, largest, rebuilt, side, unit_mesh, warp
from dolfinx import fem

import dolfinx_hybrid as dh
from dolfinx_hybrid.kernels.graph import Graph, evaluate
from dolfinx_hybrid.kernels.lowering import Lowering
from dolfinx_hybrid.mesh.grid import Grid
from dolfinx_hybrid.mesh.sizes import cell_size

STEPS = {
    "tanh": lambda m, y: m.tanh(y),
    "erf": lambda m, y: (ufl if m is ufl else scipy.special).erf(y),
    "atan": lambda m, y: ufl.atan(y) if m is ufl else np.arctan(y),
    "logistic": lambda m, y: 1 / (1 + m.exp(-y)),
    "decimal logistic": lambda m, y: (1 + 10**-y) ** -1,
    "sech": lambda m, y: 1 / m.cosh(y),
    "tanh of sinh": lambda m, y: m.tanh(m.sinh(y)),
    "Gompertz": lambda m, y: m.exp(-m.exp(-y)),
    "tan": lambda m, y: m.tan(m.tanh(y)),
}


@pytest.mark.parametrize("name", STEPS)
def test_slopes_are_finite_where_values_are(name):
    constant, graph = fem.Constant(unit_mesh(n=2), 0.0), Graph()
    v = ufl.variable(constant)
    step = STEPS[name](ufl, 1000 * v)
    roots = Lowering(graph)(ufl.as_vector([step, ufl.diff(step, v)]))
    x = np.concatenate([np.linspace(-1, 1, 2001), [-1e100, -1e6, 1e6, 1e100]])
    value, slope = evaluate(roots, {graph.leaf("data", (constant, ())): x})
    with np.errstate(over="ignore"):
        exact, above, below = (STEPS[name](np, 1000 * x + h) for h in (0, 1e-5, -1e-5))
    assert np.allclose(value, exact, rtol=1e-14, atol=1e-280)
    assert np.allclose(slope, 1000 * (above - below) / 2e-5, rtol=1e-7, atol=1e-7)


def test_steep_laws_are_solved():
    def G(u, p):
        steps = [0.1 * ufl.tanh(1000 * v) + 1 / (1 + ufl.exp(-1000 * v)) - 0.5 for v in u]
        return u + ufl.as_vector(steps)

    msh = unit_mesh()
    for drop in (3, -3):
        outflow = dh.HybridProblem(msh, G, bcs=ends(msh, drop)).solve().outflow(side(msh, 0, 1))
        assert outflow == pytest.approx(0.8 * drop)


def cell_values(msh, expression):
    """With next to no flow, p is the source."""
    return dh.HybridProblem(msh, dh.laws.darcy(1e-20), lambda p: p, expression).solve().p.x.array


@pytest.mark.parametrize("kind", ["J", "Y", "I", "K"])
def test_bessel_functions_of_data(kind):
    msh, bessel = unit_mesh(), getattr(ufl, f"bessel_{kind}")
    r = cellwise(msh, lambda x: 0.5 + x[0])
    sine, cosine, x = np.sin(r.x.array), np.cos(r.x.array), r.x.array
    closed = {"J": sine, "Y": -cosine, "I": np.sinh(x), "K": np.pi / 2 * np.exp(-x)}[kind]
    assert largest(cell_values(msh, bessel(0.5, r)) - closed * np.sqrt(2 / np.pi / x)) < 1e-12
    with pytest.raises(ValueError, match=r"Bessel.*laws\.table"):
        dh.HybridProblem(msh, lambda u, p: bessel(0, p) * u)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_cell_sizes(cell, degree):
    msh = rebuilt(cell, 2, lambda x: x * np.array([[4], [6], [12]])[: len(x)], degree)
    dim, cells = msh.topology.dim, np.arange(msh.topology.index_map(msh.topology.dim).size_local)
    diagonal, is_box = 7 if dim == 3 else np.sqrt(13), cell in ("quadrilateral", "hexahedron")
    for size, expected in [
        (ufl.CellVolume, 6 ** (dim - 1) / (1 if is_box else math.factorial(dim))),
        (ufl.CellDiameter, diagonal),
        (ufl.Circumradius, diagonal / 2),
        (ufl.MinCellEdgeLength, 2),
        (ufl.MaxCellEdgeLength, 3 * (dim - 1) if is_box else diagonal),
    ]:
        assert largest(cell_size(size(msh), Grid(msh), cells) - expected) < 1e-12


def test_the_volumes_of_curved_cells_in_a_problem():
    msh = rebuilt("quadrilateral", 3, warp, degree=2)
    volumes = cell_values(msh, ufl.CellVolume(msh))[: msh.topology.index_map(2).size_local]
    assert msh.comm.allreduce(volumes.sum()) == pytest.approx(1, rel=1e-12)
    assert largest(volumes) > 1.05 / 9


def test_diagonals():
    msh = unit_mesh()
    bcs = [dh.PressureBC(6, side(msh, 1, 0)), dh.PressureBC(0, side(msh, 1, 1))]
    for G, expected in [
        (dh.laws.darcy([7, 4], viscosity=2), 12),
        (dh.laws.darcy(fem.Constant(msh, [7.0, 4.0]), body_force=[0, -1]), 20),
        (dh.laws.forchheimer(np.array([5, 2]), [9, 0.5]), 2),
    ]:
        outflow = dh.HybridProblem(msh, G, bcs=bcs).solve().outflow(side(msh, 1, 1))
        assert outflow == pytest.approx(expected)


@pytest.mark.timeout(60)
def test_mistakes_name_their_remedy():
    msh = unit_mesh()
    k, x = cellwise(msh, lambda x: 1 + x[0]), ufl.SpatialCoordinate(msh)
    for G, error, message in [
        (lambda u, p: u / math.exp(p), TypeError, "ufl.exp"),
        (lambda u, p: u / math.exp(k * p), TypeError, "ufl.exp"),
        (lambda u, p: u / math.exp(k), TypeError, "ufl.exp"),
        (lambda u, p: u / math.exp(x[0]), TypeError, "ufl.exp"),
        (lambda u, p: math.sqrt(ufl.dot(u, u)) * u, TypeError, "ufl.sqrt"),
        (lambda u, p: np.sqrt(ufl.dot(u, u)) * u, TypeError, "ufl.sqrt"),
        (lambda u, p: np.linalg.norm(u) * u, TypeError, "ufl.sqrt"),
        (lambda u, p: np.interp(p, [0, 1], [1, 2]) * u, TypeError, "laws.table"),
        (lambda u, p: abs(u) * u, ValueError, r"speed is ufl.sqrt\(ufl.dot"),
        (lambda u, p: abs(u) ** 0.5 * u, ValueError, r"speed is ufl.sqrt\(ufl.dot"),
        (lambda u, p: u if p > 0 else 2 * u, ValueError, "ufl.conditional"),
        (lambda u, p: max(p, 1) * u, ValueError, "ufl.max_value"),
        (lambda u, p: u / ufl.as_vector([1, 2]), ValueError, "ufl.inv"),
        (lambda u, p: u + ufl.as_vector([0, 0, 1]), ValueError, "u has 2 components"),
        (lambda u, p: ufl.dot(ufl.as_vector([0, 0, 1]), u) * u, ValueError, "u has 2 components"),
        (lambda u, p: u + np.array([0, 0, 1]), ValueError, "u has 2 components"),
        (lambda u, p: u[2] * u, ValueError, "u has 2 components"),
        (lambda u, p: ufl.cell_avg(k) * u, ValueError, "CellAvg.*DG0"),
        (dh.laws.darcy(1, body_force=[0, 0, -1]), ValueError, "body_force.*2 components"),
        (dh.laws.darcy([1, 2, 3]), ValueError, "permeability.*2 entries"),
    ]:
        with pytest.raises(error, match=message):
            dh.HybridProblem(msh, G, bcs=ends(msh))
    with pytest.raises(TypeError, match=r"R\(p\).*ufl.exp"):
        dh.HybridProblem(msh, dh.laws.darcy(1), math.exp)
