"""Facet lists, boundary data, and domains with no pressure condition."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from common import (
    CELLS,
    COMM,
    boundary,
    cellwise,
    channel,
    ends,
    from_arrays,
    integral,
    largest,
    norm,
    rebuilt,
    side,
    unit_mesh,
    where,
)
from dolfinx import fem, mesh

import dolfinx_hybrid as dh

FLOW = dh.laws.forchheimer(1, 1)


def inner_facets(msh, position=0.5):
    return mesh.locate_entities(msh, msh.topology.dim - 1, lambda x: np.isclose(x[0], position))


@pytest.mark.parametrize(
    "untidy",
    [
        lambda facets: facets[::-1],
        lambda facets: np.repeat(facets, 3).astype(np.int64),
        lambda facets: facets.astype(np.uint16),
        lambda facets: facets.tolist(),
    ],
)
def test_untidy_facet_lists(untidy):
    msh = unit_mesh("triangle", 6)
    inlet, outlet = (untidy(inner_facets(msh, x)) for x in (0, 1))  # with ghosts, or empty
    solution = dh.HybridProblem(
        msh, FLOW, bcs=[dh.FluxBC(-1, inlet), dh.PressureBC(0, outlet)]
    ).solve()
    assert solution.outflow(outlet) == pytest.approx(1, rel=1e-8)
    assert solution.mean_pressure(inlet) == pytest.approx(2, rel=1e-7)


def test_a_facet_counts_if_only_a_ghost_of_it_is_named():
    msh = unit_mesh("triangle", 6)
    inlet = inner_facets(msh, 0)
    index_map = msh.topology.index_map(1)
    names = index_map.local_to_global(inlet)
    ghosted = np.concatenate(COMM.allgather(names[inlet >= index_map.size_local]))
    inlet = inlet[(inlet >= index_map.size_local) | ~np.isin(names, ghosted)]
    bcs = [dh.PressureBC(2, inlet), dh.PressureBC(0, side(msh, 0, 1))]
    assert dh.HybridProblem(msh, FLOW, bcs=bcs).solve().outflow(inlet) == pytest.approx(-1)


def test_a_list_that_is_empty_everywhere_warns():
    msh = unit_mesh()
    with pytest.warns(UserWarning, match=r"bcs\[2\].*no facet") as caught:
        problem = dh.HybridProblem(msh, FLOW, bcs=[*ends(msh, 2), dh.FluxBC(5, [])])
    assert caught[0].filename == __file__
    assert problem.solve().outflow(side(msh, 0, 1)) == pytest.approx(1)


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_flux_data_facet_by_facet_on_a_curved_boundary(cell, degree):
    def bend(x):
        angle = 0.4 + 1.3 * x[1]
        return [(1 + x[0]) * np.cos(angle), (1 + x[0]) * np.sin(angle), *(x[2:] + 0.3 * x[0] ** 2)]

    msh = rebuilt(cell, 3, bend, degree, shuffle=0)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    value = 1 + x[0] + ufl.dot(x, n) * x[1]
    bcs = [dh.FluxBC(value, boundary(msh))]
    problem = dh.HybridProblem(msh, FLOW, dh.laws.storage(1), bcs=bcs, rtol=1e-12)
    solution, test = problem.solve(), ufl.TestFunction(problem.spaces.multiplier)
    form = (ufl.dot(solution.u, n) - value) * test * ufl.ds(msh, degree=2)
    assert (
        largest(fem.assemble_vector(fem.form(form, entity_maps=[problem.spaces.entity_map])).array)
        < 1e-10
    )


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_pressure_on_interior_facets(ghost_mode):
    msh = unit_mesh("triangle", 8, ghost_mode=ghost_mode)
    middle = inner_facets(msh)
    value = 2 * ufl.SpatialCoordinate(msh)[0]
    bcs = [*ends(msh, 0, 0), dh.PressureBC(value, middle)]
    solution = dh.HybridProblem(msh, FLOW, bcs=bcs).solve()
    assert solution.outflow(side(msh, 0, 0)) == pytest.approx(1, rel=1e-8)
    assert solution.outflow(middle) == pytest.approx(-2, rel=1e-8)
    with pytest.raises(ValueError, match="interior facet"):
        solution.outflow(inner_facets(msh, 0.25))


@pytest.mark.parametrize("ksp_rtol", [1e-1, 1e-3])
def test_loose_linear_solves_neither_leak_nor_move_prescribed_values(ksp_rtol):
    msh = unit_mesh("triangle", 48)
    solution = channel(msh, petsc_options={"ksp_rtol": ksp_rtol}).solve()
    outflow = solution.outflow(side(msh, 0, 1))
    walls = where(msh, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    assert abs(solution.outflow(walls)) < 1e-8 * outflow
    assert abs(solution.outflow(boundary(msh))) < 1e-8 * outflow
    x = solution.multiplier.function_space.tabulate_dof_coordinates()[:, 0]
    assert largest((solution.multiplier.x.array - (x < 0.5))[abs(x - 0.5) > 0.499]) == 0


@pytest.mark.long(but_every=13)
@pytest.mark.parametrize("preconditioner", ["auto", "gamg", "direct"])
@pytest.mark.parametrize("R", [None, "zero"])
@pytest.mark.parametrize("cell", CELLS)
def test_without_a_pressure_condition_the_mean_is_zero(cell, R, preconditioner):
    msh = unit_mesh(cell, 20 if cell in CELLS[:2] else 6)
    bcs = [dh.FluxBC(ufl.FacetNormal(msh)[0], boundary(msh))]
    R = R and dh.laws.storage(fem.Constant(msh, 0.0))
    problem = dh.HybridProblem(msh, FLOW, R, bcs=bcs, preconditioner=preconditioner)
    exact = cellwise(msh, lambda x: 1 - 2 * x[0])
    assert largest(problem.solve(7.0).p.x.array - exact.x.array) < 1e-7


def sphere(refinements):
    corners = np.vstack([np.eye(3), -np.eye(3)])
    msh = from_arrays(
        "triangle", [[i, j, k] for i in (0, 3) for j in (1, 4) for k in (2, 5)], corners
    )
    for _ in range(refinements):
        msh.topology.create_entities(1)
        msh = mesh.refine(msh)[0]
    msh.geometry.x[:] += 0.02 * np.sin(5 * msh.geometry.x[:, ::-1] + 1)  # no symmetry to balance f
    msh.geometry.x[:] /= np.linalg.norm(msh.geometry.x, axis=1, keepdims=True)
    return msh


def test_a_closed_surface():
    errors = []
    for msh in (sphere(3), sphere(4)):
        z = ufl.SpatialCoordinate(msh)[2]
        solution = dh.HybridProblem(msh, dh.laws.darcy(1), f=2 * z).solve()
        errors.append(norm(msh, solution.p - z) / norm(msh, z))
    assert errors[1] < 0.55 * errors[0] < 0.05


def end_of(msh, piece, x0):
    return where(msh, lambda x: np.isclose(x[0], x0) & (abs(x[1] - 0.4 * piece - 0.1) < 0.11))


def three_strips():
    serial = unit_mesh("triangle", 6, MPI.COMM_SELF)
    x, cells = serial.geometry.x[:, :2] * [1, 0.2], serial.geometry.dofmaps[0]
    points = np.vstack([np.add(x, [0, 0.4 * i]) for i in range(3)])
    return from_arrays("triangle", np.vstack([cells + i * len(x) for i in range(3)]), points)


@pytest.mark.parametrize("preconditioner", ["auto", "gamg", "direct"])
def test_each_piece_has_its_own_level_and_scale(preconditioner):
    msh = three_strips()
    bcs = [
        dh.PressureBC(1e12 + 1e6, end_of(msh, 0, 0)),
        dh.PressureBC(0, end_of(msh, 0, 1)),
        dh.PressureBC(1e9 + 2, end_of(msh, 1, 0)),
        dh.PressureBC(1e9, end_of(msh, 1, 1)),
        dh.FluxBC(-1e-3, end_of(msh, 2, 0)),
        dh.FluxBC(1e-3, end_of(msh, 2, 1)),
    ]
    solution = dh.HybridProblem(msh, FLOW, bcs=bcs, preconditioner=preconditioner).solve()
    assert solution.outflow(end_of(msh, 0, 1)) == pytest.approx(0.2e6, rel=1e-7)
    assert solution.outflow(end_of(msh, 1, 1)) == pytest.approx(0.2, rel=1e-7)
    assert solution.mean_pressure(end_of(msh, 2, 0)) == pytest.approx(0.5005e-3, rel=1e-7)


def test_an_unbalanced_piece_is_refused_with_its_place():
    msh = three_strips()
    f = fem.Constant(msh, 0.5)
    bcs = [
        dh.PressureBC(0, end_of(msh, 0, 0)),
        dh.FluxBC(0.5, end_of(msh, 1, 0)),
        dh.FluxBC(0.1, end_of(msh, 2, 0)),
    ]
    with pytest.raises(dh.IllPosedError, match=r"point \(.*, 0\.[89]\d*\).*imbalance.* is 0\.08\b"):
        dh.HybridProblem(msh, FLOW, f=f, bcs=bcs).solve()


@pytest.mark.parametrize("interpolated", [False, True])
def test_an_imbalance_of_discretisation_error_is_projected_out(interpolated):
    msh = unit_mesh("triangle", 12)
    x, offset = ufl.SpatialCoordinate(msh), fem.Constant(msh, 0.0)
    f = ufl.exp(3 * x[0] + x[1]) - (np.exp(3) - 1) / 3 * (np.e - 1)
    if interpolated:
        space = fem.functionspace(msh, ("P", 1))
        expression, f = fem.Expression(f, space.element.interpolation_points), fem.Function(space)
        f.interpolate(expression)
    assert abs(integral(msh, f, degree=2)) > 1e-6
    problem = dh.HybridProblem(msh, FLOW, f=f + offset)
    solution = problem.solve()
    assert abs(integral(msh, solution.p)) < 1e-13
    assert abs(solution.outflow(boundary(msh))) < 1e-8
    offset.value = 0.5 if interpolated else 0.01
    with pytest.raises(dh.IllPosedError):
        problem.solve()


def test_a_bounded_storage_that_cannot_take_the_source():
    with pytest.raises(dh.IllPosedError, match="at no pressure"):
        dh.HybridProblem(unit_mesh(), FLOW, ufl.tanh, 2.0).solve()
