"""The lightest column with a reliability index of 2.5, found by SciPy from the derivatives of beta.

A rectangular section of width b and depth h carries a correlated axial force and moment (Kuschel and Rackwitz 1997).
The least area is at b = 8.648, h = 25. This saves short_column.png in the current directory.
"""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import optimize

import pymc_subset as pms

TARGET, BOUNDS = 2.5, [(5, 15), (15, 25)]

with pm.Model() as model:
    b, h = pm.Data("b", 14.0), pm.Data("h", 20.0)
    loads = pm.MvNormal("loads", [500, 2000], [[100**2, 20_000], [20_000, 400**2]])
    strength = pms.from_moments("strength", pm.LogNormal, mean=5, cov=0.1)
    margin = 1 - 4 * loads[1] / (b * h**2 * strength) - (loads[0] / (b * h * strength)) ** 2
    simulation = pms.SubsetSimulation(margin)

path = []


@cache
def assess(width, depth):
    """One run gives both the constraint and its gradient."""
    pm.set_data({"b": width, "h": depth}, model=model)
    result = simulation.run(target_cov=0.02, wrt=["b", "h"], random_seed=1, progressbar=False)
    print(f"b {width:6.3f}  h {depth:6.3f}  area {width * depth:5.1f}  pf {result.pf:.2e}  beta {result.beta:.3f}")
    path.append((width, depth))
    return result


# Beta is noisy by about 0.007 here, so the optimiser must not be asked for more than that.
best = optimize.minimize(
    lambda x: (x[0] * x[1], x[::-1]),
    [14.0, 20.0],
    jac=True,
    method="SLSQP",
    bounds=BOUNDS,
    constraints={
        "type": "ineq",
        "fun": lambda x: 20 * (assess(*x).beta - TARGET),
        "jac": lambda x: 20 * assess(*x).derivatives()["d_beta"].to_numpy(),
    },
    options={"ftol": 0.3},
)
print(f"{best.message}: b = {best.x[0]:.3f}, h = {best.x[1]:.3f}")

depths, widths = [18.0, 20.0, 22.5, 25.0], []
for depth in depths:
    pm.set_data({"h": depth}, model=model)
    found = pms.design(margin, "b", bounds=(5, 20), beta=TARGET, model=model, random_seed=1, progressbar=False)
    widths.append(found.value)

figure, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
grid = np.meshgrid(np.linspace(6, 15, 50), np.linspace(17, 25.5, 50))
ax.clabel(ax.contour(*grid, grid[0] * grid[1], 6, colors="0.6", linewidths=0.7), fmt="area %d", fontsize="small")
ax.plot(widths, depths, color="#0072b2", label=rf"$\beta$ = {TARGET}, by pms.design")
ax.fill_betweenx(depths, 6, widths, color="#0072b2", alpha=0.1, linewidth=0, label="not safe enough")
ax.plot(*np.transpose(path), "o--", color="#d55e00", markersize=4, label="SciPy's steps")
ax.plot(*best.x, "*", color="#d55e00", markersize=15, label="least area")
ax.set(xlabel="width b", ylabel="depth h", xlim=(6, 15), ylim=(18, 25.4))
ax.legend(loc="upper right", framealpha=1)
figure.savefig("short_column.png", dpi=110)
