"""A welded joint with a growing fatigue crack: can it stay in service for 30 years?

The crack starts from a weld defect and grows by Paris' law. The joint is inspected after 8 and after 16 years. The
first inspection finds nothing, which says little about small cracks but rules out large ones. The second finds a
crack and sizes it. What does each do to the probability that the crack reaches its critical depth, year by year?
This saves fatigue.png in the current directory.
"""

import numpy as np
import pymc as pm

import pymc_subset as pms

CYCLES_A_YEAR, EXPONENT, GEOMETRY = 1e6, 3.0, 1.12
CRITICAL_DEPTH = 20.0  # mm
SERVICE_LIFE, TARGET = 30, 3.1


def crack_growth():
    """The depth's -1/2 power as a function of the year. It falls linearly, and reaches zero as the crack runs away."""
    initial = pms.from_moments("initial_depth", pm.LogNormal, mean=0.15, cov=0.66)  # mm
    material = pms.from_moments("paris_constant", pm.LogNormal, mean=2.5e-13, cov=0.54)  # N and mm
    stress = pms.from_moments("stress_range", pm.LogNormal, mean=22.0, cov=0.15)  # MPa
    rate = material * (GEOMETRY * stress * np.sqrt(np.pi)) ** EXPONENT * CYCLES_A_YEAR / 2
    return lambda year: initial**-0.5 - rate * year


def depth(remaining):
    return pm.math.maximum(remaining, CRITICAL_DEPTH**-0.5) ** -2


def detection(depth):
    """The probability that an inspection finds a crack: one half at 0.8 mm."""
    return 1 / (1 + (0.8 / depth) ** 2)


def report(label, remaining, since, ax=None):
    """The probability that the crack is critical by each year, given all that the model has observed."""
    years = np.arange(since + 4, SERVICE_LIFE + 1, 2)
    curve = pms.failure_curve(
        remaining(years) <= CRITICAL_DEPTH**-0.5, target_cov=0.1, random_seed=1, progressbar=False
    )
    curve = curve.rename(event="year").assign_coords(year=years).assign_attrs(name=label)
    last = curve.sel(year=SERVICE_LIFE)
    print(f"{label:<34} {last.pf:8.2e}   {last.low:.1e} to {last.high:.1e}   {last.beta:.2f}")
    return pms.plot_failure_curve(curve, beta=TARGET if ax is None else None, ax=ax)


if __name__ == "__main__":
    print(f"{'Failure within 30 years':<34} {'pf':<8}   {'95% interval':<18}   beta")
    with pm.Model():
        remaining = crack_growth()
        ax = report("As designed", remaining, since=0)

        pm.Bernoulli("found_in_year_8", detection(depth(remaining(8))), observed=0)
        report("Year 8: nothing found", remaining, since=8, ax=ax)

        pm.Bernoulli("found_in_year_16", detection(depth(remaining(16))), observed=1)
        pm.Normal("sized_in_year_16", depth(remaining(16)), 0.2, observed=1.0)
        report("Year 16: a crack of 1.0 mm found", remaining, since=16, ax=ax)
    ax.legend(loc="lower right")
    ax.figure.savefig("fatigue.png", dpi=110)
