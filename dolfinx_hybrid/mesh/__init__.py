"""What all stages share of the mesh: connectivity, geometry, ghosts, and evaluating data."""
