"""Gas flow in SI units."""
