"""The draws behind an estimate, as weighted samples of the failure domain and of the rest."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from pymc_subset.analysis.curves import Curve, importance_reach, strata
from pymc_subset.estimation.estimate import Estimate
from pymc_subset.estimation.variance import effective_families
from pymc_subset.kernels.target import Array

_GROUPS = 32
_BLOCKS = 16
_FEWEST_FAMILIES = 4
_MOST_DECADES = 12


@dataclass(frozen=True)
class Failures:
    """Draws given failure, as rows. The weights sum to one, and different groups are nearly independent."""

    position: Array
    weight: Array
    group: Array


def failures(estimate: Estimate) -> Failures:
    weighted = estimate.weighted
    if weighted is not None and estimate.estimator == "importance":
        # The equally weighted draws were resampled from these, which only adds noise.
        failed = (weighted.value <= estimate.threshold) & (weighted.weight > 0)
        weight = weighted.weight[failed]
        return Failures(weighted.position[failed], weight / weight.sum(), np.arange(len(weight)) % _GROUPS)
    position, last = estimate.failure_position, estimate.runs[0][-1]
    family = last.family[last.survives]
    if estimate.estimator != "subset" or effective_families(family) < _FEWEST_FAMILIES:
        # Relatives are neighbours among the rows, and a copy joins its original.
        _, first, places = np.unique(fingerprints(position), return_index=True, return_inverse=True)
        family = first[places] * _BLOCKS // len(position)
    group = np.unique(family, return_inverse=True)[1] % _GROUPS
    return Failures(position, np.full(len(position), 1 / len(position)), group)


def safe_parts(estimate: Estimate, curve: Curve) -> list[tuple[Array, Array]]:
    """Draws that have not failed, as layers of rows and weights from failure outwards. Weights sum to ``1 - pf``."""
    levels, weighted, reach = estimate.runs[0], estimate.weighted, estimate.threshold
    layers = []
    if weighted is not None and estimate.estimator == "importance":
        reach = importance_reach(weighted, levels, estimate.threshold)
        # About a decade of probability a layer, as in the levels.
        decades = curve.quantile(estimate.probability.value * 10.0 ** np.arange(1, _MOST_DECADES))
        tops = [*decades[(estimate.threshold < decades) & (decades < reach)], reach]
        for bottom, top in itertools.pairwise([estimate.threshold, *tops]):
            chosen = (bottom < weighted.value) & (weighted.value <= top) & (weighted.weight > 0)
            layers.append((weighted.position[chosen], weighted.weight[chosen], top))
    for level, own, _ in reversed(strata(levels)):
        rows = level.position[own & (level.value > reach)]
        layers.append((rows, np.ones(len(rows)), level.bound))
    parts, under = [], min(estimate.probability.value, 1.0)
    for rows, weight, top in layers:
        if len(rows):
            # The curve knows each layer's probability better than the first run does, if more was done.
            up_to = float(curve.resample(np.array([top])).probability[0])
            parts.append((rows, weight / weight.sum() * (up_to - under)))
            under = up_to
    return parts


def fingerprints(rows: Array) -> Array:
    """A number for each row, equal for copies and in practice for no others."""
    return np.einsum("ij,j->i", rows, np.sqrt(np.arange(2.0, rows.shape[1] + 2)))
