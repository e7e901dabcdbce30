"""Runs the kernel over the cells, and gives the residual and the Jacobian of the facet system.

A `Discretisation` is fixed, `Data` are what one solve reads, a `State` is a point, and
`System.linearise` turns these into a `Linearisation`. None of them changes once it is made.
"""
