"""The distribution function of the limit state, with its error, from the draws behind an estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_subset.estimation.draws import Draws, strata
from pymc_subset.estimation.estimate import Estimate
from pymc_subset.estimation.levels import Level
from pymc_subset.estimation.variance import Probability, product_probability
from pymc_subset.kernels.target import Array

_FEWEST_DRAWS = 20
_KNOTS_A_LEVEL = 8
_RUNS_FOR_ERROR = 6


@dataclass(frozen=True)
class Curve:
    """A step function: ``probability[i]`` is P(limit state <= v) from ``value[i]`` up to the next value.

    ``cov`` and ``dof`` are as in :class:`Probability`. ``floor`` is the least probability that enough draws
    support; it lies under ``probability[0]`` if the lowest value is tied.
    """

    value: Array
    probability: Array
    cov: Array
    dof: Array
    floor: float = 0.0

    def covers(self, values: Array) -> Array:
        return (self.value[0] <= values) & (values <= self.value[-1])

    def at(self, values: Array) -> Array:
        """The probability at each value, or NaN outside the range."""
        return np.where(self.covers(values), self.probability[self._step(values)], math.nan)

    def interval(self, values: Array, prob: float) -> tuple[Array, Array]:
        steps, places = np.unique(self._step(values).ravel(), return_inverse=True)
        points = (Probability(self.probability[step], self.cov[step], self.dof[step]) for step in steps.tolist())
        ends = np.reshape([point.interval(prob) for point in points], (-1, 2))[places]
        low, high = (np.where(self.covers(values), end.reshape(values.shape), math.nan) for end in ends.T)
        return low, high

    def quantile(self, probs: Array) -> Array:
        """The least value whose probability is at least each of ``probs``, or NaN under the floor."""
        # A product of shares such as 0.1 * 0.1 * 0.1 may round to either side of 0.001.
        steps = np.searchsorted(self.probability, probs * (1 - 1e-12)).clip(max=len(self.value) - 1)
        return np.where(probs >= self.floor * (1 - 1e-12), self.value[steps], math.nan)

    def resample(self, values: Array) -> Curve:
        """The same function on other steps, with a probability of zero under the range."""
        steps = self._step(values)
        probability = np.where(values < self.value[0], 0.0, self.probability[steps])
        return Curve(values, probability, self.cov[steps], self.dof[steps], self.floor)

    def _step(self, values: Array) -> Array:
        return np.maximum(np.searchsorted(self.value, values, "right") - 1, 0)


def exceedance_curve(estimate: Estimate, shared_start: bool = False) -> Curve:
    """The curve over the range that the draws support, passing through the estimate.

    ``shared_start`` says that pooled runs may have had the same level 0, whose error then does not average away.
    """
    if estimate.weighted is not None:
        curve = _spliced_curve(estimate.weighted, estimate.runs[0], estimate.threshold)
        # The error of a posterior's evidence, or of its chains, is common to all values.
        own = curve.resample(np.array([estimate.threshold])).cov[0]
        common = math.sqrt(max(estimate.probability.cov**2 - own**2, 0))
        curve = replace(curve, cov=np.hypot(curve.cov, common * (1 - curve.probability)))
    elif len(estimate.runs) > 1 and estimate.estimator == "pooled":
        curve = _pooled_curve(estimate, shared_start)
    else:
        curve = _run_curve(estimate.runs[0])
    if not estimate.probability.misses:
        curve = _through(curve, estimate.threshold, estimate.probability)
    lowest = curve.quantile(np.array(curve.floor))
    return curve.resample(curve.value[curve.value >= lowest])


def importance_reach(weighted: Draws, levels: Sequence[Level], threshold: float) -> float:
    """The value up to which the importance draws know the curve better than the levels do.

    They are aimed at the failures, so some way above the threshold their weights degenerate. Either estimate can
    miss a region and so be too low, with no sign of it in its own error; neither can be far too high.
    """
    aimed = _weighted_curve(weighted)
    aimed = aimed.resample(np.union1d(aimed.value[aimed.value > threshold], threshold))
    climbed = _run_curve(levels).resample(aimed.value)
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.log(aimed.probability / climbed.probability) / np.hypot(aimed.cov, climbed.cov)
    worse = (aimed.cov > np.maximum(climbed.cov / 2, 1.5 * aimed.cov[0])) | (aimed.probability > 0.5)
    too_low = excess < min(excess[0], 0) - 1
    last = max(int(np.argmax(np.append(worse | too_low, True))) - 1, 0)
    if too_low[min(last + 1, len(too_low) - 1)]:
        last = int(np.flatnonzero(np.append(True, excess[1 : last + 1] >= min(excess[0], 0)))[-1])
    far_higher = (excess > 2.5) & (aimed.probability > 2 * climbed.probability)
    missed = np.flatnonzero(far_higher & (aimed.cov < 0.3) & (aimed.probability < 0.5))
    return float(aimed.value[missed.max(initial=last)])


def _run_steps(levels: Sequence[Level]) -> tuple[Array, Array]:
    parts = strata(levels)
    value = np.concatenate([level.value[own] for level, own, _ in parts])
    return value, np.concatenate([np.full(np.count_nonzero(own), each) for _, own, each in parts])


def _accumulate(value: Array, weight: Array) -> tuple[Array, Array]:
    steps, places = np.unique(value, return_inverse=True)
    return steps, np.cumsum(np.bincount(places, weight))


def _run_curve(levels: Sequence[Level]) -> Curve:
    value, probability = _accumulate(*_run_steps(levels))
    probability /= probability[-1]
    knots = []
    for count, (level, own, _) in enumerate(strata(levels)):
        ordered = np.sort(level.value[own])
        ranks = np.geomspace(1, len(ordered), _KNOTS_A_LEVEL).astype(int) - 1 if len(ordered) else []
        for cut in np.unique(ordered[ranks]):
            knots.append(product_probability([*levels[:count], replace(level, threshold=cut)]))
    top = product_probability([replace(levels[0], threshold=math.inf)])
    # The variance over that of a single trial varies slowly, right up to a probability of one.
    knots = sorted((knot for knot in knots if knot.value < 1), key=lambda knot: knot.value)
    cov, dof = np.zeros(len(value)), np.full(len(value), top.dof)
    if knots:
        at, covs, dofs = np.array([(knot.value, knot.cov, knot.dof) for knot in knots]).T
        factor = np.interp(np.log(probability), np.log(at), covs / np.sqrt(1 - at))
        cov = factor * np.sqrt(1 - probability)
        dof[:-1] = np.interp(np.log(probability[:-1]), np.log(at), dofs)
    return Curve(value, probability, cov, dof, min(_FEWEST_DRAWS * strata(levels)[-1][2], 1.0))


def _pooled_curve(estimate: Estimate, shared_start: bool) -> Curve:
    runs = estimate.runs
    shares = np.array([levels[-1].value.size for levels in runs], float)
    shares /= shares.sum()
    values, weights = zip(*map(_run_steps, runs), strict=True)
    weight = np.concatenate([share * own for share, own in zip(shares, weights, strict=True)])
    value, probability = _accumulate(np.concatenate(values), weight)
    probability /= probability[-1]

    # The pooled error is known at the threshold; a few runs show how an error varies along the curve.
    singles = [_run_curve(levels) for levels in runs[:_RUNS_FOR_ERROR]]
    shape = np.sqrt(np.mean([single.resample(value).cov ** 2 for single in singles], axis=0))
    here = shape[max(int(np.searchsorted(value, estimate.threshold, "right")) - 1, 0)]
    known = here > 0 and not estimate.probability.misses
    cov = shape * (estimate.probability.cov / here if known else math.sqrt(shares @ shares))
    if shared_start:
        start = _run_curve(runs[0][:1]).resample(np.maximum(value, runs[0][0].threshold)).cov
        cov = np.maximum(cov, start)
    dof = np.full(len(value), float(estimate.probability.dof))
    return Curve(value, probability, cov, dof, float(np.median([single.floor for single in singles])))


def _weighted_curve(weighted: Draws) -> Curve:
    count = len(weighted.value)
    # Squares of weights can underflow where the weights do not.
    unit = float(np.median(weighted.weight[weighted.weight > 0]))
    value, total = _accumulate(weighted.value, weighted.weight / unit)
    _, squares = _accumulate(weighted.value, (weighted.weight / unit) ** 2)
    value, total, squares = (column[squares > 0] for column in (value, total, squares))
    effective = total**2 / squares
    cov = np.sqrt(np.maximum(1 / effective - 1 / count, 0))
    probability = total * unit
    return Curve(value, probability, cov, effective + 1, probability[np.argmax(effective >= _FEWEST_DRAWS)])


def _spliced_curve(weighted: Draws, levels: Sequence[Level], threshold: float) -> Curve:
    """The importance draws' curve as far as they reach, continued by the levels'."""
    reach = importance_reach(weighted, levels, threshold)
    aimed, climbed = _weighted_curve(weighted), _run_curve(levels)
    value = np.unique(np.concatenate([aimed.value[aimed.value < reach], [reach], climbed.value[climbed.value > reach]]))
    aimed, climbed = aimed.resample(value), climbed.resample(value)
    joint = np.searchsorted(value, reach)
    reached, passed = min(aimed.probability[joint], 1.0), climbed.probability[joint]
    rest = (climbed.probability - passed) / (1 - passed) if passed < 1 else np.zeros(len(value))
    below = value <= reach
    probability = np.where(below, aimed.probability.clip(max=1.0), reached + (1 - reached) * rest)
    if not below[-1]:
        probability[-1] = 1.0
    # Where the levels fall far short, they are in another region, which the importance draws may seldom visit.
    here = np.searchsorted(value, threshold, "right") - 1
    apart = climbed.probability[here] < aimed.probability[here] / 3
    unseen = apart * (climbed.probability - climbed.probability[here]).clip(min=0) / aimed.probability
    cov = np.where(below, np.hypot(aimed.cov, unseen.clip(max=0.6) / 2), climbed.cov)
    dof = np.where(below, aimed.dof, climbed.dof)
    return Curve(value, probability, cov, dof, aimed.floor)


def _through(curve: Curve, threshold: float, known: Probability) -> Curve:
    """Make the curve agree with the estimate at the threshold, where they differ by rounding or a bias correction.

    Raising it to a power does so, keeps it monotone, and leaves a probability of one alone.
    """
    curve = curve.resample(np.union1d(curve.value, threshold))
    here = int(np.searchsorted(curve.value, threshold))
    wanted, found = min(known.value, 1.0), curve.probability[here]
    power = math.log(wanted) / math.log(found) if 0 < found < 1 and wanted < 1 else 1.0
    probability = curve.probability**power
    same = curve.probability == found
    probability[:here], probability[here:] = (
        probability[:here].clip(max=wanted),
        probability[here:].clip(min=wanted),
    )
    probability[same], curve.cov[same], curve.dof[same] = wanted, known.cov, known.dof
    # A run down to a probability overshoots it by up to a draw and its copies.
    least = probability[probability > 0][0]
    return replace(curve, probability=probability, floor=min(curve.floor**power, max(wanted / 2, min(least, wanted))))
