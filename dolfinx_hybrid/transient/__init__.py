"""Time stepping for `d storage(p)/dt + div u = f`, with any law."""

from dolfinx_hybrid.transient.flow import Transient
from dolfinx_hybrid.transient.records import Ledger, Step

__all__ = ["Ledger", "Step", "Transient"]
