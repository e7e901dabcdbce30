"""The bounds of a graph over an interval hold all of its values, and are tight on a short one."""

import numpy as np
import pytest
import ufl
from common import unit_mesh
from dolfinx import fem

import dolfinx_hybrid as dh
from dolfinx_hybrid.kernels.graph import evaluate, in_order
from dolfinx_hybrid.kernels.intervals import enclose
from dolfinx_hybrid.mesh.coefficients import lower_scalar

EXPRESSIONS = [
    lambda t: ufl.sin(3 * t) * ufl.cos(t - 1),
    lambda t: ufl.exp(-((t - 0.3) ** 2)) - abs(t) ** 3,
    lambda t: 1 / (1 + ufl.cosh(t)) + ufl.max_value(t, -t / 2),
    lambda t: ufl.conditional(ufl.And(t > 0.1, ufl.Not(t >= 0.2)), t * t, ufl.tanh(t)),
    lambda t: ufl.conditional(ufl.eq(ufl.sign(t), 1), 2, t),
    lambda t: dh.laws.table([-1, 0, 0.1, 0.2, 2], [1, 0, 5, 0, 3])(t / 2),
]


@pytest.mark.serial
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_bounds(expression):
    root = lower_scalar(expression(fem.Constant(unit_mesh(), 0.0)), "the expression")
    (leaf,) = (node for node in in_order([root]) if node.op == "data")
    rng = np.random.default_rng(0)
    low, lengths = rng.uniform(-3, 3, 300), 10 ** rng.uniform(-8, 0.5, 300)
    least, most = enclose(root, {leaf: (low, low + lengths)})
    (values,) = evaluate([root], {leaf: low + lengths * np.linspace(0, 1, 200)[:, None]})
    assert (least <= values + 1e-12).all() and (values <= most + 1e-12).all()
    assert (most - least)[lengths < 1e-6].max() < 1e-4
