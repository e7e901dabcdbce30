import pytest
from common import MESHES
from demo_runs import run_demo

pytestmark = pytest.mark.serial


def test_radial_flow_on_two_ranks(tmp_path):
    """The outflow of conforming RT0 in plain DOLFINx on this mesh; the exact one is 0.846."""
    arguments = [MESHES / "ring_order2.msh", "--inlet", "well", "--outlet", "far field"]
    figures = run_demo("from_gmsh", *arguments, cwd=tmp_path, ranks=2).figures
    assert figures["Outflow"] == pytest.approx(0.8372114244, rel=1e-7)
    assert (tmp_path / "output" / "ring_order2.png").is_file()


def test_column_in_3d(tmp_path):
    arguments = [MESHES / "hexahedra_order1.msh", "--inlet", "inlet", "--outlet", "outlet"]
    figures = run_demo("from_gmsh", *arguments, "--drop", 204, "--alpha", 2, cwd=tmp_path).figures
    assert figures["Outflow"] == pytest.approx(1, rel=1e-7)  # (2 + 100 u) u = 204 / 2
    assert (tmp_path / "output" / "hexahedra_order1.pvd").is_file()


def test_wrong_name_lists_the_names(tmp_path):
    arguments = [MESHES / "ring_order2.msh", "--inlet", "rock", "--outlet", "well"]
    process = run_demo("from_gmsh", *arguments, cwd=tmp_path, ranks=2, check=False)
    assert process.returncode != 0
    assert process.stderr.count("The mesh has: 'well', 'far field'.") == 1
