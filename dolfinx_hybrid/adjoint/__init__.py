"""Exact derivatives of the discrete problem, by its adjoint.

A functional gives a `Seed`, its derivative by the unknowns. `equations.Adjoint` solves the
transposed equations for that, and weights the graphs of laws and data with the result.
`controls.Derivatives` takes those weights down to the Constants and Functions.
"""
