"""Univariate distributions as monotone functions of a standard normal, in NumPy."""
