"""The global solve: where it starts, Newton's method, the Krylov solver and its preconditioners."""
