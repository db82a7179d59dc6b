"""Pilot samples, from which the proposal learns. They never count in the answer, so learning cannot bias it."""

from __future__ import annotations

import math

from pymc_subset.estimation.estimate import Progress, Stages
from pymc_subset.estimation.importance.adaptation import AdaptiveProposal
from pymc_subset.estimation.proposals.student import MOST_FITTED

# Most proposals are good after two or three small pilots. One that is not needs more draws to learn from.
PILOT_SIZES = (400, 500, 1000, 1000, 2000, 2000, 4000, 4000, 8000, 8000)
# Fewer effective draws than this say too little of their own variance.
LEAST_EFFECTIVE = 30
# Another pilot cannot repay its calls if measuring takes under this many pilots' worth, or under the second
# figure when the last refit did not bring the variance down to the third's share.
_CHEAP, _AFFORDABLE, _GAIN = 5, 20, 0.75
# By this pilot, a region that is still uncovered is not going to be learnt from the draws.
_AUDIT_FROM = 3
_DRAWS_A_DIMENSION = 40


def run_pilots(proposal: AdaptiveProposal, cov: float, most: int = len(PILOT_SIZES)) -> Stages[bool]:
    """Draw and refit until that no longer pays on the way to this c.o.v. False if no failure was drawn."""
    regions, previous = proposal.regions, math.inf
    for done, size in enumerate(PILOT_SIZES[:most], 1):
        size = min(size, regions.learning.left() if proposal.samples else regions.event.budget.left() // 3)
        if size < (PILOT_SIZES[0] // 2 if proposal.samples else LEAST_EFFECTIVE):
            break
        yield Progress(0.1, "fitting the importance density")
        sample = proposal.new_sample()
        sample.extend(size, regions.rng)
        if not sample.effective_size:
            continue
        proposal.refit()
        # A draw that makes up a tenth of the estimate is a sign of a region that the proposal does not cover.
        if sample.effective_size > 3 and len(heavy := sample.heavy(max(0.1, 8 / size))):
            regions.explore(heavy)
            continue
        variance = max(sample.relative_variance, proposal.recalled_variance())
        pilots_to_measure = variance / cov**2 / size
        has_stalled = variance > _GAIN * previous
        is_good = sample.effective_size >= LEAST_EFFECTIVE and pilots_to_measure < (
            _AFFORDABLE if has_stalled else _CHEAP
        )
        # A fit to few draws is too narrow somewhere, which in a posterior's tails means rare heavy weights.
        is_good &= regions.is_normal or proposal.fitted_size >= _DRAWS_A_DIMENSION * min(regions.dim, MOST_FITTED)
        has_news = (is_good or done >= _AUDIT_FROM) and proposal.audit()
        if is_good and not has_news:
            break
        previous = variance
    return any(sample.effective_size for sample in proposal.samples)
