"""A three-storey shear frame under lateral load, which fails if a storey drifts by more than 0.12 m.

This is a repaired form of Wang, Broccardo and Song's problem. As they print it, the storey shears are some 70 times
the yield force, and a perfectly plastic storey has no equilibrium. Here the floor forces are a hundredth of theirs,
and a storey keeps 5% of its stiffness after yielding. The failure probability is 4.462e-4.
"""

import numpy as np
import pymc as pm

import pymc_subset as pms

MEAN_STIFFNESS, COV, CORRELATION = np.array([3.0e8, 2.8e8, 1.5e8]), 0.1, 0.6
FLOOR_FORCE = np.array([1.645e6, 2.585e6, 4.7e6])
YIELD_DRIFT, HARDENING, LIMIT = 0.04, 0.05, 0.12


def build():
    pm.modelcontext(None).add_coord("storey", [1, 2, 3])
    # The correlation is that of the stiffnesses; this is the covariance that it gives their logarithms.
    log_covariance = np.log1p(COV**2 * np.where(np.eye(3), 1, CORRELATION))
    log_mean = np.log(MEAN_STIFFNESS) - np.diag(log_covariance) / 2
    stiffness = pm.math.exp(pm.MvNormal("log_stiffness", log_mean, log_covariance, dims="storey"))

    shear = np.cumsum(FLOOR_FORCE[::-1])[::-1]
    elastic = shear / stiffness
    yielded = YIELD_DRIFT + (elastic - YIELD_DRIFT) / HARDENING
    drift = pm.Deterministic("drift", pm.math.maximum(elastic, yielded), dims="storey")
    return LIMIT - drift.max()


if __name__ == "__main__":
    with pm.Model():
        result = pms.SubsetSimulation(build(), space="model").run(random_seed=1)
    print(result)
    print("Mean drift given failure:", result.failure["posterior"]["drift"].mean(["chain", "draw"]).values.round(3))
