"""A bar whose stiffness is a random field: how likely is it to stretch too far, before and after it is measured?

The bar has unit length, is fixed at x = 0 and carries a uniform axial load. Its stiffness is lognormal, with mean 1
and a c.o.v. of 0.1, and the correlation of its log falls as exp(-distance / 0.01). The field is a PyMC Gaussian
process on 512 cells, each with a random input of its own. Before the measurements, pf is about 1.9e-4.
"""

import numpy as np
import pymc as pm

import pymc_subset as pms

CELLS, CORRELATION_LENGTH, ALLOWED_STRETCH = 512, 0.01, 0.535
LOG_VARIANCE = np.log1p(0.1**2)
X = (np.arange(CELLS) + 0.5) / CELLS
# Where the stiffness was measured, what was read, and the relative error of a reading.
PLACES, READINGS, ERROR = np.array([0.05, 0.15, 0.25, 0.4, 0.6]), np.array([0.84, 0.9, 0.87, 0.95, 0.92]), 0.02
# Of the log. Matern12 is exp(-distance / ls); PyMC's Exponential has twice that length.
FIELD = {
    "mean_func": pm.gp.mean.Constant(-LOG_VARIANCE / 2),
    "cov_func": LOG_VARIANCE * pm.gp.cov.Matern12(1, ls=CORRELATION_LENGTH),
}


def report(label, log_stiffness):
    stretch = ((1 - X) / pm.math.exp(log_stiffness)).mean()
    result = pms.failure_probability(stretch > ALLOWED_STRETCH, target_cov=0.1, random_seed=1, progressbar=False)
    low, high = result.interval()
    print(f"{label:<20} pf {result.pf:.2e}   95% interval {low:.1e} to {high:.1e}   {result.n_evals:,} calls")


if __name__ == "__main__":
    with pm.Model():
        report("Unmeasured", pm.gp.Latent(**FIELD).prior("log_stiffness", X[:, None]))

    # With normal errors in the log, the field given the readings is again a Gaussian process. For other data, add their
    # likelihood to the model above, which takes several times as long.
    with pm.Model():
        process = pm.gp.Marginal(**FIELD)
        process.marginal_likelihood("readings", PLACES[:, None], np.log(READINGS), sigma=ERROR)
        report("After five readings", process.conditional("log_stiffness", X[:, None]))
