"""The modes of a density, and the optimiser that finds them."""
