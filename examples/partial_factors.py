"""Partial factors for a design code, by FORM and by sampling.

A member of size z resists a permanent load and two variable ones (Caprani and Khan 2023). It is sized for beta = 4.3,
and each factor is an input's value at the design point over its characteristic value. FORM gives z = 3.043, at which
the true pf is 1.87 times the target. This saves partial_factors.png in the current directory.
"""

import warnings

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm
from scipy import optimize

import pymc_subset as pms

TARGET, SIZES = 4.3, (2.0, 5.0)

with pm.Model() as model:
    size = pm.Data("z", 3.0)
    resistance = pms.from_moments("R", pm.LogNormal, mean=1, cov=0.15)
    permanent = pm.Normal("G", 1, 0.1)
    imposed = pms.from_moments("Q1", pm.Gumbel, mean=1, cov=0.2)
    wind = pms.from_moments("Q2", pm.Gumbel, mean=0.77, cov=0.4 / 0.77)
    margin = size * resistance - 0.4 * permanent - 0.6 * imposed - 0.3 * wind

    def by_form(z):
        pm.set_data({"z": z})
        return pms.form(margin)

    # FORM warns of the boundary's curvature at every z. Once, at the last, is enough.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        form_size = optimize.brentq(lambda z: by_form(z).beta - TARGET, *SIZES, xtol=1e-4)
    form = by_form(form_size)
    check = pms.failure_probability(margin, random_seed=1, progressbar=False)
    sampled = pms.design(margin, "z", bounds=SIZES, beta=TARGET, random_seed=1, progressbar=False)

print(f"FORM:     z = {form_size:.3f}. There pf is {check.pf:.3g}, and not {form.pf:.3g}.")
print("Sampling: z = {:.3f}, between {:.3f} and {:.3f}.".format(sampled.value, *sampled.interval()))

# The 5% quantile of R, the mean of G, and the 98% quantiles of the variable loads.
characteristic = pd.Series({"R": 0.7738, "G": 1.0, "Q1": 1.5185, "Q2": 1.8069})
points = {"FORM": form.design_point, "sampling": sampled.result.design_point()}
factors = pd.DataFrame({way: point.to_pandas() / characteristic for way, point in points.items()})
factors = factors.loc[characteristic.index]
shares = pd.DataFrame({"FORM": form.alpha**2, "sampling": sampled.result.sensitivity()["importance"]})
print(pd.concat({"factor": factors, "importance": shares}, axis=1).round(3))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
bars = {"color": ["#e69f00", "#0072b2"], "rot": 0}
factors.plot.bar(ax=left, ylabel="design value / characteristic value", legend=False, **bars)
left.axhline(1, color="0.3", linewidth=0.8)
shares.loc[factors.index].plot.bar(ax=right, ylabel=r"importance ($\alpha^2$ in FORM)", xlabel="", **bars)
right.legend([f"FORM, z = {form_size:.2f}", f"sampling, z = {sampled.value:.2f}"])
right.set_ylim(0, 0.5)
figure.savefig("partial_factors.png", dpi=110)
