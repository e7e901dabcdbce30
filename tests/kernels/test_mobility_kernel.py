"""The kernel with a mobility, on separate cells."""

import functools

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl

from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.graph import evaluate
from dolfinx_hybrid.kernels.kernel import Cells, Kernel, Point, Regularisation, Solve, padded_cells
from dolfinx_hybrid.kernels.law import Elimination, Law
from dolfinx_hybrid.kernels.tables import Tables

pytestmark = pytest.mark.serial
COUNT = 5


def compressible(u, p):
    """Nonlinear, unsymmetric, and with a weight that depends on p."""
    return (1 + ufl.dot(u, u)) * u + 0.5 * ufl.perp(u) + ufl.as_vector([0.5, 2]) * ufl.exp(p / 2)


LAWS = {"triangle": compressible, "hexahedron": lambda u, p: u + ufl.as_vector([0.5, 0, 1])}


@functools.cache
def distorted_cells(cell):
    rng, corners = np.random.default_rng(0), basix.geometry(basix.CellType[cell])
    element = basix.ufl.element("P", cell, 1, shape=corners.shape[1:])
    tables, padded = Tables(element, 2), padded_cells(COUNT)
    law = Law(ufl.Mesh(element), LAWS[cell], lambda p: p + p**3, lambda p: ufl.exp(3 * p))
    kernel = Kernel(law, Elimination.COUPLED, tables, Compiler(MPI.COMM_SELF, {"flags": "-O1"}))
    x = np.zeros((COUNT, len(corners), 3))
    x[..., : corners.shape[1]] = corners + rng.uniform(-0.1, 0.1, (COUNT, *corners.shape))
    nodes, slots = (
        n * padded[:, None] + np.arange(n, dtype="i") for n in (len(corners), tables.num_facets)
    )
    source = rng.normal(size=(1, COUNT))[:, padded]
    cells = Cells(
        COUNT,
        x.reshape(-1, 3),
        nodes,
        slots,
        evaluate(law.parameters, {law.mobility_floor: 0.0}),
        source,
    )
    multipliers = 0.4 * rng.normal(size=(COUNT, tables.num_facets))
    multipliers[0] = 0.1  # where the secant in the Peclet number is 0 / 0
    return kernel, cells, multipliers


@pytest.mark.parametrize("cell", LAWS)
def test_the_jacobian_and_the_local_derivatives_are_exact(cell):
    kernel, cells, multipliers = distorted_cells(cell)
    m = multipliers.shape[1]

    def solve(values):
        point = Point(values.ravel(), np.zeros(values.size), np.zeros((m + 1, len(cells.nodes))))
        result = kernel.eliminate(cells, point, Solve.EXACT, Regularisation())
        assert not result.failure
        return point._replace(cells=result.cells.copy()), result.matrices.copy()

    point, matrices = solve(multipliers)
    differences = [
        (solve(multipliers + h)[0].cells - solve(multipliers - h)[0].cells)[:, :COUNT] / 2e-6
        for h in 1e-6 * np.eye(m)
    ]
    expected = np.transpose(differences, (2, 1, 0))
    assert matrices == pytest.approx(-expected[:, :m], rel=1e-5, abs=1e-6)
    inverse, by_multipliers = kernel.local_derivatives(cells, point, Regularisation())
    assert -inverse @ by_multipliers == pytest.approx(expected, rel=1e-5, abs=1e-6)
