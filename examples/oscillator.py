"""First passage of a linear oscillator under ten seconds of white-noise ground motion: 200 random variables.

The problem is that of Wang, Broccardo and Song. With the response sampled every 0.05 s, the probabilities of passing
20, 25 and 30 mm are 6.78e-3, 7.28e-5 and 2.92e-7.
"""

import numpy as np
import pymc as pm

import pymc_subset as pms

MASS, STIFFNESS, DAMPING = 6e4, 2e7, 0.1
INTENSITY, CUT_OFF, FREQUENCIES = 0.01, 15 * np.pi, 100


def harmonic_responses(times):
    """The displacement from rest under each harmonic of the ground motion: real for cosines, imaginary for sines."""
    natural = np.sqrt(STIFFNESS / MASS)
    decay, damped = DAMPING * natural, natural * np.sqrt(1 - DAMPING**2)
    spacing = CUT_OFF / FREQUENCIES
    forcing = spacing * np.arange(1, FREQUENCIES + 1)[:, None]
    steady = np.exp(1j * forcing * times)
    ringing = np.cos(damped * times) + (decay + 1j * forcing) / damped * np.sin(damped * times)
    transfer = -1 / (natural**2 - forcing**2 + 2j * decay * forcing)
    return np.sqrt(2 * INTENSITY * spacing) * transfer * (steady - np.exp(-decay * times) * ringing)


def build(x=0.025, time_step=0.05):
    """The margin of the peak displacement against ``x`` metres."""
    response = harmonic_responses(np.arange(time_step, 10 + time_step / 2, time_step))
    cosines, sines = pm.Normal("cosines", shape=FREQUENCIES), pm.Normal("sines", shape=FREQUENCIES)
    peak = pm.Deterministic("peak", (cosines @ response.real + sines @ response.imag).max())
    return x - peak


if __name__ == "__main__":
    with pm.Model():
        result = pms.SubsetSimulation(build(0.030)).run(random_seed=1)
    print(result)
    print(result.summary()[["threshold", "probability", "cov", "acceptance"]])
    print("P(peak > 20 mm), P(peak > 25 mm):", result.exceedance([0.010, 0.005]))
