"""SeepageBC and RateBC(limit=), against closed forms and their own inequalities."""

import numpy as np
import pytest
import ufl
from common import CELLS, COMM, boundary, cellwise, largest, rebuilt, side, unit_mesh, warp
from dolfinx import fem, mesh
from hypothesis import strategies
from properties import for_all

import dolfinx_hybrid as dh

FLOW = dh.laws.forchheimer(2.0, 3.0)  # a drop of 5 drives a flux of 1


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize(
    ("cell", "options"),
    [
        *((cell, {}) for cell in CELLS),
        ("triangle", {"elimination": "flux"}),
        ("triangle", {"preconditioner": "direct"}),
    ],
)
def test_a_well_gives_up_its_rate_and_takes_it_again(cell, options):
    msh = unit_mesh(cell, 3)
    rate, limit, far = (fem.Constant(msh, value) for value in (0.0, 0.0, 10.0))
    well = dh.RateBC(rate, side(msh, 0, 1), limit=limit)
    bcs = [dh.PressureBC(far, side(msh, 0, 0)), well]
    problem = dh.HybridProblem(msh, FLOW, bcs=bcs, rtol=1e-10, **options)
    for rate.value, limit.value, outflow, pressure in [
        (2, 5, 1, 5),
        (0.5, 5, 0.5, 8.25),
        (1, 5, 1, 5),  # both at once
        (1e6, -6, 2, -6),
        (2, 11, 0, 10),  # a producer does not inject
        (2, 5, 1, 5),
        (-2, 15, -1, 15),
        (-0.5, 15, -0.5, 11.75),
        (-2, 9, 0, 10),
        (0, 20, 0, 10),  # a shut well ignores its limit
    ]:
        solution = problem.solve()
        assert solution.outflow(well.facets) == pytest.approx(outflow, abs=1e-8)
        assert solution.outflow(well) == pytest.approx(outflow, abs=1e-8)
        assert solution.well_pressure(well) == pytest.approx(pressure, abs=1e-7)


def test_a_limit_fixes_the_level_of_a_sealed_domain():
    msh = unit_mesh("triangle", 4)
    injected, produced = fem.Constant(msh, -1.0), fem.Constant(msh, 3.0)
    injector = dh.RateBC(injected, side(msh, 0, 0), limit=120)
    producer = dh.RateBC(produced, side(msh, 0, 1), limit=100)
    problem = dh.HybridProblem(msh, FLOW, bcs=[injector, producer])
    for injected.value, produced.value, flow, pressures in [
        (-1, 3, 1, (105, 100)),
        (-3, 1, 1, (120, 115)),
        (-9, 9, (np.sqrt(61) - 1) / 3, (120, 100)),
        (-1, 2, 1, (105, 100)),
    ]:
        solution = problem.solve()
        assert solution.outflow(producer.facets) == pytest.approx(flow, rel=1e-7)
        assert [solution.well_pressure(w) for w in (injector, producer)] == pytest.approx(pressures)


def test_rain_ponds_where_the_soil_cannot_take_it():
    msh = unit_mesh("quadrilateral", 4)
    rain = fem.Constant(msh, 0.0)
    top = dh.SeepageBC(0, side(msh, 1, 1), flux=-rain)
    soil = dh.laws.darcy(2, body_force=[0, -1])
    problem = dh.HybridProblem(msh, soil, bcs=[top, dh.PressureBC(0, side(msh, 1, 0))])
    for rain.value, taken, head in [(1, 1, -0.5), (5, 2, 0), (0.5, 0.5, -0.75)]:
        solution = problem.solve()
        assert -solution.outflow(top.facets) == pytest.approx(taken, rel=1e-7)
        assert solution.mean_pressure(top.facets) == pytest.approx(head, abs=1e-7)


def test_a_seepage_face_cannot_feed_a_sink():
    msh = unit_mesh("triangle", 4)
    source, face = fem.Constant(msh, 2.0), dh.SeepageBC(7, side(msh, 0, 1))
    problem = dh.HybridProblem(msh, FLOW, f=source, bcs=[face])
    assert problem.solve().mean_pressure(face.facets) == pytest.approx(7, rel=1e-14)
    source.value = -2.0
    with pytest.raises(dh.IllPosedError, match="must balance"):
        problem.solve()


def on_facets(problem, solution):
    """Each boundary facet's pressure and outward flux density, by DOLFINx."""
    msh, space = problem.mesh, problem.spaces.multiplier
    test, values = ufl.TestFunction(space), []
    for integrand in (1, solution.multiplier, ufl.dot(solution.u, ufl.FacetNormal(msh))):
        form = fem.form(integrand * test * ufl.ds(msh), entity_maps=[problem.spaces.entity_map])
        values.append(fem.assemble_vector(form).array)
    areas = values[0]
    return (value[areas > 0] / areas[areas > 0] for value in values[1:])


