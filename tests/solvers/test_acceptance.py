"""A state that is no solution is never accepted, and hard but ordinary problems are solved."""

import numpy as np
import pytest
import ufl
from common import COMM, cellwise, integral, largest, side
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hybrid as dh
from dolfinx_hybrid.gas import GasFlow, IdealGas, Rock

pytestmark = [pytest.mark.filterwarnings("error:.* encountered in "), pytest.mark.small_default]
LOAM = dh.laws.van_genuchten(theta_r=0.078, theta_s=0.43, alpha=3.6, n=1.56)
METHANE = IdealGas(0.016, 2e-5, 350)


def rectangle(sides, counts, cell="quadrilateral"):
    return mesh.create_rectangle(COMM, [(0, 0), sides], counts, mesh.CellType[cell])


def dry_hill():
    """An unconfined aquifer between heads of 30 and 20 m, around a hill of bedrock."""
    msh = rectangle((5100, 5100), (31, 31), "triangle")
    bed = cellwise(msh, lambda x: 80 * np.exp(-((x[:2] - 2550) ** 2).sum(axis=0) / 2 / 800**2))
    bcs = [dh.PressureBC(30.0, side(msh, 0, 0)), dh.PressureBC(20.0, side(msh, 0, 5100))]

    def wet(p):
        return ufl.max_value(p - bed, 1e-6)

    def idle_drain(p):
        return 1e-3 * ufl.max_value(p - 100, 0)

    return dh.HybridProblem(msh, lambda u, p: u, idle_drain, mobility=wet, bcs=bcs), bcs, wet


def test_an_aquifer_around_a_dry_hill():
    """Against Picard's iteration on continuous elements."""
    problem, bcs, wet = dry_hill()
    V = fem.functionspace(problem.mesh, ("P", 1))
    head, v = fem.Function(V), ufl.TestFunction(V)
    fixed = [fem.dirichletbc(x.value, fem.locate_dofs_topological(V, 1, x.facets), V) for x in bcs]
    picard = LinearProblem(
        wet(head) * ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx,
        fem.Constant(problem.mesh, 0.0) * v * ufl.dx,
        bcs=fixed,
        petsc_options_prefix="picard_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    )
    head.x.array[:] = 25
    for _ in range(20):
        head.x.array[:] = picard.solve().x.array
    expected = integral(problem.mesh, wet(head) * ufl.dot(ufl.grad(head), ufl.grad(head))) / 10
    solution = problem.solve()
    assert solution.outflow(bcs[1]) == pytest.approx(expected, rel=0.01)
    assert solution.outflow(bcs[0]) == pytest.approx(-solution.outflow(bcs[1]), rel=1e-7)
    assert largest(solution.p.x.array - 25) <= 5


@pytest.mark.serial
def test_an_iterate_that_has_diverged_does_not_excuse_itself(monkeypatch):
    monkeypatch.setattr("dolfinx_hybrid.solvers.solver.lower_the_floor", lambda *_: None)
    with pytest.raises(dh.ConvergenceError, match="does not balance the mass"):
        dry_hill()[0].solve()


def soil_column(**forcing):
    msh = rectangle((1, 1), (1, 20))
    forcing = {name: make(msh) for name, make in forcing.items()}

    def G(u, p):
        return u / 0.25 + ufl.as_vector([0, 1])

    options = {"mobility": LOAM.mobility, "initial_pressure": -3}
    return dh.Transient(msh, G, LOAM.water_content, **options, **forcing)


@pytest.mark.long(but_every=3)
@pytest.mark.parametrize("kind", ["SeepageBC", "FluxBC", "RateBC"])
def test_evaporation_stops_where_the_soil_is_dry_and_rain_then_enters(kind):
    demand = []

    def top(msh):
        demand.append(fem.Constant(msh, 0.005))
        if kind == "SeepageBC":
            return dh.SeepageBC(0, side(msh, 1, 1), flux=demand[0])
        return getattr(dh, kind)(demand[0], side(msh, 1, 1))

    flow = soil_column(bcs=top)
    with pytest.raises(dh.IllPosedError, match=rf"bcs\[0\] \({kind}\) has run dry"):
        flow.run(5)
    assert largest(flow.pressure.x.array) < 1e5  # which is oven-dry
    assert flow.ledger.initial - flow.mass() == pytest.approx(0.005 * flow.time, rel=1e-8)
    before, demand[0].value = flow.mass(), -0.02
    flow.run(flow.time + 1)
    assert flow.mass() - before == pytest.approx(0.02, rel=1e-8)


@pytest.mark.serial
def test_roots_stop_when_their_zone_is_dry():
    flow = soil_column(f=lambda msh: cellwise(msh, lambda x: -0.005 / 0.3 * (x[1] > 0.7)))
    with pytest.raises(dh.IllPosedError, match="The sink f has run dry"):
        flow.run(30)
    held = 0.3 * (LOAM.water_content(-3.0) - 0.078)
    assert flow.time == pytest.approx(held / 0.005, rel=0.1)
    with pytest.raises(TypeError, match=r"Unknown options \['R'\]"):
        soil_column(R=lambda msh: lambda p: p)


@pytest.mark.parametrize("start", [0.0, -1.0])
def test_a_river_wets_an_aquifer_that_holds_no_water(start):
    """Boussinesq's similarity solution takes up 0.8875 sqrt(K S H^3 t)."""
    msh = rectangle((100, 1), (50, 1))

    def depth(p):
        return ufl.max_value(p, 0)

    options = {"mobility": depth, "bcs": dh.PressureBC(5, side(msh, 0, 0))}
    G = dh.laws.darcy(10.0)
    flow = dh.Transient(msh, G, lambda p: 0.2 * depth(p), initial_pressure=start, **options)
    flow.run(5.0)
    assert flow.mass() == pytest.approx(0.8875 * np.sqrt(10 * 0.2 * 5**3 * 5), rel=0.01)


@pytest.mark.parametrize(
    ("fault", "has_well", "dt"),
    [(1e-19, False, np.inf), (1e-23, True, np.inf), (1e-23, True, 1e20)],
)
def test_a_sealed_reservoir_keeps_its_mass_across_a_tight_fault(fault, has_well, dt):
    msh = rectangle((900, 900), (9, 9))
    start = cellwise(msh, lambda x: np.where(x[0] < 400, 2e7, 1e7))
    k = cellwise(msh, lambda x: np.where(abs(x[0] - 350) < 50, fault, 1e-12))
    bcs = [dh.Well((450, 450), 0.1, rate=0, pressure=5e6)] * has_well
    flow = GasFlow(msh, METHANE, Rock(k, 0.2, 1e10), initial_pressure=start, bcs=bcs)
    before = flow.mass()
    flow.solve_steady() if dt == np.inf else flow.step(dt)
    assert flow.mass() == pytest.approx(before, rel=1e-10)
    assert largest(flow.pressure.x.array / (13e7 / 9) - 1) < 1e-4


@pytest.mark.parametrize("seal", [1e-21, 1e-23])
def test_a_compartment_between_two_seals(seal):
    """The layers are in series and the mesh follows them, so RT0 is exact."""
    msh = rectangle((1000, 1000), (50, 50), "triangle")
    k = cellwise(msh, lambda x: np.where(abs(abs(x[0] - 500) - 200) < 40, seal, 1e-8))
    bcs = [dh.PressureBC(2e7, side(msh, 0, 0)), dh.PressureBC(1e7, side(msh, 0, 1000))]
    outflow = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=bcs).solve().outflow(bcs[1])
    assert outflow == pytest.approx(1e7 / (0.16 / seal + 0.84 / 1e-8), rel=1e-6, abs=0)


