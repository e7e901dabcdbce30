"""The second-order pressure and the conforming flux."""

import gc
import weakref

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from common import CELLS, COMM, ends, from_arrays, largest, norm, rebuilt, unit_mesh, warp
from dolfinx import fem, mesh

import dolfinx_hybrid as dh

LAW = dh.laws.forchheimer(1.0, 10.0)


def solve(msh, **options):
    return dh.HybridProblem(msh, LAW, f=3.0, bcs=ends(msh), rtol=1e-12, **options).solve()


def all_cells(msh):
    cells = msh.topology.index_map(msh.topology.dim)
    return np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)


def sample(function, points):
    """[cell, point, ...], in ghost cells too. An Expression takes long to compile; this is free."""
    msh = function.function_space.mesh
    cells, shapes = all_cells(msh), shape_functions(msh, points)[0]
    x = shapes @ msh.geometry.x[msh.geometry.dofmaps[0]]
    values = function.eval(x.reshape(-1, 3), np.repeat(cells, len(points)), tol=1e-14, maxit=50)
    return values.reshape(len(cells), len(points), function.function_space.value_size)


def shape_functions(msh, points):
    return msh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[..., 0]


def cell_rule(msh, degree):
    """Points on the reference cell, and [cell, point] of weights."""
    points, weights = basix.make_quadrature(msh.basix_cell(), degree)
    nodes = msh.geometry.x[msh.geometry.dofmaps[0]]
    J = np.einsum("aqn,cnk->cqak", shape_functions(msh, points)[1:], nodes)
    return points, weights * np.sqrt(np.linalg.det(J @ J.swapaxes(2, 3)))


def check_means(solution):
    psi, msh = solution.reconstruct_pressure(), solution.p.function_space.mesh
    cell, dim = msh.basix_cell(), msh.topology.dim
    points, weights = cell_rule(msh, 16 if msh.geometry.dim > dim else 8)
    means = (weights * sample(psi, points)[..., 0]).sum(axis=1) / weights.sum(axis=1)
    assert largest(means - sample(solution.p, points[:1])[:, 0, 0]) < 1e-12

    mu = solution.multiplier
    facets = msh.topology.connectivity(dim, dim - 1).array.reshape(-1, msh.ufl_cell().num_facets)
    inside = solution._fields.spaces.entity_map.sub_topology_to_topology(facets.ravel(), True)
    expected = mu.x.array[mu.function_space.dofmap.list[inside, 0]].reshape(facets.shape)
    y, w = basix.make_quadrature(basix.cell.subentity_types(cell)[dim - 1][0], 4)
    for index, corners in enumerate(basix.geometry(cell)[basix.topology(cell)[dim - 1]]):
        values = sample(psi, corners[0] + y @ (corners[1:dim] - corners[0]))[..., 0]
        assert largest(values @ w / w.sum() - expected[:, index]) < 1e-12


def check_flux(solution):
    u = solution.conforming_flux()
    cell = u.function_space.mesh.basix_cell()
    assert u.ufl_element() == basix.ufl.element("RT", cell, 1)
    points = basix.make_quadrature(cell, 2)[0]
    broken = sample(solution.u, points)
    assert largest(sample(u, points) - broken) < 1e-10 * largest(broken)


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_shuffled_and_warped_meshes(cell, degree):
    solution = solve(rebuilt(cell, 3, warp, degree=degree, shuffle=degree))
    check_means(solution)
    check_flux(solution)