@for_all(
    10,
    phase=strategies.floats(0, 6),
    contrast=strategies.floats(0, 4),
    flux=strategies.sampled_from([0.0, -0.3]),
    beta=strategies.sampled_from([0.0, 100.0]),
    cell=strategies.sampled_from(CELLS[:2]),
)
def test_every_facet_keeps_both_inequalities_and_one_equality(phase, contrast, flux, beta, cell):
    msh = rebuilt(cell, 12, warp)
    alpha = cellwise(msh, lambda x: np.exp(contrast * np.sin(9 * x[0] + phase) * np.cos(7 * x[1])))
    f = cellwise(msh, lambda x: 0.5 + 8 * np.sin(6 * x[0] + phase) * np.sin(2 * np.pi * x[1]))
    G = dh.laws.forchheimer(alpha, fem.Constant(msh, beta), [0, -1])
    problem = dh.HybridProblem(
        msh, G, f=f, bcs=[dh.SeepageBC(3, boundary(msh), flux=flux)], rtol=1e-10
    )
    p, q = on_facets(problem, problem.solve())
    assert (p <= 3 + 1e-8).all() and (q >= flux - 1e-8).all()
    assert largest(np.where(abs(p - 3) < 1e-14, 0, q - flux)) < 1e-8
    assert COMM.allreduce(int((abs(p - 3) < 1e-14).sum())) > 0


def test_the_head_in_the_bore_keeps_a_shut_well_at_rest():
    msh = mesh.create_rectangle(COMM, [(0, -100), (500, 0)], (10, 6))
    head = -9810 * ufl.SpatialCoordinate(msh)[1]
    water = dh.laws.darcy(1e-13, 1e-3, body_force=[0, -9810])
    far, bore = dh.PressureBC(1e7 + head, side(msh, 0, 500)), side(msh, 0, 0)
    with pytest.warns(UserWarning, match=r"bcs\[1\] \(RateBC\) extends along the body force"):
        wrong = dh.HybridProblem(msh, water, bcs=[far, dh.RateBC(0, bore)]).solve()
    rate = fem.Constant(msh, 0.0)
    well = dh.RateBC(rate, bore, offset=head, limit=9e6)
    problem = dh.HybridProblem(msh, water, bcs=[far, well])
    assert largest(problem.solve().u.x.array) < 1e-10 * largest(wrong.u.x.array)
    for rate.value, outflow in [(1e-5, 1e-5), (1.0, 2e-5)]:
        solution = problem.solve()
        assert solution.outflow(bore) == pytest.approx(outflow, rel=1e-7)
        assert solution.well_pressure(well) == pytest.approx(1e7 - outflow * 5e10, rel=1e-8)
        assert solution.mean_pressure(bore) == pytest.approx(
            1e7 - outflow * 5e10 + 490500, rel=1e-8
        )


@pytest.mark.filterwarnings("error")
def test_a_level_well_needs_no_offset():
    msh = unit_mesh("triangle", 4)
    bcs = [dh.PressureBC(0, side(msh, 1, 1)), well := dh.RateBC(0, side(msh, 1, 0))]
    solution = dh.HybridProblem(msh, dh.laws.darcy(1, body_force=[0, -2]), bcs=bcs).solve()
    assert solution.well_pressure(well) == pytest.approx(2)


def test_an_offset_that_depends_on_the_wells_pressure_has_an_exact_jacobian():
    """Linear in all unknowns, so one Newton step must do."""
    msh = unit_mesh("quadrilateral", 4)
    y = ufl.SpatialCoordinate(msh)[1]
    well = dh.RateBC(3.0, side(msh, 0, 1), offset=lambda p: p * y)
    bcs = [dh.PressureBC(9.0, side(msh, 0, 0)), well]
    solution = dh.HybridProblem(msh, dh.laws.darcy(1), bcs=bcs).solve()
    assert solution.well_pressure(well) == pytest.approx((9 - 3) / 1.5, rel=1e-7)
    assert solution.newton_iterations == 1


def test_only_wells_of_the_problem_have_a_pressure():
    msh = unit_mesh()
    bcs = [dh.PressureBC(0, side(msh, 0, 0)), dh.RateBC(1, side(msh, 0, 1))]
    solution = dh.HybridProblem(msh, FLOW, bcs=bcs).solve()
    assert solution.outflow(bcs[0]) == pytest.approx(-1)
    with pytest.raises(ValueError, match="no pressure of its own"):
        solution.well_pressure(bcs[0])
    with pytest.raises(ValueError, match="in this problem's bcs"):
        solution.well_pressure(dh.RateBC(1, side(msh, 0, 1)))
