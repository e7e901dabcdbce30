"""The kernel alone, on separate cells, against the cell's equations written in NumPy."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl

from dolfinx_hybrid.kernels.compiler import Compiler
from dolfinx_hybrid.kernels.kernel import Cells, Kernel, Point, Regularisation, padded_cells
from dolfinx_hybrid.kernels.law import Elimination, Law
from dolfinx_hybrid.kernels.tables import Tables

pytestmark = pytest.mark.serial


def build(elimination, **jit_options):
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    law = Law(ufl.Mesh(element), lambda u, p: (1 + p * p) * u + ufl.perp(u), lambda p: p**3)
    tables = Tables(element, 2)
    return Kernel(law, elimination, tables, Compiler(MPI.COMM_SELF, jit_options)), tables


@pytest.mark.parametrize("elimination", [Elimination.COUPLED, Elimination.FLUX])
def test_local_derivatives_agree_with_the_equations(elimination):
    kernel, tables = build(elimination)
    corners = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]])
    basis = tables.points[:, None] - corners[:, :2]  # of unit outflow, opposite each corner

    def equations(x):
        u = np.einsum("e,qei->qi", x[:3], basis)
        G = (1 + x[3] ** 2) * u + u @ [[0, 1], [-1, 0]]
        momentum = np.einsum("q,qi,qei->e", tables.weights, G, basis) - x[3]
        return np.append(momentum, x[3] ** 3 / 2 + x[:3].sum())

    size = 3
    padded, columns = padded_cells(size), 3 + (elimination == Elimination.FLUX)
    nodes, slots = (np.tile(np.arange(n, dtype=np.int32), (len(padded), 1)) for n in (3, columns))
    state = np.random.default_rng(0).normal(size=(4, size))[:, padded].copy()
    cells = Cells(size, corners, nodes, slots, [], np.zeros((1, len(padded))))
    found = kernel.local_derivatives(cells, Point(np.ones(4), np.zeros(4), state), Regularisation())
    for x, inverse, by_multipliers in zip(state.T[:size], *found, strict=True):
        jacobian = np.array([equations(x + 1e-30j * e).imag / 1e-30 for e in np.eye(4)]).T
        assert inverse @ jacobian == pytest.approx(np.eye(4), abs=1e-13)
        assert np.array_equal(by_multipliers, np.eye(4, 3))


def test_a_struct_that_differs_from_its_mirror_is_refused(monkeypatch):
    from dolfinx_hybrid.kernels import source

    expand = source._expand

    def swapped(*args):
        return expand(*args).replace("*high, *low;", "*low, *high;")

    monkeypatch.setattr(source, "_expand", swapped)
    with pytest.raises(RuntimeError, match=r"offsetof\(Task, high\)"):
        build(Elimination.COUPLED, flags="-O0")
