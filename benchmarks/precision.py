"""Answers to 5% with default settings, beside OpenTURNS and Pystra, as Markdown tables.

Run it with one thread: OMP_NUM_THREADS=1 python benchmarks/precision.py [--runs 200] [public large hard wall_time]
"""

import argparse
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import peers
import problems
import pymc as pm
from hard_problems import HARD, on_normals
from normal_problems import QUADRATIC_PF, linear, quadratic
from replication import print_header, print_row
from scipy import stats

import pymc_subset as pms

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import oscillator

TARGET = 0.05
COLUMNS = ("Runs", "Mean / exact", "Within 15%", "Interval covers", "Median calls", "Most calls")
PEERS = {
    "OpenTURNS subset": peers.openturns_subset,
    "OpenTURNS NAIS": peers.openturns_nais,
    "OpenTURNS cross-entropy": peers.openturns_cross_entropy,
    "Pystra subset": peers.pystra_subset,
}


def ours(simulation, runs, **options):
    """Rows of pf, calls and the ends of the interval, for seeds 0 to ``runs - 1``."""
    results = (simulation.run(random_seed=seed, progressbar=False, **options) for seed in range(runs))
    return np.array([(each.pf, each.n_evals + each.n_grad_evals, *each.interval()) for each in results])


def theirs(peer, g, dim, runs):
    """Rows of pf and calls. A run that raises counts as a pf of zero."""
    rows = []
    for seed in range(runs):
        try:
            answer = peer(g, dim, seed)
            rows.append((answer.pf, answer.calls))
        except (TypeError, RuntimeError, ValueError):
            rows.append((0.0, np.nan))
    return np.array(rows)


def cells(rows, exact):
    pf, calls, low, high = rows.T
    within, covered = np.mean(abs(pf / exact - 1) <= 0.15), np.mean((low <= exact) & (exact <= high))
    costs = f"{np.median(calls):,.0f}", f"{calls.max():,.0f}"
    return len(pf), f"{pf.mean() / exact:.3f}", f"{within:.1%}", f"{covered:.1%}", *costs


def runs_to_target(rows, exact):
    """How many such runs a mean needs for the target, judging by their scatter. None if the typical run is wrong."""
    ratio = np.nan_to_num(rows[:, 0]) / exact
    return max((ratio.std(ddof=1) / ratio.mean() / TARGET) ** 2, 1) if 0.5 < np.median(ratio) < 2 else None


def calls_to_target(rows, exact):
    if (count := runs_to_target(rows, exact)) is None:
        return f"wrong: {np.median(np.nan_to_num(rows[:, 0])) / exact:.1g}"
    return f"{float(f'{count * np.nanmean(rows[:, 1]):.2g}'):,.0f}"


def public(runs):
    names = [name for name, problem in problems.PROBLEMS.items() if problem["dim"] <= 20]
    medians = []
    print_header("Problem", "Inputs", "pf", *COLUMNS[1:])
    for name in names:
        problem, (model, g) = problems.PROBLEMS[name], problems.build(name)
        rows = ours(pms.SubsetSimulation(g, model=model), runs, target_cov=TARGET)
        medians.append(np.median(rows[:, 1]))
        print_row(name, problem["dim"], f"{problem['pf']:.1e}", *cells(rows, problem["pf"])[1:])
    print(f"\nThe median over the problems is {np.median(medians):,.0f} calls.")

    print_header("Calls to 5%", *PEERS)
    for name in names:
        problem, g = problems.PROBLEMS[name], problems.on_standard_normals(name)
        found = (theirs(peer, g, problem["dim"], max(runs // 5, 3)) for peer in PEERS.values())
        print_row(name, *(calls_to_target(rows, problem["pf"]) for rows in found))


def simulation_of(build):
    with pm.Model():
        return pms.SubsetSimulation(build())


def large(runs):
    cases = {}
    for n in (100, 1000):
        for name, g, exact in (
            ("Linear", partial(linear, n=n), stats.norm.sf(4)),
            ("Quadratic", partial(quadratic, n=n, kappa=-10), QUADRATIC_PF[-10]),
        ):
            cases[f"{name}, n = {n:,}"] = simulation_of(lambda g=g, n=n: g(pm.Normal("u", shape=n))), exact
            if n == 100:
                cases[f"{name}, n = 100, no gradient"] = on_normals(lambda m, u, g=g: g(u), n, True), exact
    model, g = problems.build("RP63")
    cases["RP63, n = 100"] = pms.SubsetSimulation(g, model=model), problems.PROBLEMS["RP63"]["pf"]
    cases["Oscillator, n = 200"] = simulation_of(partial(oscillator.build, 0.025)), 7.28e-5

    print_header("Problem", *COLUMNS, "Plain runs' calls to 5%")
    for name, (simulation, exact) in cases.items():
        rows, plain = ours(simulation, runs // 2, target_cov=TARGET), ours(simulation, runs // 2)
        print_row(name, *cells(rows, exact), calls_to_target(plain, exact))


def hard(runs):
    print_header("Problem", "Inputs", "pf", "Gradient", *COLUMNS)
    for name, (limit_state, exact, dim) in HARD.items():
        for black_box in (False, True):
            simulation = on_normals(limit_state, dim, black_box)
            rows = ours(simulation, runs // (4 if black_box else 2), target_cov=TARGET, max_evals=1_000_000)
            print_row(name, dim, f"{exact:.1e}", "no" if black_box else "yes", *cells(rows, exact))


def timed(job, *arguments, **options):
    start = time.perf_counter()
    return job(*arguments, **options), time.perf_counter() - start


def wall_time(runs, n=100):
    g, exact = partial(linear, n=n), stats.norm.sf(4)
    print_header("Linear, n = 100", "Runs timed", "Calls to 5%", "Seconds to 5%")
    with pm.Model():
        margin = g(pm.Normal("u", shape=n))
        everyday = [
            timed(pms.failure_probability, margin, random_seed=seed, progressbar=False)[1] for seed in range(runs // 4)
        ]
    rows, seconds = timed(ours, simulation_of(lambda: g(pm.Normal("u", shape=n))), runs, target_cov=TARGET)
    calls = f"{np.median(rows[:, 1]):,.0f}"
    print_row("`run(target_cov=0.05)`", runs, calls, f"{seconds / runs:.3f}")
    print_row("`failure_probability`, set-up included", len(everyday), calls, f"{np.mean(everyday):.3f}")
    for (name, peer), count in zip(PEERS.items(), (runs // 2, 5, runs // 10, runs), strict=True):
        peer(g, n, 0)
        rows, seconds = timed(theirs, peer, g, n, max(count, 3))
        needed = runs_to_target(rows, exact)
        print_row(
            name, len(rows), calls_to_target(rows, exact), f"{needed * seconds / len(rows):.2f}" if needed else ""
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (public, large, hard, wall_time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="runs of each public problem; the rest take fewer")
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts:
        parts[name](max(arguments.runs, 8))
