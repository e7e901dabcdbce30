"""Nonlinear flow in porous media for FEniCSx."""
