"""The kernel's own exp, log and pow against NumPy's."""

import ctypes
from importlib import resources

import numpy as np
import pytest
from common import COMM

from dolfinx_hybrid.kernels.compiler import Compiler

CALLER = """
void run(int64_t n, const double *x, const double *y, double *out) {
  for (int64_t i = 0; i < n; i += LANES) {
    store(out + i, vexp(load(x + i)));
    store(out + n + i, vlog(load(x + i)));
    store(out + 2 * n + i, vpow(load(x + i), load(y + i)));
  }
}
"""


@pytest.mark.parametrize("lanes", [None, 2])
def test_they_agree_to_a_few_units_in_the_last_place(lanes):
    folder = resources.files("dolfinx_hybrid.kernels") / "template"
    source = "".join((folder / name).read_text() for name in ("simd.h", "elementary.h"))
    library = Compiler(COMM, {"lanes": lanes}).library(source + CALLER)
    rng, size = np.random.default_rng(0), 40000
    special = [0, 1, -1, -2.5, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1.7e308, 709.7, -745]
    x = [10 ** rng.uniform(-307, 308, size), rng.uniform(-750, 750, size), rng.uniform(0, 3, size)]
    x = np.concatenate([*x, 1 + rng.normal(size=size) * 1e-9, np.repeat(special, 12)])
    y = np.concatenate([rng.uniform(-1, 1, 4 * size) ** 3 * 20, np.tile(special, 12)])
    found = np.empty((3, len(x)))
    library.run(ctypes.c_int64(len(x)), x.ctypes, y.ctypes, found.ctypes)
    with np.errstate(all="ignore"):
        expected = [np.exp(x), np.log(x), np.power(x, y)]
    for a, b, units in zip(found, expected, (2, 2, 4), strict=True):
        np.testing.assert_allclose(a, b, rtol=units * 2.0**-52, atol=1e-323)
