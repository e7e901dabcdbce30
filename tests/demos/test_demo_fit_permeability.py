import pytest
from demo_runs import run_demo

pytestmark = pytest.mark.serial


@pytest.mark.long
def test_the_fit_nears_the_gauges_and_the_true_field(tmp_path):
    arguments = ["--cells", 12, "--iterations", 8, "--noise", 300]
    figures = run_demo("fit_permeability", *arguments, cwd=tmp_path, ranks=2).figures
    assert figures["Misfit at first"] > 10
    assert figures["Misfit at last"] < 2
    assert figures["Relative error of ln k"] < 0.7  # it starts at 1
    assert (tmp_path / "output" / "fit_permeability.png").exists()
