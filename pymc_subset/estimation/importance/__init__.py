"""Adaptive importance sampling: learn a proposal from pilot draws, then measure with fresh ones."""
