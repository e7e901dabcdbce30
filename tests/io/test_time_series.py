"""Series that are read while they grow, killed, continued and replaced."""

import signal
import sys

from mpi4py import MPI

import dolfinx
import launch
import numpy as np
import pytest
from flows import create_transient
from hypothesis import strategies
from properties import for_all
from read_back import cell_data, evaluate, read_series

from dolfinx_hybrid.io import TimeSeries

COMM = MPI.COMM_WORLD
needs_adios2 = pytest.mark.skipif(not dolfinx.has_adios2, reason="this DOLFINx has no ADIOS2")
formats = pytest.mark.parametrize("suffix", [".pvd", pytest.param(".bp", marks=needs_adios2)])


def create_flow(comm=COMM, n=3):
    return create_transient(dolfinx.mesh.create_unit_square(comm, n, 1))


def run(path, flow, label, times, **options):
    """Write steps whose pressure tells the run and the time."""
    flow.pressure.function_space.mesh.comm.barrier()
    with TimeSeries(path, flow, **options) as series:
        for flow.time in times:
            flow.pressure.x.array[:] = label + flow.time
            series.write()


def read_labels(path):
    """By time, the run that wrote the step."""
    labels = {}
    for time, grid in read_series(path).items():
        cells = cell_data(grid)
        np.testing.assert_allclose(cells["flux"], evaluate(grid)[0], atol=1e-14)
        (labels[time],) = set(np.round(cells["pressure"] - time).tolist())
    COMM.barrier()
    return labels


@formats
def test_all_steps_open_after_each_write(suffix, shared_path):
    flow, path = create_flow(), shared_path / f"dt0.5{suffix}"
    times = [-1.0, 0.5, 1e9, 1e9 + 1e-6]
    with TimeSeries(path, flow) as series:
        for count, flow.time in enumerate(times, 1):
            flow.pressure.x.array[:] = 7 + flow.time
            series.write()
            assert read_labels(path) == dict.fromkeys(times[:count], 7)
        for time, message in [(1.0, "Times must increase"), (np.inf, "finite"), (np.nan, "finite")]:
            with pytest.raises(ValueError, match=message):
                series.write(time)
    with pytest.raises(ValueError, match="closed"):
        series.write(3e9)


@formats
def test_any_sequence_of_runs(suffix, shared_path):
    """Each run appends, replaces, or moves the old series aside."""
    flows = [create_flow(n=1), create_flow(n=4)]
    times = strategies.sets(strategies.integers(0, 5), min_size=1, max_size=3).map(sorted)
    folders = iter(range(1000))

    def check(runs):
        path = shared_path / str(next(folders)) / f"a&b.c{suffix}"
        expected, aside = {}, []
        for label, (append, times) in enumerate(runs):
            run(path, flows[label % 2], label, times, append=append)
            if not append and expected and min(expected) < times[0]:
                aside.append(expected)
            expected = {t: old for t, old in expected.items() if append and t < times[0]}
            expected |= dict.fromkeys(times, label)
            assert read_labels(path) == expected
        for number, labels in enumerate(aside, 1):
            assert read_labels(path.with_name(f"a&b.c.old{number}{suffix}")) == labels
        assert len(list(path.parent.glob(f"*{suffix}"))) == 1 + len(aside)
        if suffix == ".pvd":
            assert len(list(path.parent.rglob("*.pvtu"))) == sum(map(len, [expected, *aside]))

    check([(True, [0, 1, 2, 3]), (True, [2]), (True, [4, 5]), (False, [1]), (False, [2, 3])])
    runs = strategies.lists(strategies.tuples(strategies.booleans(), times), min_size=2, max_size=4)
    for_all(5, runs=runs)(check)()


@formats
def test_only_a_later_start_warns(suffix, shared_path, caplog):
    flow, path = create_flow(), shared_path / f"flow{suffix}"
    run(path, flow, 1, [0.3, 1])
    run(path, flow, 2, [0.1 + 0.2, 1])
    run(path, flow, 3, [])
    assert not caplog.text
    assert read_labels(path) == {0.1 + 0.2: 2, 1: 2}
    run(path, flow, 4, [1])
    assert (
        (f"flow.old1{suffix}" in caplog.text) == ("append=True" in caplog.text) == (not COMM.rank)
    )