@pytest.mark.parametrize("ghosts", ["none", "shared_facet"])
@pytest.mark.parametrize("n", [1, 5])
def test_any_ghosts_and_ranks_without_cells(n, ghosts):
    solution = solve(unit_mesh("triangle", n, ghost_mode=mesh.GhostMode[ghosts]))
    check_means(solution)
    check_flux(solution)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_psi_is_crouzeix_raviart_plus_bubble(cell):
    msh = rebuilt(cell, 2, warp, shuffle=4)
    psi = solve(msh).reconstruct_pressure()
    parts = [("CR", cell, 1), ("Bubble", cell, msh.topology.dim + 1)]
    element = basix.ufl.enriched_element([basix.ufl.element(*part) for part in parts])
    copy = fem.Function(fem.functionspace(msh, element))
    copy.interpolate(psi)
    points = basix.make_quadrature(msh.basix_cell(), 5)[0]
    assert largest(sample(psi, points) - sample(copy, points)) < 1e-12


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("cell", CELLS)
def test_psi_is_of_second_order(cell):
    errors = []
    for n in (8, 16) if cell in CELLS[:2] else (4, 8):
        msh = rebuilt(cell, n, lambda x: warp(x, 0.02))
        x = ufl.SpatialCoordinate(msh)
        p = 2 * x[0] + ufl.sin(x[0] + 2 * x[1]) * ufl.cos(x[msh.geometry.dim - 1]) / 2
        u = -dh.laws.forchheimer_inverse(1.0, 10.0)(ufl.grad(p))
        everywhere = mesh.locate_entities_boundary(msh, msh.topology.dim - 1, lambda x: x[0] < 2)
        problem = dh.HybridProblem(msh, LAW, f=ufl.div(u), bcs=[dh.PressureBC(p, everywhere)])
        errors.append(norm(msh, problem.solve().reconstruct_pressure() - p, degree=6))
    assert 1.85 < np.log2(errors[0] / errors[1]) < 2.2


def bent(cell, consistent):
    """The unit square, lifted to a curved surface."""
    n = 4
    x, y = (a.ravel() for a in np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2))
    first = (np.arange(n) + (n + 1) * np.arange(n)[:, None]).reshape(-1, 1)
    local = [[0, 1, n + 2], [0, n + 2, n + 1]] if cell == "triangle" else [[0, 1, n + 1, n + 2]]
    cells = np.concatenate([first + corners for corners in local])
    if not consistent:
        cells[5, [1, 2]] = cells[5, [2, 1]]
    return from_arrays(cell, cells, np.column_stack([x, y, 0.3 * np.sin(2 * x + y * y)]))


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("cell", CELLS[:2])
def test_surfaces(cell):
    solution = solve(bent(cell, consistent=True))
    check_means(solution)
    check_flux(solution)

    solution = solve(bent(cell, consistent=False))
    check_means(solution)
    with pytest.raises(ValueError, match=r"face opposite ways.*solution\.u"):
        solution.conforming_flux()


@pytest.mark.parametrize("kind", [dh.PressureBC, dh.RateBC])
def test_a_flux_that_jumps_is_refused(kind):
    msh = unit_mesh("triangle", 4)
    line = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    solution = dh.HybridProblem(msh, LAW, bcs=[*ends(msh), kind(2.0, line)]).solve()
    check_means(solution)
    with pytest.raises(ValueError, match=r"bcs\[2\] acts on the interior facet"):
        solution.conforming_flux()


def test_closed_facets_carry_nothing_at_a_loose_tolerance():
    msh = unit_mesh("triangle", 8)
    u = dh.HybridProblem(msh, LAW, f=3.0, bcs=ends(msh), rtol=1e-2).solve().conforming_flux()
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0))
    assert largest(u.x.array[fem.locate_dofs_topological(u.function_space, 1, walls)]) == 0
    assert largest(u.x.array) > 0


def test_later_solves_share_the_spaces_and_follow_the_mesh():
    msh = rebuilt("hexahedron", 2, warp)
    problem = dh.HybridProblem(msh, LAW, f=3.0, bcs=ends(msh), rtol=1e-12)
    first = problem.solve()
    old = first.reconstruct_pressure(), first.conforming_flux()
    kept = [function.x.array.copy() for function in old]
    msh.geometry.x[:, 1] *= 1 + msh.geometry.x[:, 0] * msh.geometry.x[:, 2]
    second = problem.solve()
    check_means(second)
    check_flux(second)
    new = second.reconstruct_pressure(), second.conforming_flux()
    for before, after, values in zip(old, new, kept, strict=True):
        assert after.function_space is before.function_space
        assert largest(before.x.array - values) == 0 < largest(after.x.array - values)


def test_the_spaces_go_with_the_problem():
    solution = solve(unit_mesh("triangle", 2))
    functions = solution.reconstruct_pressure(), solution.conforming_flux()
    spaces = [weakref.ref(function.function_space) for function in functions]
    del solution, functions
    gc.collect()
    COMM.barrier()
    assert [space() for space in spaces] == [None, None]
