import pytest
from demo_runs import run_demo

pytestmark = pytest.mark.serial


def test_tracer_is_conserved_and_bounded(tmp_path):
    arguments = ["--cells", 8, "--steps", 10, "--volumes", 1.5]
    figures = run_demo("transport", *arguments, cwd=tmp_path, ranks=2).figures
    assert figures["In the rock"] + figures["Produced"] == pytest.approx(1.5, abs=1e-7)
    assert 0 <= figures["Lowest concentration"] < figures["Highest concentration"] <= 1 + 1e-7
    assert figures["In the rock"] < 1
    assert (tmp_path / "output" / "transport.pvd").read_text().count("<DataSet") == 3
