"""All the result tables of Wang, Broccardo and Song, beside the printed figures, as Markdown.

python benchmarks/paper.py [--runs 500] [table ...]
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import pymc as pm
from normal_problems import QUADRATIC_PF, WAVY_PF, linear, quadratic, wavy
from replication import print_header, print_row, replicate
from scipy import stats

import pymc_subset as pms

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import banana
import oscillator
import pushover

KERNELS = {
    "RS-HMC": pms.RSHMC(),
    "CW-MH": pms.CWMH(),
    "MH": pms.CWMH(width=1.0),
    "Newton": pms.BBHMC(hit="newton", reversible=False),
    "secant": pms.BBHMC(hit="secant", reversible=False),
    "analytic": pms.BBHMC(hit="analytic"),
    "Newton, exact": pms.BBHMC(hit="newton"),
    "secant, exact": pms.BBHMC(hit="secant"),
}
BANANA_PF = {6: 2.6661e-2, 8: 6.8676e-3, 10: 1.7982e-3, 12: 4.7650e-4, 14: 1.2743e-4}
OSCILLATOR_PF = {0.02: 6.78e-3, 0.025: 7.28e-5, 0.03: 2.92e-7}

# For each table: the heading and values of its parameter, then each kernel's printed c.o.v. and calls.
PRINTED = {
    "linear": (
        "beta",
        (2, 3, 4, 5, 6),
        {
            "RS-HMC": ((0.14, 0.25, 0.35, 0.43, 0.52), (1900, 2908, 4600, 6403, 8668)),
            "CW-MH": ((0.14, 0.27, 0.40, 0.62, 0.68), (1900, 2944, 4600, 6418, 8754)),
            "Newton": ((0.12, 0.19, 0.25, 0.29, 0.37), (3427, 7033, 16309, 25414, 37266)),
            "secant": ((0.12, 0.18, 0.24, 0.30, 0.39), (4250, 8930, 20164, 32352, 47753)),
            "analytic": ((0.12, 0.17, 0.21, 0.28, 0.35), (1900, 2836, 4600, 6400, 8731)),
        },
    ),
    "dimension": (
        "n",
        (10, 500, 1000),
        {
            "RS-HMC": ((0.32, 0.34, 0.33), (4600, 4600, 4600)),
            "CW-MH": ((0.39, 0.39, 0.39), (4600, 4600, 4600)),
            "Newton": ((0.23, 0.22, 0.24), (16557, 16416, 16340)),
            "secant": ((0.20, 0.23, 0.20), (20242, 20156, 20215)),
        },
    ),
    "quadratic": (
        "kappa",
        tuple(QUADRATIC_PF),
        {
            "RS-HMC": ((0.32, 0.26, 0.19, 0.38, 0.48, 0.56), (4547, 2906, 2566, 4825, 5384, 5441)),
            "CW-MH": ((0.37, 0.28, 0.21, 0.42, 0.56, 0.81), (4517, 2933, 2550, 4850, 5325, 5433)),
            "Newton": ((0.23, 0.17, 0.14, 0.27, 0.29, 0.31), (15089, 7132, 6425, 16066, 19384, 19747)),
            "secant": ((0.22, 0.19, 0.16, 0.26, 0.33, 0.38), (20012, 9232, 8030, 21314, 27449, 28061)),
        },
    ),
    "oscillator": (
        "x",
        tuple(OSCILLATOR_PF),
        {
            "RS-HMC": ((0.21, 0.32, 0.42), (2773, 4492, 6400)),
            "CW-MH": ((0.21, 0.35, 0.58), (2782, 4483, 6400)),
            "secant": ((0.15, 0.25, 0.32), (10211, 18551, 29653)),
        },
    ),
    "banana": (
        "r",
        tuple(BANANA_PF),
        {
            "RS-HMC": ((0.15, 0.22, 0.29, 0.37, 0.46), (1900, 2769, 2843, 3691, 4024)),
            "MH": ((0.19, 0.40, 0.75), (1900, 2750, 5675)),
            "Newton": ((0.12, 0.20, 0.26, 0.35, 0.41), (3244, 5185, 5309, 7903, 8793)),
            "secant": ((0.13, 0.21, 0.26, 0.36, 0.43), (4218, 5269, 7250, 10406, 11271)),
        },
    ),
    # The paper's lag of 0 is no thinning at all. Its row for independent draws is the banana's last.
    "thinning": ("thin", (1, 3, 5, 10), {"RS-HMC": ((0.71, 0.54, 0.44, 0.47), (None,) * 4)}),
    "pushover": ("x", (0.12,), {"RS-HMC": ((0.33,), (3700,)), "CW-MH": ((0.41,), (3700,))}),
    "wavy": (
        "n",
        (2,),
        {name: ((None,), (None,)) for name in ("RS-HMC", "Newton", "secant", "Newton, exact", "secant, exact")},
    ),
}


def on_normals(function, n, **parameters):
    return lambda: function(pm.Normal("u", shape=n), n, **parameters)


def problem(table, value):
    """The builder of the limit state, the reference, the space, and the options of the run."""
    match table:
        case "linear":
            return on_normals(linear, 100, beta=value), stats.norm.sf(value), "normal", {}
        case "dimension":
            return on_normals(linear, value), stats.norm.sf(4), "normal", {}
        case "quadratic":
            return on_normals(quadratic, 100, kappa=value), QUADRATIC_PF[value], "normal", {}
        case "oscillator":
            return partial(oscillator.build, value), OSCILLATOR_PF[value], "normal", {}
        case "banana":
            return partial(banana.build, value), BANANA_PF[value], "model", {}
        case "thinning":
            return partial(banana.build, 14), BANANA_PF[14], "model", {"start": "hmc", "thin": value}
        case "pushover":
            return pushover.build, 4.4621e-4, "model", {}
        case "wavy":
            return lambda: wavy(pm.Normal("u", shape=2)), WAVY_PF, "normal", {}


def beside(ours, printed, form):
    """Our figure with the printed one in brackets; in bold if it is over 1.2 times that."""
    if printed is None:
        return format(ours, form)
    text = f"{ours:{form}} ({printed:{form}})"
    return f"**{text}**" if ours > 1.2 * printed else text


def print_table(table, runs, kernels):
    heading, values, printed = PRINTED[table]
    print(f"\n## {table.capitalize()}")
    print_header("Kernel", heading, "Mean / reference", "c.o.v. (paper)", "Calls (paper)", "Covered")
    for name, (covs, calls) in printed.items():
        for value, cov, count in zip(values, covs, calls, strict=False) if name in kernels else ():
            build, reference, space, options = problem(table, value)
            with pm.Model():
                simulation = pms.SubsetSimulation(build(), kernel=KERNELS[name], space=space)
            found = replicate(simulation, reference, runs, **options)
            mean = f"{found.mean:.2f} ± {found.error:.2f}"
            print_row(
                name,
                value,
                f"**{mean}**" if abs(found.mean - 1) > 0.1 else mean,
                beside(found.cov, cov, ".2f"),
                beside(found.calls, count, ",.0f"),
                f"{found.covered:.0%}",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(PRINTED), help=", ".join(PRINTED))
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--kernels", nargs="+", choices=list(KERNELS), default=list(KERNELS))
    arguments = parser.parse_args()
    for each in arguments.tables:
        print_table(each, arguments.runs, arguments.kernels)
