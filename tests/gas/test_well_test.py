"""The benchmark's well test, on the first layer of SPE10."""

import runpy

import launch
import numpy as np
import pytest

# In Pa, by third-order steps that grow by 1.15; good to about 30 Pa.
REFERENCE = np.array([19867421, 19684317, 18744016, 18882705, 19054933, 19458423])


@pytest.mark.serial
@pytest.mark.filterwarnings("error")
def test_a_default_run_is_accurate_cheap_and_silent(data_path, monkeypatch):
    monkeypatch.syspath_prepend(launch.ROOT / "benchmarks")
    result = runpy.run_path(str(launch.ROOT / "benchmarks" / "transient.py"))["well_test"](1)
    assert result["pressures"] == pytest.approx(REFERENCE, abs=1.5e-3 * (200e5 - REFERENCE.min()))
    assert result["newton"] <= 400 and result["krylov"] <= 3000
    assert result["defect"] < 1e-9
