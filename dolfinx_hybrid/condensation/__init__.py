"""Runs the kernel over the cells, and gives the residual and matrix of the facet system.

This subpackage alone knows the numbering of unknowns and their ghosts.
"""
