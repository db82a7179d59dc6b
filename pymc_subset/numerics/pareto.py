"""The Pareto k-hat of importance weights (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

ArviZ has it too, but under another name in each version, and importing it takes as long as a whole answer.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_subset.kernels.target import Array

RELIABLE = 0.7
"""Above this, the mean of the weights converges too slowly to be of use."""


def pareto_k(weight: Array) -> float:
    """The shape of the generalised Pareto tail of the largest weights, by Zhang and Stephens's estimator."""
    count = math.ceil(min(len(weight) / 5, 3 * math.sqrt(len(weight))))
    if count < 5:
        return math.inf
    top = np.sort(weight)[-count - 1 :]
    excess = (top[1:] - top[0]) / top[-1]
    if not (quartile := excess[int(count / 4 + 0.5) - 1]) > 0:
        return 0.0
    points = 30 + int(math.sqrt(count))
    theta = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shape = np.log1p(-theta[:, None] * excess).mean(axis=1)
    profile = count * (np.log(-theta / shape) - shape - 1)
    belief = np.exp(profile - profile.max())
    fitted = float(np.log1p(-(theta @ belief / belief.sum()) * excess).mean())
    # Their weakly informative prior is worth ten weights at 0.5.
    return (count * fitted + 10 * 0.5) / (count + 10)


def is_heavy_tailed(weight: Array, share: float) -> bool:
    """Whether k-hat is too high, and the largest weight is over this share of all, so that the tail matters."""
    return bool(weight.max(initial=0) > share * weight.sum()) and pareto_k(weight) > RELIABLE
