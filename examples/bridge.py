"""An old bridge's steel tie is to carry heavier traffic. Is it safe enough, and what do tests add?

The drawings do not give the steel's grade, so its mean strength is uncertain. Six coupons are cut from members of the
same delivery and tested, which tells about that mean but not about the tie itself. Then the bridge carries a proof
load, which shows that this tie is at least that strong.
"""

import numpy as np
import pymc as pm

import pymc_subset as pms

COUPONS = [268, 281, 259, 274, 290, 266]  # yield strength, MPa
PROOF_LOAD = 900.0  # kN, on top of the dead load


def report(label, event, **options):
    result = pms.failure_probability(event, target_cov=0.1, random_seed=1, progressbar=False, **options)
    low, high = result.interval()
    print(f"{label:<28} {result.pf:8.2e}   {low:.1e} to {high:.1e}   {result.beta:.2f}")


if __name__ == "__main__":
    print(f"{'Failure in a year':<28} {'pf':<8}   {'95% interval':<18}   beta")
    with pm.Model():
        log_mean = pm.Normal("log_mean_strength", np.log(260), 0.12)
        scatter = pm.LogNormal("scatter", np.log(0.06), 0.25)
        pm.LogNormal("coupons", log_mean, scatter, observed=COUPONS)

        # The tie is a new unit of the same steel: the same distribution, not observed.
        strength = pm.LogNormal("strength", log_mean, scatter)
        area = pms.from_moments("area", pm.Normal, mean=5600, cov=0.04)  # mm2, after corrosion
        resistance = strength * area / 1000  # kN
        dead = pms.from_moments("dead_load", pm.Normal, mean=450, cov=0.07)
        traffic = pms.from_moments("traffic", pm.Gumbel, mean=430, cov=0.15)  # the year's heaviest
        fails = dead + traffic >= resistance

        report("From the drawings", fails, ignore_data=True)
        report("After the coupon tests", fails)

        pm.Potential("survived", pm.math.switch(resistance > dead + PROOF_LOAD, 0, -np.inf))
        report("After the proof load too", fails)
