"""Black boxes of engineering size, beside OpenTURNS.

With no argument it prints every table of docs/benchmarks-large.md.
"""

import argparse
import math
import resource
import time
import warnings
from dataclasses import replace

import large_problems as large
import numpy as np
import peers
from replication import print_header, print_row

import pymc_subset as pms

# A problem whose first run takes longer than this gets a quarter of the runs.
SLOW_SECONDS = 20
COLUMNS = (
    *("Runs", "Mean", "Within 15%", "Within 25%", "Covered", "Converged", "Silent, off by 2", "Median error"),
    *("Calls: median, most", "Own CPU s: median, most"),
)


def replicate(problem, runs, max_evals, with_coarse=False):
    """A row for each run. Its own CPU time leaves out that of the solver and of the coarse model."""
    rows, theirs = [], []

    def timed(function):
        def call(*inputs):
            began, outputs = time.process_time(), function(*inputs)
            theirs.append(time.process_time() - began)
            return outputs

        return function and call

    problem = replace(problem, solver=timed(problem.solver), coarse=timed(problem.coarse))
    model, event, batches = problem.build(with_coarse)
    while len(rows) < runs:
        batches.clear()
        theirs.clear()
        began = time.process_time()
        result = pms.failure_probability(
            event, model=model, max_evals=max_evals, random_seed=len(rows), progressbar=False
        )
        seconds, (low, high) = time.process_time() - began, result.interval()
        runs = runs if rows or seconds < SLOW_SECONDS else math.ceil(runs / 4)
        flags = low <= problem.pf <= high, result.converged, result.converged and not result.warnings
        rows.append((result.pf / problem.pf, *flags, sum(batches), seconds - sum(theirs)))
    return np.array(rows)


def print_runs(name, max_evals, rows, *more):
    ratio, covered, converged, silent, calls, seconds = rows.T
    error, is_far = np.nan_to_num(np.abs(ratio - 1), nan=np.inf), ~(np.abs(np.log(ratio)) < math.log(2))
    counts = [f"{each.sum():.0f}" for each in (error < 0.15, error < 0.25, covered, converged, silent * is_far)]
    costs = f"{np.median(calls):,.0f}; {calls.max():,.0f}", f"{np.median(seconds):.1f}; {seconds.max():.1f}"
    budget = f"{max_evals:,}" if max_evals else "none"
    print_row(name, budget, len(rows), f"{ratio.mean():.2f}", *counts, f"{np.median(error):.0%}", *costs, *more)


def table(problems, runs, budget, with_coarse=False):
    print_header("Problem", "max_evals", *COLUMNS)
    for name, problem in problems.items():
        print_runs(name, budget(problem.dim), replicate(problem, runs, budget(problem.dim), with_coarse))


def of_peer(answers, problem):
    """The median error and calls. A run that raised, or that reached no failure, has an error of 100%."""
    ratio, calls = np.array([(each.pf / problem.pf, each.calls) for each in answers]).T
    error = np.median(np.abs(np.nan_to_num(ratio) - 1))
    return f"{error:.0%}", f"{np.nanmedian(calls):,.0f}".replace("nan", "it raises")


def smooth(runs):
    print_header("Problem", "max_evals", *COLUMNS, "OpenTURNS: median error", "Calls")
    for name, problem in large.SMOOTH.items():
        for budget in (4 * problem.dim + 200, 3000):
            answers = [peers.openturns_form_sampling(problem.g, problem.dim, seed, budget) for seed in range(runs)]
            print_runs(name, budget, replicate(problem, runs, budget), *of_peer(answers, problem))


def every(runs):
    table(large.EVERY, runs, lambda inputs: 2 * inputs + 400)
    print(f"\nThe process took up to {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB.")


def rough(runs):
    """OpenTURNS' levels are sized from the true pf, so that they take about 3,000 calls."""

    def peer(problem, seed):
        try:
            draws = 3000 // math.ceil(-math.log10(problem.pf)) // 10 * 10
            return peers.openturns_subset(problem.g, problem.dim, seed, draws)
        except (RuntimeError, TypeError, ValueError):
            return peers.Answer(np.nan, np.nan, np.nan)

    print_header("Problem", "max_evals", *COLUMNS, "OpenTURNS: median error", "Calls")
    for name, problem in large.ROUGH.items():
        print_runs(name, 500, replicate(problem, runs, 500), "", "")
        answers = [peer(problem, seed) for seed in range(runs)]
        print_runs(name, 3000, replicate(problem, runs, 3000), *of_peer(answers, problem))


TABLES = {
    "smooth": smooth,
    "every": every,
    "coarse": lambda runs: table(large.WITH_COARSE, runs, lambda _: 500, with_coarse=True),
    "darcy": lambda runs: table(large.DARCY, runs, lambda _: 3000),
    "rough": rough,
    "defaults": lambda runs: table(large.SMOOTH | large.ROUGH | large.DARCY, runs, lambda _: None),
    "hidden": lambda runs: table(large.HIDDEN, runs * 5 // 2, lambda _: 300),
    "hidden_defaults": lambda runs: table(large.HIDDEN, runs * 5 // 2, lambda _: None),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--runs", type=int, default=40)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for chosen in arguments.tables or TABLES:
        TABLES[chosen](arguments.runs)
