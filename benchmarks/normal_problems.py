"""The paper's problems on standard normals. Each function takes NumPy rows or a PyTensor vector."""

import numpy as np
import pytensor.tensor as pt

QUADRATIC_PF = {0.2: 6.4065e-5, 0.6: 1.41416e-3, 1: 8.9894e-3, -1: 1.36851e-5, -5: 6.6206e-6, -10: 4.7319e-6}
WAVY_PF = 1.17410e-3


def linear(u, n, beta=4.0):
    return beta - u.sum(axis=-1) / np.sqrt(n)


def quadratic(u, n, kappa):
    return linear(u, n) - kappa / 4 * (u[..., 0] - u[..., 1]) ** 2


def wavy(u):
    """A wall that a trajectory can cross more than once. It is not in the paper."""
    sin = np.sin if isinstance(u, np.ndarray) else pt.sin
    return 3.5 + sin(2.5 * u[..., 0]) + 0.1 * u[..., 0] ** 2 - u[..., 1]
