"""Draw the exceedance curve of a member under load, and save it as exceedance.png in the current directory."""

import matplotlib.pyplot as plt
import pymc as pm

import pymc_subset as pms

with pm.Model():
    capacity = pm.LogNormal("capacity", 5, 0.1)
    load = pm.Gumbel("load", 60, 6)
    result = pms.failure_probability(capacity - load, random_seed=1, progressbar=False)

print(result)
print(result.sensitivity()[["importance", "shift_sd", "failure_mean"]].round(3))

figure, (curve, draws) = plt.subplots(1, 2, figsize=(10, 3.9), layout="constrained")
pms.plot_exceedance(result, ax=curve).set(xlabel="margin: capacity less load (kN)", ylabel="P(margin ≤ value)")
pms.plot_levels(result, ["load", "capacity"], ax=draws).set(xlabel="load (kN)", ylabel="capacity (kN)")
figure.savefig("exceedance.png", dpi=130)
