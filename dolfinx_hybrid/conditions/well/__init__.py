"""A bore far thinner than its cells.

Each cell on its path is a *perforation*, whose rate q satisfies

    p_cell - (p_well + head) = drop(q).

`head.py` gives the weight of the fluid in the bore. `radial.py` gives the drop, as the integral of
G from the bore to the cell's equivalent radius, which `radius.py` finds. `inflow.py` solves for q
and eliminates it, given the cell's response from `cells.py`. In a distorted cell, q goes past
the cell's equations as `bypass.py` and `sliding.py` say. A *link* is a perforation in a cell that
this rank owns.
"""

from dolfinx_hybrid.conditions.well.condition import Well
from dolfinx_hybrid.conditions.well.term import Inflow, Wells

__all__ = ["Inflow", "Well", "Wells"]
