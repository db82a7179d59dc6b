"""The draws behind an estimate, as weighted samples of the failure domain and of the rest."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from pymc_subset.analysis.curves import Curve, importance_reach
from pymc_subset.estimation.draws import Draws, strata
from pymc_subset.estimation.estimate import Estimate
from pymc_subset.estimation.variance import effective_families
from pymc_subset.kernels.target import Array
from pymc_subset.numerics.rows import fingerprints

# Failures with fewer families than the first figure are cut into so many blocks of neighbours instead.
_FEWEST_FAMILIES, _BLOCKS = 4, 16
_MOST_DECADES = 12


def failures(estimate: Estimate) -> Draws:
    """Draws given failure, whose weights sum to one."""
    # An importance estimate's equally weighted failures were resampled from these, which only adds noise.
    found = estimate.failures if estimate.weighted is None else estimate.weighted.failures(estimate.threshold)
    family = found.family
    if estimate.weighted is None and effective_families(family) < _FEWEST_FAMILIES:
        # Relatives are neighbours among the rows, and a copy joins its original.
        _, first, places = np.unique(fingerprints(found.position), return_index=True, return_inverse=True)
        family = first[places] * _BLOCKS // len(found)
    return replace(found.scaled_to(1), family=np.unique(family, return_inverse=True)[1])


def safe_parts(estimate: Estimate, curve: Curve) -> list[tuple[Array, Array]]:
    """Draws that have not failed, as layers of rows and weights from failure outwards. Weights sum to ``1 - pf``."""
    levels, weighted, reach = estimate.runs[0], estimate.weighted, estimate.threshold
    layers = []
    if weighted is not None:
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
