"""`Transient` with laws other than a gas's."""

import numpy as np
import pytest
import ufl
from common import COMM, cellwise, ends, integral, largest, norm, rebuilt, side, unit_mesh
from dolfinx import fem, mesh
from hypothesis import strategies as st
from properties import for_all

import dolfinx_hybrid as dh


def darcy(u, p):
    return u


def linear(p):
    return p


def strip(n):
    return mesh.create_rectangle(COMM, [(0, 0), (1, 1)], (n, 1), mesh.CellType.quadrilateral)


def decay(n=8, G=darcy, **options):
    """cos(pi x) is a mode of the discrete problem too, and decays at this rate."""
    msh, c = strip(n), np.cos(np.pi / n)
    start = cellwise(msh, lambda x: np.cos(np.pi * x[0]))
    flow = dh.Transient(msh, G, linear, initial_pressure=start, **options)
    return flow, start.x.array, 6 * n**2 * (1 - c) / (2 + c)


def test_step_is_one_implicit_euler_step():
    flow, mode, rate = decay()
    step = flow.step(0.1)
    assert largest(flow.pressure.x.array - mode / (1 + 0.1 * rate)) < 1e-9
    assert (step.time, step.dt) == (0.1, 0.1) and step.linear_iterations >= step.newton_iterations


@pytest.mark.serial
def test_run_is_of_second_order():
    errors = []
    for steps in (16, 32, 64):
        flow, mode, rate = decay()
        flow.run(0.2, tolerance=1.0, max_dt=0.2 / steps)
        errors.append(largest(flow.pressure.x.array - mode * np.exp(-0.2 * rate)))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.2)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_the_tolerance_is_the_error_of_a_step(tolerance):
    (flow, mode, rate), errors = decay(), []
    before = mode.copy()

    def observe(step):
        errors.append(largest(flow.pressure.x.array - before * np.exp(-step.dt * rate)))
        before[:] = flow.pressure.x.array

    flow.run(0.5, tolerance=tolerance, on_step=observe)
    assert 0.1 * tolerance < max(errors) / 2 < tolerance  # the range is 2


@pytest.mark.long(but_every=2)
@pytest.mark.parametrize("degree", [2, 3])
def test_higher_degree_with_a_restart(degree, shared_path):
    msh = rebuilt("triangle", 4, shuffle=1)
    mode = ufl.cos(np.pi * ufl.SpatialCoordinate(msh)[0])
    first, flow = (
        dh.Transient(msh, darcy, linear, initial_pressure=p, degree=degree) for p in (mode, 0)
    )
    first.run(0.05, tolerance=1e-4)
    first.save(shared_path / "half")
    flow.restore(shared_path / "half")
    assert flow.pressure_at([[0.3, 0.4]]) == first.pressure_at([[0.3, 0.4]])
    flow.run(0.1, tolerance=1e-4)
    error = norm(msh, flow.pressure - mode * np.exp(-0.1 * np.pi**2), 8)
    assert error < {2: 5e-3, 3: 5e-4}[degree]  # degree 1 has 3.4e-2
    assert abs(flow.mass() - flow.ledger.initial) < 1e-12
    with pytest.raises(ValueError, match="another degree"):
        dh.Transient(msh, darcy, linear, initial_pressure=0).restore(shared_path / "half")


@pytest.mark.serial
def test_stiff_modes_do_not_shorten_the_steps():
    """A block that conducts ever better follows the boundary's pressure ever sooner."""
    msh, counts = strip(10), []
    t = fem.Constant(msh, 0.0)
    for contrast in (1e2, 1e10):
        t.value, k = 0.0, cellwise(msh, lambda x, c=contrast: np.where(x[0] < 0.5, c, 1))
        bcs = dh.PressureBC(1 + ufl.sin(10 * t), side(msh, 0, 0))
        flow = dh.Transient(msh, dh.laws.darcy(k), linear, initial_pressure=0, bcs=bcs, time=t)
        counts.append(len(flow.run(2.0)))
    assert counts[1] <= counts[0] < 100


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize("is_announced", [True, False])
@pytest.mark.parametrize("jump", [0.31, 0.5, 0.77])
def test_a_jump_in_the_source(jump, is_announced):
    msh = strip(4)
    t, x = fem.Constant(msh, 0.0), ufl.SpatialCoordinate(msh)
    f = x[0] * ufl.conditional(ufl.le(t, jump), 2, -6)
    flow = dh.Transient(msh, darcy, linear, f, initial_pressure=0, time=t)
    flow.run(1.0, times=[jump] * is_announced)
    assert flow.mass() == pytest.approx(4 * jump - 3, abs=1e-9 if is_announced else 2e-3)


def test_a_flow_that_leaves_rest_smoothly():
    msh = strip(2)
    t = fem.Constant(msh, 0.0)
    flow = dh.Transient(msh, darcy, linear, 4 * t**3, initial_pressure=0, time=t)
    assert len(flow.run(1.0)) < 60
    assert flow.mass() == pytest.approx(1, rel=2e-3)


