"""A banana-shaped density that fails outside an ellipse, in both of its tails.

The problem is that of Wang, Broccardo and Song. At r = 12 the failure probability is 4.765e-4. It is solved twice:
by exact rotation in standard normal space, and by leapfrog on the model's own log-density.
"""

import numpy as np
import pymc as pm

import pymc_subset as pms

A, B, RHO = 1.15, 0.5, 0.9


def banana():
    x = pm.Normal("x", 0, A)
    y = pm.Normal("y", RHO * x / A**2 + B * ((x / A) ** 2 + A**2), np.sqrt(1 - RHO**2) / A)
    return x, y


def build(r=12.0):
    x, y = banana()
    along, across = (x + y) / np.sqrt(2), (x - y) / np.sqrt(2)
    return r**2 - along**2 - (across / 0.5) ** 2


if __name__ == "__main__":
    with pm.Model():
        g = build()
        for space in ("normal", "model"):
            print(pms.SubsetSimulation(g, space=space).run(random_seed=1))
