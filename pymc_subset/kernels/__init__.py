"""Markov moves that keep a density truncated to a level. Private; knows only NumPy."""
