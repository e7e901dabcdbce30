"""The preconditioners, one to a file."""

from dolfinx_hybrid.solvers.preconditioners.auto import Auto
from dolfinx_hybrid.solvers.preconditioners.base import Layout, Preconditioner
from dolfinx_hybrid.solvers.preconditioners.cell import Cell
from dolfinx_hybrid.solvers.preconditioners.direct import Direct
from dolfinx_hybrid.solvers.preconditioners.gamg import Gamg
from dolfinx_hybrid.solvers.preconditioners.vertex import Vertex

BY_NAME: dict[str, type[Preconditioner]] = {
    "auto": Auto,
    "gamg": Gamg,
    "vertex": Vertex,
    "cell": Cell,
    "direct": Direct,
}

__all__ = ["BY_NAME", "Layout", "Preconditioner"]
