"""Level 0 for densities that cannot be drawn from directly."""
