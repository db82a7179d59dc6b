"""Other libraries' estimators behind one signature, each set up as favours it.

``g`` maps ``(n, dim)`` standard normals to ``n`` limit states, and failure is ``g <= 0``. Every sampler takes
1,000 draws a level and keeps a tenth. The libraries are imported on first use, as Pystra needs Python 3.12.
"""

import time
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


def pystra_active_learning(g, dim, seed, most_calls, most_seconds):
    """PC-Kriging, subset simulation and the U function. The pf is NaN if the CPU time runs out or a fit fails."""
    import pystra
    from pystra.active_learning import ActiveLearning, SubsetSimulationEstimator

    counted, ends = _Counted(g), time.process_time() + most_seconds

    def limit_state(**columns):
        if time.process_time() > ends:
            raise TimeoutError
        return counted(np.column_stack([np.ravel(columns[f"u{index}"]) for index in range(dim)]))

    model = pystra.StochasticModel()
    for index in range(dim):
        model.add_variable(pystra.Normal(f"u{index}", 0, 1))
    analysis = ActiveLearning(
        model,
        pystra.LimitState(limit_state),
        surrogate="pc_kriging",
        estimator=SubsetSimulationEstimator(),
        max_iterations=most_calls - max(30, 5 * dim),
        rng=seed,
    )
    try:
        found = analysis.run().estimate
    except Exception as error:
        if time.process_time() <= ends and not isinstance(error, RuntimeError):
            raise
        return Answer(np.nan, np.nan, counted.calls)
    return Answer(found.failure_probability, found.sampling_cov, counted.calls)


def openturns_form(g, dim, second_order=False):
    """FORM by Abdo and Rackwitz's search from the origin, or Breitung's SORM. The pf is NaN if there is no answer."""
    import openturns as ot

    counted, search = _Counted(g), ot.AbdoRackwitz()
    search.setStartingPoint([0.0] * dim)
    algorithm = (ot.SORM if second_order else ot.FORM)(search, _openturns_event(counted, dim))
    try:
        algorithm.run()
        result = algorithm.getResult()
        pf = result.getEventProbabilityBreitung() if second_order else result.getEventProbability()
    except (RuntimeError, TypeError, ValueError):
        pf = np.nan
    return Answer(pf, np.nan, counted.calls)


def openturns_form_sampling(g, dim, seed, calls):
    """FORM with forward differences, and importance sampling about its design point with the calls that are left."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    counted, search = _Counted(g), ot.AbdoRackwitz()
    search.setStartingPoint([0.0] * dim)
    # Its defaults place the design point to 1e-5, which takes several times the calls and helps no sampling.
    for error in ("Absolute", "Relative", "Residual", "Constraint"):
        getattr(search, f"setMaximum{error}Error")(1e-2)
    form = ot.FORM(search, _openturns_event(counted, dim, forward=True))
    form.run()
    sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
    sampling.setMaximumOuterSampling(max(calls - counted.calls, 100))
    sampling.setMaximumCoefficientOfVariation(0.05)
    sampling.run()
    result = sampling.getResult()
    return Answer(result.getProbabilityEstimate(), result.getCoefficientOfVariation(), counted.calls)


def openturns_subset(g, dim, seed, draws=DRAWS):
    """One subset run."""
    import openturns as ot

    return _openturns(lambda event: ot.SubsetSampling(event, 2.0, P0), g, dim, seed, draws)


def openturns_nais(g, dim, seed):
    """One run of nonparametric adaptive importance sampling."""
    import openturns as ot

    return _openturns(lambda event: ot.NAIS(event, P0), g, dim, seed)


def openturns_cross_entropy(g, dim, seed):
    """One run of cross-entropy importance sampling in standard normal space."""
    import openturns as ot

    return _openturns(lambda event: ot.StandardSpaceCrossEntropyImportanceSampling(event, P0), g, dim, seed)


def _openturns_event(counted, dim, forward=False):
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    function = ot.PythonFunction(dim, 1, func_sample=lambda points: counted(points)[:, None])
    if forward:
        function = ot.MemoizeFunction(function)
        function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-6, function.getEvaluation()))
    # Above 100 dimensions the full normal's dense covariance is the slower of the two.
    inputs = ot.Normal(dim) if dim <= 100 else ot.JointDistribution([ot.Normal()] * dim)
    return ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(inputs)), ot.LessOrEqual(), 0.0)


def _openturns(make_algorithm, g, dim, seed, draws=DRAWS):
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    counted = _Counted(g)
    algorithm = make_algorithm(_openturns_event(counted, dim))
    # One block moves every chain once. A larger block would stop the chains.
    block = round(draws * P0)
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(draws // block)
    algorithm.run()
    result = algorithm.getResult()
    return Answer(result.getProbabilityEstimate(), result.getCoefficientOfVariation(), counted.calls)
