"""Functions that are derived from a solution: a more accurate pressure, the conforming flux."""
