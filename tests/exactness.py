"""Whether repeated runs agree with an exact value."""

import warnings

import numpy as np


def runs(simulation, count, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return [simulation.run(random_seed=seed, progressbar=False, **options) for seed in range(count)]


def assert_right(found, exact):
    """The mean is within four standard errors, and the 95% intervals miss no more often than chance allows.

    ``found`` holds results, or the level loop's probabilities.
    """
    ratio = np.array([each.pf if hasattr(each, "pf") else each.value for each in found]) / exact
    # A few skewed estimates often spread too little, so their own error bars set a floor.
    spread = max(ratio.std(), np.median([each.cov for each in found]))
    assert abs(ratio.mean() - 1) < 4 * spread / np.sqrt(len(found)), f"the mean is {ratio.mean():.3f} of exact"
    missed = sum(not low <= exact <= high for low, high in (each.interval(0.95) for each in found))
    assert missed <= 0.05 * len(found) + 4 * np.sqrt(0.95 * 0.05 * len(found)), f"{missed} intervals missed"
