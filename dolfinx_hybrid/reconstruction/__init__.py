"""Functions that are derived from a solution: the second-order pressure, the conforming flux."""
