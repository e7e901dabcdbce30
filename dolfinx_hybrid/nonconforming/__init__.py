"""The nonconforming twin of the hybrid method."""