@formats
def test_append_on_other_ranks(suffix, shared_path):
    path = shared_path / f"flow{suffix}"
    for label, comm in enumerate([COMM, MPI.COMM_SELF, COMM]):
        if comm is COMM or COMM.rank == 0:
            flow = create_flow(comm)
            fields = {"flux again": flow.flux}
            run(path, flow, label, [label, label + 1.5], append=True, fields=fields)
    assert read_labels(path) == {0: 0, 1: 1, 2: 2, 3.5: 2}
    for grid in read_series(path).values():
        x, values = evaluate(grid, (0.1, 0.2, 0))
        assert len(x) == 6
        np.testing.assert_allclose(values["flux again"], x, atol=1e-14)


@formats
def test_a_moving_mesh(suffix, shared_path):
    flow, path = create_flow(), shared_path / f"flow{suffix}"
    with TimeSeries(path, flow, fields={"flux again": flow.flux}) as series:
        series.write(0)
        flow.flux.function_space.mesh.geometry.x[:, 0] += 5e6
        series.write(1)
    before, after = (evaluate(grid)[0] for grid in read_series(path).values())
    np.testing.assert_allclose(after - before, [[5e6, 0, 0]] * 6, rtol=0, atol=1e-8)


def test_append_to_what_dolfinx_wrote(shared_path):
    flow, path = create_flow(), shared_path / "flow.pvd"
    with dolfinx.io.VTKFile(COMM, path, "w") as file:
        for time in (0.0, 1.0, 2.0):
            file.write_function(flow.pressure, time)
    run(path, flow, 1, [1.5], append=True)
    assert list(read_series(path)) == [0, 1, 1.5]
    run(path, flow, 2, [3])
    assert list(read_series(shared_path / "flow.old1.pvd")) == [0, 1, 1.5]


@formats
def test_what_cannot_be_read_is_kept(suffix, shared_path):
    flow, path = create_flow(), shared_path / f"flow{suffix}"
    if COMM.rank == 0:
        path.write_text("<VTKFile")
    with pytest.raises(ValueError, match=r"is not .* time series"):
        run(path, flow, 1, [0], append=True)
    run(path, flow, 1, [0])
    assert read_labels(path) == {0: 1}
    assert (shared_path / f"flow.old1{suffix}").read_text() == "<VTKFile"


def test_a_failed_write_keeps_the_series(shared_path):
    flow, path = create_flow(), shared_path / "flow.pvd"
    obstacle = shared_path / "flow_files" / f"step000001_p{COMM.size - 1}.vtu"
    with TimeSeries(path, flow) as series:
        series.write(0)
        if COMM.rank == COMM.size - 1:
            obstacle.mkdir()
        with pytest.raises(OSError, match="step000001"):
            series.write(1)
        assert list(read_series(path)) == [0]
        if COMM.rank == COMM.size - 1:
            obstacle.rmdir()
        series.write(1)
    assert list(read_series(path)) == [0, 1]


@needs_adios2
def test_only_appending_needs_adios2_and_the_same_fields(shared_path, monkeypatch):
    flow, path = create_flow(), shared_path / "flow.bp"
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "adios2", None)
        run(path, flow, 1, [0, 2])
        with pytest.raises(ModuleNotFoundError, match="pip install adios2"):
            run(path, flow, 2, [1], append=True)
    with pytest.raises(ValueError, match="same fields"):
        run(path, flow, 2, [1], append=True, fields={"k": flow.pressure})
    assert read_labels(path) == {0: 1, 2: 1}


KILLED = """
import os, signal, sys
from mpi4py import MPI
import dolfinx
from flows import create_transient
from dolfinx_hybrid.io import TimeSeries

flow = create_transient(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 1))
all_series = [TimeSeries(name, flow) for name in sys.argv[1:]]
for flow.time in (0.0, 1.0, 2.0):
    flow.pressure.x.array[:] = 1 + flow.time
    for series in all_series:
        series.write()
assert "vtkmodules" not in sys.modules and "adios2" not in sys.modules
os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.serial
def test_a_killed_run_opens_and_continues(tmp_path):
    paths = [tmp_path / "flow.pvd", tmp_path / "flow.bp"][: 1 + dolfinx.has_adios2]
    process = launch.run("-c", KILLED, *paths, cwd=launch.ROOT / "tests" / "io", check=False)
    assert process.returncode == -signal.SIGKILL, process.stderr
    for path in paths:
        assert read_labels(path) == {0: 1, 1: 1, 2: 1}
        run(path, create_flow(), 2, [2, 3], append=True)
        assert read_labels(path) == {0: 1, 1: 1, 2: 2, 3: 2}
