"""Whether repeated runs agree with an exact value.

Every tolerance comes from the errors that the runs state, or from theory. The runs' own scatter never enters, since a
wild run would widen it by enough to pass.
"""

import os
import warnings

import numpy as np
from scipy import stats

# In standard errors. A single run gets more room than the mean, since a test may hold hundreds of them.
MEAN_LIMIT, RUN_LIMIT = 4, 5
# An error bar with few degrees of freedom has a very wide interval, which is trusted only this far.
_WIDEST_RUN_LIMIT = 8
# `make test` makes a third of each test's runs, and leaves out those marked `long`. `make benchmark-replications` sets
# this variable, and makes them all.
IN_FULL = bool(os.environ.get("REPLICATE_IN_FULL"))


class RunFarOff(AssertionError):
    """The mean is right, but a single value is beyond its own error bar."""


def seeds(count):
    return range(count if IN_FULL else max(count // 3, min(count, 2)))


def runs(simulation, count, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return [simulation.run(random_seed=seed, progressbar=False, **options) for seed in seeds(count)]


def assert_mean(values, errors, exact, slack=0.0):
    """The mean over the first axis is within four standard errors of ``exact``, plus a known bias of ``slack``.

    ``errors`` are the standard errors of single values. One huge error bar does not excuse the others.
    """
    values = np.asarray(values, float)
    assert len(values), "there are no runs"
    errors = np.broadcast_to(errors, values.shape)
    errors = np.minimum(errors, 2 * np.median(errors, axis=0))
    limit = MEAN_LIMIT * np.sqrt(np.mean(errors**2, axis=0) / len(values)) + slack
    assert np.all(np.abs(values.mean(axis=0) - exact) <= limit), f"the mean is {values.mean(axis=0)}, not {exact}"


def assert_close(values, errors, exact, slack=0.0):
    """Each value is within five of its own standard errors of ``exact``, and so is their mean within four."""
    assert_mean(values, errors, exact, slack)
    is_near = np.abs(np.subtract(values, exact)) <= RUN_LIMIT * np.asarray(errors) + slack
    if not is_near.all():
        raise RunFarOff(np.asarray(values)[~is_near])


def assert_right(found, exact):
    """Each run is within its own error bar, the mean is right, and the 95% intervals miss no more often than by chance.

    ``found`` holds results, or the level loop's probabilities.
    """
    ratio = np.array([each.pf if hasattr(each, "pf") else each.value for each in found]) / exact
    cov = np.array([each.cov for each in found])
    assert_mean(ratio, cov, 1.0)
    for each, own, spread in zip(found, ratio, np.sqrt(np.log1p(cov**2)), strict=True):
        low, high = each.interval(1 - 2 * stats.norm.sf(RUN_LIMIT))
        is_near = low <= exact <= high and abs(np.log(own)) <= _WIDEST_RUN_LIMIT * spread
        assert is_near, f"a run is far off: {own:.3g} of exact, with a c.o.v. of {each.cov:.2g}"
    missed = sum(not low <= exact <= high for low, high in (each.interval(0.95) for each in found))
    assert missed <= stats.binom.isf(stats.norm.sf(MEAN_LIMIT), len(found), 0.05), f"{missed} intervals missed"
