"""The kernel alone, on separate cells, against the cell's equations written in NumPy."""

import functools
import threading

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl

from dolfinx_hybrid.kernels import source
from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.kernel import (
    RESIDUAL,
    Cells,
    Kernel,
    Point,
    Regularisation,
    Solve,
    padded_cells,
)
from dolfinx_hybrid.kernels.law import Elimination, Law
from dolfinx_hybrid.kernels.tables import Tables

pytestmark = pytest.mark.serial
COUNT = 3

# G is a (|u|^2, p) u + b perp(u), and R(p) is the last. All are analytic, for complex steps.
LAWS = {
    "symmetric": (lambda s, p: 1 + 3 * s, 0, lambda p: p + p**3),
    "unsymmetric": (lambda s, p: 1 + s + p * p, 0.5, lambda p: p**3),
    "linear": (lambda s, p: 2 + 0 * s, 0, lambda p: 3 * p),
}


class SeparateCells:
    """Distorted copies of the reference cell, each with multipliers of its own."""

    def __init__(self, cell, degree, law, elimination=Elimination.COUPLED, **jit_options):
        rng, corners = np.random.default_rng(0), basix.geometry(basix.CellType[cell])
        dim, self.law = corners.shape[1], LAWS[law]
        a, b, R = self.law
        self.turn = b * (np.eye(dim, k=1) - np.eye(dim, k=-1))

        def G(u, p):
            return a(ufl.dot(u, u), p) * u + ufl.as_matrix(self.turn.tolist()) * u

        element = basix.ufl.element("P", cell, 1, shape=(dim,))
        self.tables = t = Tables(element, 2 * degree, degree)
        law = Law(ufl.Mesh(element), G, R)
        self.kernel = Kernel(law, elimination, t, Compiler(MPI.COMM_SELF, jit_options))
        self.x = np.zeros((COUNT, len(corners), 3))
        self.x[..., :dim] = corners + rng.uniform(-0.1, 0.1, (COUNT, *corners.shape))
        self.x[1, :, 0] *= -1
        padded, columns = padded_cells(COUNT), t.num_multipliers + (elimination == Elimination.FLUX)
        nodes, slots = (
            n * padded[:, None] + np.arange(n, dtype="i") for n in (len(corners), columns)
        )
        self.source = 0.1 * rng.normal(size=(t.num_pressures, COUNT))
        self.multipliers = 0.3 * rng.normal(size=(COUNT, columns))
        self.cells = Cells(COUNT, self.x.reshape(-1, 3), nodes, slots, [], self.source[:, padded])
        self.start = (
            0.1 * rng.normal(size=(t.num_fluxes + t.num_pressures, COUNT))[:, padded].copy()
        )

    def point(self):
        return Point(self.multipliers.ravel(), np.zeros(self.multipliers.size), self.start)

    def equations(self, cell, unknowns):
        """The weak form in Basix's own bases. Only the change of basis comes from the tables."""
        t, (a, _, R) = self.tables, self.law
        flux = basix.ufl.element("RT", t.cell, t.flux_degree).basix_element
        pressure = basix.ufl.element("DG", t.cell, t.flux_degree - 1).basix_element
        gradients = t.geometry.tabulate(1, t.points)[1:, :, :, 0]
        J = np.einsum("aqn,ni->qia", gradients, self.x[cell, :, : t.dim])
        size, table = np.abs(np.linalg.det(J)), flux.tabulate(1, t.points)
        w = np.einsum("qia,qea,q->qei", J, table[0], 1 / size)
        div, dx = np.einsum("aqea,q->qe", table[1:], 1 / size), t.weights * size
        q = pressure.tabulate(0, t.points)[0, :, :, 0]
        coefficients, p = t.to_basix @ unknowns[: flux.dim], q @ unknowns[flux.dim :]
        u = coefficients @ w
        G = a((u * u).sum(axis=1), p)[:, None] * u + u @ self.turn.T
        momentum = np.einsum("q,qi,qei->e", dx, G, w) - (dx * p) @ div
        for side, mu in enumerate(
            self.multipliers[cell, : t.num_multipliers].reshape(t.num_facets, -1)
        ):
            normal = flux.tabulate(0, t.facet_points[side])[0] @ t.facet_normals[side]
            momentum += (t.facet_weights * (t.multiplier_basis @ mu)) @ normal
        mass = (dx * (R(p) + div @ coefficients)) @ q - self.source[:, cell]
        return np.concatenate([momentum @ t.to_basix, mass])

    def inverse_jacobian(self, cell, x):
        columns = [self.equations(cell, x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))]
        return np.linalg.inv(np.transpose(columns))


separate_cells = functools.cache(SeparateCells)
CASES = [
    ("triangle", 1, "unsymmetric"),
    ("triangle", 3, "symmetric"),
    ("quadrilateral", 2, "unsymmetric"),
    ("tetrahedron", 2, "linear"),
    ("hexahedron", 3, "symmetric"),
]


@pytest.mark.long(but_every=4)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_cells_are_solved_and_condensed(case):
    cells, found = separate_cells(*case), []
    arguments = cells.cells, cells.point(), Solve.EXACT, Regularisation()
    usual = threading.stack_size(256 * 1024)  # far less than a large cell's matrices take
    thread = threading.Thread(target=lambda: found.append(cells.kernel.eliminate(*arguments)))
    thread.start()
    thread.join()
    threading.stack_size(usual)
    (result,), m = found, cells.tables.num_multipliers
    assert not result.failure
    assert result.sums[:, RESIDUAL] == pytest.approx(-result.cells[:m, :COUNT].T.ravel(), abs=1e-15)
    for cell, x in enumerate(result.cells.T[:COUNT]):
        assert np.abs(cells.equations(cell, x)).max() < 1e-12
    expected = cells.inverse_jacobian(1, result.cells[:, 1])[:m, :m]
    assert result.matrices[1] == pytest.approx(expected, abs=1e-6 * expected.max())


@pytest.mark.parametrize("case", [*CASES[:4], (*CASES[0], Elimination.FLUX)], ids=str)
def test_local_derivatives_agree_with_the_equations(case):
    cells = separate_cells(*case)
    found = cells.kernel.local_derivatives(cells.cells, cells.point(), Regularisation())
    for cell, (inverse, by_multipliers) in enumerate(zip(*found, strict=True)):
        expected = cells.inverse_jacobian(cell, cells.start[:, cell])
        assert inverse == pytest.approx(expected, abs=1e-12 * expected.max())
        assert np.array_equal(by_multipliers, np.eye(len(inverse), cells.tables.num_multipliers))


def test_a_struct_that_differs_from_its_mirror_is_refused(monkeypatch):
    expand = source._expand

    def swapped(*args):
        return expand(*args).replace("*high, *low;", "*low, *high;")

    monkeypatch.setattr(source, "_expand", swapped)
    with pytest.raises(RuntimeError, match=r"offsetof\(Task, high\)"):
        SeparateCells("triangle", 1, "linear", flags="-O0")
