"""The preconditioners, one to a file."""

from dolfinx_hybrid.solvers.preconditioners.base import Preconditioner
from dolfinx_hybrid.solvers.preconditioners.direct import Direct
from dolfinx_hybrid.solvers.preconditioners.gamg import Gamg

BY_NAME: dict[str, type[Preconditioner]] = {"auto": Gamg, "gamg": Gamg, "direct": Direct}

__all__ = ["BY_NAME", "Preconditioner"]
