"""Other libraries' estimators behind one signature, each set up as favours it.

``g`` maps ``(n, dim)`` standard normals to ``n`` limit states, and failure is ``g <= 0``. Every estimator takes
1,000 draws a level and keeps a tenth. The libraries are imported on first use, as Pystra needs Python 3.12.
"""

from typing import NamedTuple

import numpy as np

DRAWS = 1000
P0 = 0.1
MOST_CALLS = 100_000
"""A run that passes this raises, since some never end on a limit state that levels off."""
PYSTRA_REPLICATIONS = 2
"""The fewest runs that Pystra's estimator makes. Divide its time and calls by this for those of one run."""


class Answer(NamedTuple):
    pf: float
    cov: float
    calls: int


class _Counted:
    def __init__(self, g):
        self.g, self.calls = g, 0

    def __call__(self, points):
        points = np.asarray(points)
        self.calls += len(points)
        if self.calls > MOST_CALLS:
            raise RuntimeError("the run does not end")
        return self.g(points)


def pystra_subset(g, dim, seed, replications=PYSTRA_REPLICATIONS):
    """The mean of ``replications`` subset runs, its c.o.v., and the calls of them all."""
    from pystra.active_learning import SubsetSimulationEstimator

    counted = _Counted(g)
    estimator = SubsetSimulationEstimator(
        n_samples=DRAWS, conditional_probability=P0, max_levels=30, n_replications=replications
    )
    found = estimator.estimate(
        lambda points: (counted(points), np.zeros(len(points))), dimension=dim, rng=np.random.default_rng(seed)
    )
    return Answer(found.failure_probability, found.sampling_cov, counted.calls)


def openturns_subset(g, dim, seed):
    """One subset run."""
    import openturns as ot

    return _openturns(lambda event: ot.SubsetSampling(event, 2.0, P0), g, dim, seed)


def openturns_nais(g, dim, seed):
    """One run of nonparametric adaptive importance sampling."""
    import openturns as ot

    return _openturns(lambda event: ot.NAIS(event, P0), g, dim, seed)


def openturns_cross_entropy(g, dim, seed):
    """One run of cross-entropy importance sampling in standard normal space."""
    import openturns as ot

    return _openturns(lambda event: ot.StandardSpaceCrossEntropyImportanceSampling(event, P0), g, dim, seed)


def _openturns(make_algorithm, g, dim, seed):
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    counted = _Counted(g)
    function = ot.PythonFunction(dim, 1, func_sample=lambda points: counted(points)[:, None])
    # Above 100 dimensions the full normal's dense covariance is the slower of the two.
    inputs = ot.Normal(dim) if dim <= 100 else ot.JointDistribution([ot.Normal()] * dim)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(inputs)), ot.LessOrEqual(), 0.0)
    algorithm = make_algorithm(event)
    # One block moves every chain once. A larger block would stop the chains.
    block = round(DRAWS * P0)
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(DRAWS // block)
    algorithm.run()
    result = algorithm.getResult()
    return Answer(result.getProbabilityEstimate(), result.getCoefficientOfVariation(), counted.calls)
