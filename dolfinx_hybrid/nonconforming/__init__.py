"""The nonconforming form of the hybrid method, whose one unknown is the pressure psi."""

from dolfinx_hybrid.nonconforming.problem import NonconformingProblem, NonconformingSolution
from dolfinx_hybrid.nonconforming.projector import project

__all__ = ["NonconformingProblem", "NonconformingSolution", "project"]
