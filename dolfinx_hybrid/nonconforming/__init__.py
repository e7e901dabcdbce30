"""The nonconforming twin of the hybrid method, whose one unknown is the pressure psi."""

from dolfinx_hybrid.nonconforming._problem import NonconformingProblem, NonconformingSolution
from dolfinx_hybrid.nonconforming._projector import project

__all__ = ["NonconformingProblem", "NonconformingSolution", "project"]
