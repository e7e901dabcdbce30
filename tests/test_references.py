"""Published values and closed forms, with default options."""

import numpy as np
import pytest
import ufl
from common import (
    CELLS,
    COMM,
    boundary,
    cellwise,
    channel,
    channel_law,
    ends,
    norm,
    rebuilt,
    side,
    speed,
    unit_mesh,
    warp,
)
from dolfinx import fem, mesh

import dolfinx_hybrid as dh


@pytest.mark.parametrize(
    ("cell", "n", "outflow"), [("triangle", 64, 0.0901169187), ("tetrahedron", 10, 0.0917444437)]
)
def test_channel(cell, n, outflow):
    """The values of conforming RT0 in DOLFINx, and of NGSolve."""
    msh = unit_mesh(cell, n)
    assert channel(msh).solve().outflow(side(msh, 0, 1)) == pytest.approx(outflow, rel=1e-8)


@pytest.mark.parametrize("beta", 10.0 ** np.arange(10))
def test_channel_takes_few_newton_steps(beta):
    assert channel(unit_mesh("triangle", 64), beta).solve().newton_iterations <= 7


@pytest.mark.parametrize("beta", [1e2, 1e6])
def test_two_wells_take_few_newton_steps(beta):
    msh = unit_mesh("triangle", 96)
    x = ufl.SpatialCoordinate(msh)
    wells = [
        ufl.exp(-200 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in ((0.2, 0.3), (0.7, 0.8))
    ]
    bcs = [dh.PressureBC(0.0, side(msh, 0, 0))]
    problem = dh.HybridProblem(msh, channel_law(msh, beta), f=100 * (wells[0] - wells[1]), bcs=bcs)
    assert problem.solve().newton_iterations <= 8


def test_spe10_layer_36(data_path):
    """NeoPZ's values, as recorded in github.com/ipes-lncc/pymhm."""
    layer = np.load(data_path / "spe10_model2_perm_mD.npz")["kx"][35]
    msh = mesh.create_rectangle(COMM, [(0, 0), (1200, 2200)], (60, 220))
    k = cellwise(msh, lambda x: layer[(x[1] // 10).astype(int), (x[0] // 20).astype(int)])
    outlet = side(msh, 1, 2200)
    bcs = [dh.PressureBC(1, side(msh, 1, 0)), dh.PressureBC(0, outlet)]
    solution = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=bcs).solve()
    assert solution.outflow(outlet) == pytest.approx(0.13818243074753, rel=1e-8)
    assert norm(msh, solution.p) == pytest.approx(826.16327644, rel=1e-8)
    assert norm(msh, solution.u) == pytest.approx(0.92965027163, rel=1e-8)


@pytest.mark.parametrize(("axis", "outflow"), [(0, 8.96511), (1, 8.80634), (2, 6.52958)])
def test_eight_cells(axis, outflow):
    """The upscaling test of OPM (Statoil, CC-BY-SA)."""
    msh = unit_mesh("hexahedron", 2)
    values = np.array([19.0, 2, 25, 20, 5, 4, 2, 7])
    k = cellwise(msh, lambda x: values[np.array([1, 2, 4]) @ (x > 0.5)])
    bcs = [dh.PressureBC(1, side(msh, axis, 0)), dh.PressureBC(0, side(msh, axis, 1))]
    solution = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=bcs).solve()
    assert solution.outflow(side(msh, axis, 1)) == pytest.approx(outflow, abs=5e-6)


@pytest.mark.parametrize("cell", CELLS)
def test_forchheimer_column(cell):
    """A test of DuMux."""
    msh, k = unit_mesh(cell, 4), 1e-7
    G = dh.laws.forchheimer(1e-3 / k, 0.55 * 1000 / np.sqrt(k))
    solution = dh.HybridProblem(msh, G, bcs=ends(msh, 2e5, 1e5)).solve()
    assert solution.outflow(side(msh, 0, 1)) == pytest.approx(0.2369255814, rel=1e-8)


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize(
    ("cell", "n"), [("triangle", 8), ("quadrilateral", 8), ("tetrahedron", 4), ("hexahedron", 4)]
)
def test_first_order_convergence(cell, n):
    errors = []
    for msh in (unit_mesh(cell, n), unit_mesh(cell, 2 * n)):
        x = ufl.SpatialCoordinate(msh)
        p = ufl.sin(2 * x[0] + x[1]) + x[len(x) - 1] ** 2
        u = ufl.as_vector([ufl.cos(x[i] + 2 * x[i - 1 + len(x) * (i == 0)]) for i in range(len(x))])
        force = (1 + 5 * speed(u)) * u + ufl.grad(p)
        G, bcs = dh.laws.forchheimer(1, 5, force), [dh.PressureBC(p, boundary(msh))]
        solution = dh.HybridProblem(msh, G, lambda q: q**3, p**3 + ufl.div(u), bcs=bcs).solve()
        errors.append([norm(msh, solution.u - u), norm(msh, solution.p - p)])
    assert np.log2(np.divide(*errors)) == pytest.approx([1, 1], abs=0.1)


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_folded_sheet_flows_like_a_flat_one(cell):
    def fold(x):
        up = np.maximum(x[0] - 0.5, 0)
        return [x[0] - 0.4 * up, x[1], 0.8 * up]

    msh = rebuilt(cell, 4, fold, shuffle=0)
    outlet = side(msh, 0, 0.8)
    bcs = [dh.PressureBC(3, side(msh, 0, 0)), dh.FluxBC(1, outlet)]
    solution = dh.HybridProblem(msh, dh.laws.forchheimer(1, 1), bcs=bcs).solve()
    assert solution.mean_pressure(outlet) == pytest.approx(1, rel=1e-8)
    up = ufl.gt(ufl.SpatialCoordinate(msh)[0], 0.5)
    along = ufl.conditional(up, ufl.as_vector([0.6, 0, 0.8]), ufl.as_vector([1.0, 0, 0]))
    assert norm(msh, solution.u - along) < 1e-8


@pytest.mark.parametrize("elimination", ["flux", "nested", "coupled"])
@pytest.mark.parametrize("cell", CELLS)
def test_each_cell_balances_mass_to_round_off(cell, elimination):
    msh = rebuilt(cell, 4, warp, shuffle=0)
    f, R = 1 + ufl.SpatialCoordinate(msh)[0], lambda p: p + p**3
    G = dh.laws.forchheimer(1, 10)
    problem = dh.HybridProblem(msh, G, R, f, bcs=ends(msh), rtol=1e-7, elimination=elimination)
    solution = problem.solve()
    test = ufl.TestFunction(problem.spaces.pressure)
    form = fem.form((R(solution.p) + ufl.div(solution.u) - f) * test * ufl.dx(degree=2))
    owned = msh.topology.index_map(msh.topology.dim).size_local
    defects = fem.assemble_vector(form).array[:owned]
    assert max(COMM.allgather(np.abs(defects).max(initial=0))) < 1e-15
    assert solution.mass_defect() < 1e-15
