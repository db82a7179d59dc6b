"""Derivatives, design to a target and failure curves, against exact answers.

python benchmarks/decisions.py [derivatives|design|curves] [--runs N] [--only PROBLEM]
"""

import argparse
import time
import warnings

import decision_problems as problems
import numpy as np
import pymc as pm
from replication import print_header, print_row
from scipy import optimize, stats

import pymc_subset as pms

QUIET = {"progressbar": False}
# Each problem's target c.o.v., where None is a plain run, and the share of --runs that it gets.
DERIVATIVES = [
    (problems.lognormal_pair, 0.05, 1),
    (problems.lognormal_pair, None, 1),
    (problems.short_column, 0.05, 1),
    (problems.short_column_as_a_solver, 0.05, 0.5),
    (problems.unequal_series, 0.05, 0.5),
    (problems.parallel_system, 0.05, 0.5),
    (problems.uniform_corner, 0.05, 0.5),
    (problems.measured_strength, 0.05, 1),
    (problems.many_rates, 0.1, 0.2),
]
# Whether each is cumulative, and its share of --runs.
CURVES = [
    (problems.degrading_member, True, 0.1),
    (problems.degrading_member, False, 0.05),
    (problems.two_sided_fragility, False, 0.05),
    (problems.measured_member, True, 0.1),
]


def calls(result):
    return result.n_evals + result.n_grad_evals


def slopes(exact, values):
    """Of the logarithm, by central differences."""
    ends = [[exact(**values | {name: value * (1 + side * 1e-6)}) for side in (-1, 1)] for name, value in values.items()]
    return np.diff(np.log(ends))[:, 0] / (2e-6 * np.array(list(values.values())))


def derivatives(runs, only):
    print_header(
        "Problem", "Target", "Runs", "By", "Exact", "Mean / exact", "Scatter", "Stated", "Covers", "More calls"
    )
    for problem, cov, share in DERIVATIVES:
        if only not in (None, problem.__name__):
            continue
        with pm.Model() as model:
            g, exact = problem()
            simulation = pms.SubsetSimulation(g)
        values = {each.name: float(each.get_value()) for each in model.data_vars}
        count = max(round(share * runs), 2)
        results = [simulation.run(target_cov=cov, wrt=list(values), random_seed=seed, **QUIET) for seed in range(count)]
        more = max(
            calls(results[seed]) / calls(simulation.run(target_cov=cov, random_seed=seed, **QUIET)) for seed in range(2)
        )
        for name, truth in zip(values, slopes(exact, values), strict=True):
            found, error = np.array([each.derivatives().loc[name].iloc[:2] / truth for each in results]).T
            figures = f"{found.mean():.3f}", f"{found.std(ddof=1):.1%}", f"{np.sqrt(np.mean(error**2)):.1%}"
            covers = np.mean(np.abs(found - 1) <= 1.96 * np.abs(error))
            label = problem.__name__.replace("_", " ")
            print_row(label, cov or "plain", count, name, f"{truth:.4g}", *figures, f"{covers:.0%}", f"{more - 1:.0%}")


def design(runs, only):
    print_header("Runs", "Exact b", "Mean b", "Within 0.5%", "Beta within 0.03", "Covers", "Calls / one answer's")
    exact = optimize.brentq(lambda b: stats.norm.isf(problems.short_column_pf(b, 25.0)) - 2.5, 5, 15)
    with pm.Model():
        g, _ = problems.short_column()
        found = [pms.design(g, "b", bounds=(5, 15), beta=2.5, random_seed=seed, **QUIET) for seed in range(runs)]
    value, ratio = np.array([[each.value, calls(each)] for each in found]).T
    ratio /= np.median([calls(each.result) for each in found])
    beta = stats.norm.isf([problems.short_column_pf(b, 25.0) for b in value])
    covers = [each.interval()[0] <= exact <= each.interval()[1] for each in found]
    shares = (f"{np.mean(each):.0%}" for each in (abs(value / exact - 1) <= 0.005, abs(beta - 2.5) <= 0.03, covers))
    print_row(
        runs, f"{exact:.4f}", f"{value.mean():.4f}", *shares, f"median {np.median(ratio):.1f}, most {ratio.max():.1f}"
    )


def curves(runs, only):
    print_header(
        "Problem", "Runs", "pf", "All within 15%", "Worst", "Mean / exact", "Covers", "Calls", "Dearest point", "Ratio"
    )
    for problem, cumulative, share in CURVES:
        if only not in (None, problem.__name__):
            continue
        count = max(round(share * runs), 1)
        with pm.Model(coords={"year": problems.YEARS}):
            events, exact = problem(cumulative)
            found = [pms.failure_curve(events, cumulative=cumulative, random_seed=s, **QUIET) for s in range(count)]
            points = [events[: at + 1].any() if cumulative else events[at] for at in (0, 9, 24, 49)]
            dearest = max(calls(pms.failure_probability(each, random_seed=0, **QUIET)) for each in points)
        ratio, cost = np.array([each["pf"] / exact for each in found]), np.array([calls(each) for each in found])
        covers = np.mean([(each["low"] <= exact) & (exact <= each["high"]) for each in found])
        print_row(
            problem.__name__.replace("_", " ") + ", cumulative" * cumulative,
            count,
            f"{exact[0]:.1e} to {exact[-1]:.1e}",
            f"{np.sum(abs(ratio - 1).max(axis=1) <= 0.15)} of {count}",
            f"{abs(ratio - 1).max():.0%}",
            f"{ratio.mean():.3f}",
            f"{covers:.0%}",
            f"{np.median(cost):,.0f}",
            f"{dearest:,}",
            f"median {np.median(cost) / dearest:.1f}, most {cost.max() / dearest:.1f}",
        )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (derivatives, design, curves)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--only")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in [arguments.part] if arguments.part else parts:
        parts[name](arguments.runs, arguments.only)
    print(f"\n{time.process_time():.0f} CPU seconds")
