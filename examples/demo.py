"""How likely is a piece of equipment to break loose from a vibrating structure?

A light secondary mass sits on a primary one, and white noise shakes both. The secondary spring fails when its peak
force, three times the root mean square, passes its capacity. The problem is Der Kiureghian and De Stefano's, with
the inputs of UQTestFuns' damped oscillator; its failure probability is 4.43e-5.
"""

import numpy as np
import pymc as pm

import pymc_subset as pms


def build():
    def lognormal(name, mean, cov):
        return pms.from_moments(name, pm.LogNormal, mean=mean, cov=cov)

    m_p, m_s = lognormal("primary_mass", 1.5, 0.1), lognormal("secondary_mass", 0.01, 0.1)
    k_p, k_s = lognormal("primary_stiffness", 1.0, 0.2), lognormal("secondary_stiffness", 0.01, 0.2)
    z_p, z_s = lognormal("primary_damping", 0.05, 0.4), lognormal("secondary_damping", 0.02, 0.5)
    intensity = lognormal("noise_intensity", 100.0, 0.1)
    capacity = lognormal("capacity", 21.5, 0.1)

    w_p, w_s = pm.math.sqrt(k_p / m_p), pm.math.sqrt(k_s / m_s)
    w_mean, z_mean = (w_p + w_s) / 2, (z_p + z_s) / 2
    detuning = (w_p - w_s) / w_mean
    coupling = z_p * z_s * (4 * z_mean**2 + detuning**2) + m_s / m_p * z_mean**2
    mean_square = np.pi * intensity * w_p * (z_p * w_p**3 + z_s * w_s**3) / (16 * w_s**3 * w_mean**4 * coupling)
    peak_force = pm.Deterministic("peak_force", 3 * k_s * pm.math.sqrt(mean_square))
    return peak_force >= capacity


if __name__ == "__main__":
    with pm.Model():
        result = pms.failure_probability(build(), random_seed=1)
    print(result)
    print(result.sensitivity()[["importance", "shift_sd", "failure_mean"]].round(3))
