"""Classical coarsening of the condensed matrix itself, for rough media on simplices."""

from dolfinx_hybrid.solvers.preconditioners.coarsening import Method
from dolfinx_hybrid.solvers.preconditioners.gamg import Gamg


class Classical(Gamg):
    """A `Cycle` if that suits the system, and else plain GAMG."""

    methods = (Method.CLASSICAL,) * 2