def test_a_core_with_slip_vents_through_an_orifice():
    msh = rectangle((0.1, 0.03), (20, 3))

    def orifice(p):
        return 1e-4 * ufl.sign(p - 1e5) * ufl.sqrt(abs(p - 1e5))

    rock, vent = Rock(1e-15, 0.1, klinkenberg=1e5), dh.RobinBC(orifice, side(msh, 0, 0.1))
    flow = GasFlow(msh, IdealGas(0.028, 2e-5, 300), rock, initial_pressure=5e5, bcs=[vent])
    flow.run(3000.0)
    assert largest(flow.pressure.x.array - 1e5) < 1


def test_gas_with_slip_comes_to_rest_around_a_shut_well():
    msh = mesh.create_box(COMM, [(0, 0, -100), (500, 500, 0)], (5, 5, 4), mesh.CellType.hexahedron)
    k = cellwise(msh, lambda x: 1e-12 * 100 ** np.sin(x[0] + 3 * x[1] + 7 * x[2]))
    well = dh.Well([(120, 230, 0), (330, 270, -90)], 0.1, rate=0)
    options = {"gravity": (0, 0, -9.81), "bcs": [well, dh.PressureBC(2e7, side(msh, 2, 0))]}
    flow = GasFlow(
        msh, METHANE, Rock(k, 0.2, 1e15, klinkenberg=1e5), initial_pressure=2e7, **options
    )
    flow.solve_steady()
    column = cellwise(msh, lambda x: 2e7 * np.exp(-0.016 * 9.81 * x[2] / (8.31446 * 350)))
    assert largest(flow.pressure.x.array - column.x.array) < 20


def test_a_compartment_between_seals_beside_a_far_larger_flow():
    """Below y = 0.2 the flow is 1e12 times as fast. The pressure is 1 - x there, and by symmetry it
    is 1 / 2 in the compartment."""
    msh = rectangle((1, 1), (40, 40))
    is_inside = lambda x: (abs(x[0] - 0.5) < 0.2) & (abs(x[1] - 0.7) < 0.2)  # noqa: E731
    k = cellwise(
        msh, lambda x: np.where((x[1] < 0.2) | is_inside(x), 1 + np.sin(9 * x[1]) / 2, 1e-12)
    )
    bcs = [dh.PressureBC(1.0, side(msh, 0, 0)), dh.PressureBC(0.0, side(msh, 0, 1))]
    problem = dh.HybridProblem(msh, dh.laws.darcy(k), bcs=bcs, preconditioner="direct")
    assert problem.solve(0.0).pressure_at([(0.5, 0.7)])[0] == pytest.approx(0.5, abs=1e-6)
