"""Densities for importance sampling, and how they are fitted to failures."""
