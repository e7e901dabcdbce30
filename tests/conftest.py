import collections
import os
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest

# Hundreds of DOLFINx forms run once each, so compile them with -O0. Our kernels keep their flags.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")
# Scripts that tests start import the shared helpers too.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parent)])
)


def pytest_addoption(parser):
    parser.addoption("--all-cases", action="store_true", help="on several ranks too")
    parser.addoption("--long", action="store_true", help="run the tests marked long, and no others")


def pytest_collection_modifyitems(config, items):
    """Keep either the long tests or the others, and on several ranks only a part of them."""
    kept, seen = set(), collections.Counter()
    for cases in by_test(items):
        quick = [item for index, item in enumerate(cases) if not is_long(item, index)]
        if MPI.COMM_WORLD.size > 1:
            cases, quick = ([x for x in xs if not is_serial(x)] for xs in (cases, quick))
            if cases and not config.getoption("--all-cases"):
                seen[cases[0].path] += bool(quick)
                cases, quick = for_several_ranks(cases, quick, seen[cases[0].path])
        kept.update(set(cases) - set(quick) if config.getoption("--long") else quick)
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def by_test(items):
    """The cases of each test function."""
    cases = {}
    for item in items:
        cases.setdefault((item.path, item.originalname), []).append(item)
    return cases.values()


def is_long(item, index):
    """With `long(but_every=n)`, the cases number 0, n, 2 n and so on are not long."""
    if not (marker := item.get_closest_marker("long")):
        return False
    return "but_every" not in marker.kwargs or index % marker.kwargs["but_every"] > 0


def is_serial(item):
    return item.get_closest_marker("serial") is not None


def for_several_ranks(cases, quick, number_in_file):
    """Those of a test's cases that run at all, and those that `make test` runs.

    That is one case of each test in the folders that are about ranks, and of every second test
    elsewhere. Three ranks on two cores are slow, so the rest is left to `make test-long`.
    """
    if cases[0].path.parent.name in ("io", "condensation"):
        return cases, quick[-1:]
    return [cases[0], cases[-1]], quick[-1:] if number_in_file % 2 else []


@pytest.fixture(autouse=True)
def multigrid_on_small_meshes(request, monkeypatch):
    """By default a small system is solved directly, but the core's tests must try multigrid."""
    folder = request.path.parent.name
    is_core = folder in ("tests", "solvers", "conditions", "condensation", "kernels")
    if is_core and not request.node.get_closest_marker("small_default"):
        monkeypatch.setattr("dolfinx_hybrid.solvers.preconditioners.auto.FEWEST_UNKNOWNS", 0)


@pytest.fixture
def shared_path():
    """A temporary folder that is the same on all ranks."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def data_path():
    """The folder of public data that does not ship with the project."""
    if not os.environ.get("DOLFINX_HYBRID_DATA"):
        pytest.skip("set DOLFINX_HYBRID_DATA to the folder with the SPE10 field and the meshes")
    return Path(os.environ["DOLFINX_HYBRID_DATA"])
