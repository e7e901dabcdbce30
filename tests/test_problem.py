"""The options of a problem."""

import inspect

import dolfinx_hybrid as dh
from dolfinx_hybrid.model import Model


def test_a_flow_has_the_options_and_defaults_of_a_steady_problem():
    """`Transient` hands its options to `Model`, and the manual describes `HybridProblem`'s."""
    assert inspect.signature(Model) == inspect.signature(dh.HybridProblem)
