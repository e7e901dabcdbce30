"""From a law in UFL to a loaded C function.

The stages are `lowering` (UFL to a scalar `graph`), `law` (derivatives, and the split into data
and state), `printing` (graph and Basix `tables` to C), `compiler` with its `cache`, and `kernel`.
"""
