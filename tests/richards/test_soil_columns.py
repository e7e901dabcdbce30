"""Richards' equation in time. The problems are those of benchmarks/soils.py, made small."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import strategies as st
from launch import ROOT
from properties import for_all
from scipy.optimize import brentq

import dolfinx_hybrid as dh

soils = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "soils.py")))
Column, TEXTURES = soils.Column, soils.TEXTURES


@pytest.mark.long(but_every=2)
@pytest.mark.serial
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_celia(cell):
    column = soils.celia(cell, 40)
    assert column.uptake == pytest.approx(4.12, rel=0.03)
    assert column.newton_iterations <= 600
    assert -1000.01 < column.lowest < column.highest < -75


@pytest.mark.long(but_every=2)
@pytest.mark.serial
@pytest.mark.parametrize(("name", "height", "rtol"), [("sand", 50, 0.03), ("clay", 32, 0.1)])
def test_vanderborght(name, height, rtol):
    (front,) = soils.vanderborght("quadrilateral", name, [0.1], height)
    assert front == pytest.approx(soils.FRONTS[name][1][0.1], rel=rtol)


@pytest.mark.serial
def test_tracy_converges_to_the_closed_form():
    exact = np.array([-4.881992, -2.340242])
    coarse, fine = (abs(soils.tracy("quadrilateral", n, [1e5, np.inf]) - exact) for n in (9, 19))
    assert (fine < coarse / 2).all()
    assert (fine < 0.05 * abs(exact)).all()


@pytest.mark.long(but_every=4)
@pytest.mark.parametrize("preconditioner", ["auto", "gamg", "vertex", "cell", "direct"])
def test_the_dam_from_a_cold_start(preconditioner):
    cell = "quadrilateral" if preconditioner == "cell" else "triangle"
    discharge, top, _ = soils.dam(cell, 40, preconditioner=preconditioner)
    assert discharge == pytest.approx(0.75, rel=0.02)
    assert top == pytest.approx(0.662382, abs=1 / 40)


def test_one_step_of_rain_on_sand_at_the_wilting_point():
    column = Column("triangle", 40, 10, TEXTURES["sand"])
    column.start(-15000, [column.rain(20)]).flow.step(0.1)
    assert column.uptake == pytest.approx(2, rel=1e-8)


@pytest.mark.serial
def test_a_saturated_column_drains_to_rest():
    column = Column("quadrilateral", 40, 8, TEXTURES["loam"])
    depths, heads = column.start(0, [dh.SeepageBC(0, column.bottom)]).run(300).profile()
    assert heads == pytest.approx(depths - 40, abs=0.05)


@pytest.mark.serial
def test_sand_over_clay_ponds_and_passes_what_darcy_says():
    sand, clay = TEXTURES["sand"], TEXTURES["clay"]
    column = Column("quadrilateral", 20, 6, sand, clay)
    column.start(-400, [column.rain(50), dh.SeepageBC(0, column.bottom)]).run(1)
    expected = 20 / (10 / sand[4] + 10 / clay[4])
    assert column.flow.outflow(column.bottom) / column.area == pytest.approx(expected, rel=1e-6)


@pytest.mark.serial
def test_clay_over_sand_leaves_the_sand_at_unit_gradient():
    sand = TEXTURES["sand"]
    column = Column("triangle", 20, 6, TEXTURES["clay"], sand)
    depths, heads = column.start(-400, [column.rain(1), column.drain]).run(20).profile()
    mobility = dh.laws.van_genuchten(*sand[:4]).mobility
    expected = brentq(lambda p: sand[4] * mobility(p) - 1, -100, 0)
    assert heads[depths > 10] == pytest.approx(expected, rel=1e-3)


@for_all(2, seed=st.integers(1000, 10**6))
def test_drawn_columns_wet_and_keep_their_ledger(seed):
    column, time = soils.drawn(seed)
    ledger = column.run(time).flow.ledger
    assert abs(ledger.defect) < 1e-8 * ledger.stored
    assert ledger.outflows[0] < 0
    assert column.highest <= column.profile()[0].max() + 1e-6  # the head under a ponded surface
