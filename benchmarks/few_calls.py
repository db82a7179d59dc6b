"""The surrogate and FORM, beside Pystra's active learning and OpenTURNS' FORM and SORM.

With no argument it prints every table of docs/benchmarks-surrogates.md.
"""

import argparse
import time
import warnings

import few_call_problems as tables
import numpy as np
import peers
from replication import print_header, print_row

import pymc_subset as pms

BUDGET = 300
BUDGETS = (50, 100, 300, 1000, 3000, 10_000)
PYSTRA_SECONDS = 10
COLUMNS = "Within 15%", "Covered", "Converged", "Converged, off by 2", "Median error", "Median calls", "Most calls"


def replicate(problem, seeds, max_evals):
    """A row for each run: its ratio to the reference, and whether it covered and converged, its calls and its time."""
    (model, g), rows = problem.build(), []
    for seed in seeds:
        began = time.process_time()
        result = pms.failure_probability(g, model=model, max_evals=max_evals, random_seed=seed, progressbar=False)
        (low, high), seconds = result.interval(), time.process_time() - began
        calls = result.n_evals + result.n_grad_evals
        rows.append(
            (np.nan_to_num(result.pf) / problem.pf, low <= problem.pf <= high, result.converged, calls, seconds)
        )
    return np.array(rows)


def print_runs(name, rows):
    ratio, covered, converged, calls, seconds = rows.T
    error, is_far = np.abs(ratio - 1), (ratio < 0.5) | (ratio > 2)
    counts = [f"{each.sum():.0f}" for each in (error < 0.15, covered, converged, converged * is_far)]
    figures = f"{np.median(error):.1%}", f"{np.median(calls):.0f}", f"{calls.max():.0f}"
    print_row(name, len(rows), *counts, *figures, f"{np.median(seconds):.2f}, {seconds.max():.1f}")


def by_problem(problems, runs, max_evals=BUDGET):
    print_header("Problem", "Runs", *COLUMNS, "CPU s: median, most")
    parts = []
    for name, problem in problems.items():
        parts.append(replicate(problem, range(runs), max_evals))
        print_runs(name, parts[-1])
    print_runs("**All**", np.vstack(parts))


def by_budget(runs):
    print_header("max_evals", "Runs", *COLUMNS, "CPU s: median, most")
    for budget in BUDGETS:
        # Each problem has seeds of its own, as like problems would otherwise share their luck.
        seeds = [range(runs * index, runs * (index + 1)) for index in range(len(tables.PUBLIC))]
        parts = [replicate(each, own, budget) for each, own in zip(tables.PUBLIC.values(), seeds, strict=True)]
        print_runs(f"{budget:,}", np.vstack(parts))


def pystra(runs):
    print_header("Problem", "Pystra: pf / reference", "Calls", "CPU s", "Ours: CPU s")
    for name, problem in tables.PUBLIC.items():
        for seed in range(runs):
            began = time.process_time()
            found = peers.pystra_active_learning(problem.g, problem.dim, seed, BUDGET, PYSTRA_SECONDS)
            seconds, ratio = time.process_time() - began, f"{found.pf / problem.pf:.2f}".replace("nan", "none")
            print_row(name, ratio, found.calls, f"{seconds:.1f}", f"{replicate(problem, [seed], BUDGET)[0, -1]:.2f}")


def form(_):
    print_header(
        "Problem", "beta", "FORM", "SORM", "Warns", "Calls: 1 start", "8 starts", "OpenTURNS: FORM", "SORM", "Calls"
    )
    calls = []
    for name, problem in tables.ALL_PUBLIC.items():
        model, g = problem.build()
        single, usual, curved = (
            pms.form(g, model=model, **each) for each in ({"starts": 1}, {}, {"second_order": True})
        )
        theirs = [peers.openturns_form(problem.g, problem.dim, second_order) for second_order in (False, True)]
        ratios = [
            f"{pf / problem.pf:.2f}".replace("nan", "none")
            for pf in (usual.pf, curved.pf_sorm, *(x.pf for x in theirs))
        ]
        calls.append((single.n_evals, usual.n_evals, theirs[0].calls))
        beta = f"{usual.beta:.4f}" if single.converged and usual.converged else "not converged"
        print_row(name, beta, *ratios[:2], "yes" * bool(usual.warnings), *calls[-1][:2], *ratios[2:], calls[-1][2])
    medians = [f"{each:.0f}" for each in np.median(calls, axis=0)]
    print_row("**Median**", "", "", "", "", *medians[:2], "", "", medians[2])


TABLES = {
    "public": (lambda runs: by_problem(tables.PUBLIC, runs), 40),
    "data": (lambda runs: by_problem(tables.UPDATED, runs), 20),
    "many": (lambda runs: by_problem(tables.MANY_INPUTS, runs, 1000), 10),
    "awkward": (lambda runs: by_problem(tables.AWKWARD, runs), 20),
    "budget": (by_budget, 2),
    "pystra": (pystra, 1),
    "form": (form, 1),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=", ".join(TABLES))
    parser.add_argument("--runs", type=int, help="runs of each problem")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.tables:
        print_table, usual_runs = TABLES[name]
        print_table(arguments.runs or usual_runs)
