"""A failure probability from few calls: a Gaussian process learns the limit state, and fresh calls correct it."""