@pytest.mark.serial
def test_storage_that_is_flat_when_full():
    """Stefan's limit: behind a front at sqrt(2 t) the medium is full and the pressure linear."""
    msh = strip(8)

    def storage(p):
        return ufl.conditional(p < 0, ufl.exp(p / 1e-3), 1)

    bcs = dh.PressureBC(1.0, side(msh, 0, 0))
    flow = dh.Transient(msh, darcy, storage, initial_pressure=-5e-3, bcs=bcs)
    tops = []
    flow.run(0.2, tolerance=0.02, on_step=lambda _: tops.append(largest(flow.pressure.x.array)))
    assert flow.mass() == pytest.approx(np.sqrt(0.4), abs=0.25 / 8)  # a quarter cell
    assert max(tops) < 1


@for_all(6, tolerance=st.floats(-3, -1), beta=st.floats(0, 3), seed=st.integers(0, 99))
def test_the_ledger_closes_after_every_loosely_solved_step(tolerance, beta, seed):
    msh = unit_mesh("triangle", 8)
    k = cellwise(msh, lambda x: 10 ** np.sin(seed + 40 * x[0] + 90 * x[1]))
    bcs = [dh.RateBC(0.3, side(msh, 0, 0)), dh.PressureBC(1.0, side(msh, 0, 1))]

    def storage(p):
        return p + p**3

    G = dh.laws.forchheimer(k, fem.Constant(msh, 10**beta))
    flow = dh.Transient(msh, G, storage, 0.1, initial_pressure=0.5, bcs=bcs)

    def observe(step):
        ledger = flow.ledger
        assert abs(ledger.defect) < 1e-9 * ledger.moved
        assert ledger.stored == pytest.approx(integral(msh, storage(flow.pressure), 0), abs=1e-12)
        assert (ledger.outflows[0], ledger.sources) == pytest.approx(
            (0.3 * step.time, 0.1 * step.time), rel=1e-12
        )

    flow.run(3.0, tolerance=10**tolerance, on_step=observe)
    assert flow.outflow(bcs[0].facets) == pytest.approx(0.3, rel=1e-9)


def test_each_step_counts_all_its_work():
    msh = unit_mesh("triangle", 4)
    G, solves = dh.laws.forchheimer(1.0, 10.0), []
    flow = dh.Transient(msh, G, linear, initial_pressure=0, bcs=ends(msh))
    ksp = flow._equations.model.solver.newton.snes.ksp
    ksp.setMonitor(lambda _, iteration, norm: solves.append(iteration))
    steps = flow.run(1.0)
    assert sum(step.newton_iterations for step in steps) == solves.count(0)
    assert sum(step.linear_iterations for step in steps) == np.count_nonzero(solves)


@pytest.mark.parametrize("elimination", ["coupled", "flux"])
def test_a_restart_continues_as_the_unbroken_run(elimination, shared_path):
    msh = unit_mesh("triangle", 4)
    bcs = [dh.RateBC(1.0, side(msh, 0, 0)), dh.PressureBC(1.0, side(msh, 0, 1))]
    G, options = dh.laws.forchheimer(1.0, 10.0), {"bcs": bcs, "elimination": elimination}
    whole, first, second = (
        dh.Transient(msh, G, linear, initial_pressure=p, preconditioner="direct", **options)
        for p in (0, 0, 5)
    )
    steps = whole.run(1.0, times=[0.3])
    before = first.run(0.3)
    first.save(shared_path / "half")
    second.restore(shared_path / "half")
    assert second.pressure_at([[0.3, 0.4]]) == first.pressure_at([[0.3, 0.4]])
    assert second.outflow(bcs[1]) == first.outflow(bcs[1])
    assert [step.time for step in before + second.run(1.0)] == [step.time for step in steps]
    assert largest(second.pressure.x.array - whole.pressure.x.array) < 1e-9


@pytest.mark.parametrize("conductivity", [1e-12, 1.0, 1e6])
def test_a_sealed_domain_settles_with_its_mass(conductivity):
    msh = strip(4)
    start, G = cellwise(msh, lambda x: np.log(1 + x[0])), dh.laws.darcy(conductivity)
    flow = dh.Transient(msh, G, ufl.exp, initial_pressure=start)
    assert flow.solve_steady().dt == np.inf
    assert largest(flow.pressure.x.array - np.log(1.5)) < 1e-9


def test_a_flow_is_written_and_drawn(shared_path):
    flow, *_ = decay()
    with dh.io.TimeSeries(shared_path / "flow.pvd", flow) as series:
        flow.run(
            0.1, times=[0.05], on_step=lambda step: step.time in (0.05, 0.1) and series.write()
        )
    dh.io.plot_solution(shared_path / "flow.png", flow)
    COMM.barrier()
    assert (shared_path / "flow.pvd").read_text().count("<DataSet") == 2
    assert (shared_path / "flow.png").stat().st_size > 1000


def test_bad_arguments():
    msh = strip(2)
    with pytest.raises(TypeError, match="storage must be a callable"):
        dh.Transient(msh, darcy, 0.2, initial_pressure=0)
    with pytest.raises(TypeError, match=r"Unknown options \['precond'\]"):
        dh.Transient(msh, darcy, linear, initial_pressure=0, precond="gamg")
    with pytest.raises(ValueError, match=r"storage\(initial_pressure\) is NaN"):
        dh.Transient(msh, darcy, ufl.ln, initial_pressure=-1)
    flow = dh.Transient(msh, darcy, linear, initial_pressure=0, bcs=ends(msh))
    with pytest.raises(ValueError, match="not a copy"):
        flow.outflow(ends(msh)[0])
