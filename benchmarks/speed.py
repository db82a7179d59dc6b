"""Time and memory of plain runs: beside the peers, from a cold start, as the size grows, and by leapfrog.

Run it on an idle machine, with one thread: OMP_NUM_THREADS=1 python benchmarks/speed.py
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
from normal_problems import linear
from peers import PYSTRA_REPLICATIONS, openturns_subset, pystra_subset
from replication import print_header, print_row

import pymc_subset as pms

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.insert(0, str(EXAMPLES))
import banana  # noqa: E402

COLD_START = """
import time
import pymc as pm
start = time.perf_counter()
import pymc_subset as pms, banana, demo
with pm.Model():
    pms.{call}
print(time.perf_counter() - start)
"""
SMALL = 'pm.LogNormal("r", 5, 0.1) - pm.Gumbel("s", 60, 6)'


def seconds(jobs, repeats):
    """The median time of each job, a function of a seed. They take turns, so that noise falls on all alike."""
    times = np.empty((repeats + 1, len(jobs)))
    for seed, row in enumerate(times):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job(seed)
            row[index] = time.perf_counter() - start
    return np.median(times[1:], axis=0)


def runner(build, **options):
    with pm.Model():
        simulation = pms.SubsetSimulation(build(), **options)
    return lambda seed: simulation.run(random_seed=seed, progressbar=False)


def linear_runner(n, **options):
    return runner(lambda: linear(pm.Normal("u", shape=n), n), **options)


def against_peers():
    print_header("n", "pymc_subset", "Pystra", "OpenTURNS", "NumPy's normals alone", "Ratio to Pystra")
    for n, repeats in ((100, 100), (1000, 30)):
        g = partial(linear, n=n)

        def normals(seed, n=n):
            rng = np.random.default_rng(seed)
            for _ in range(46):
                rng.standard_normal((100, n))

        ours, pystra, floor = seconds([linear_runner(n), partial(pystra_subset, g, n), normals], repeats)
        (openturns,) = seconds([partial(openturns_subset, g, n)], 3)
        pystra /= PYSTRA_REPLICATIONS
        times = (f"{1e3 * each:,.1f} ms" for each in (ours, pystra, openturns, floor))
        print_row(n, *times, f"{ours / pystra:.2f}")


def cold_starts():
    print_header("First answer, with an empty compile cache", "Seconds after importing PyMC")
    for name, call in {
        "Lognormal against Gumbel, one run": f"SubsetSimulation({SMALL}).run(progressbar=False)",
        "The same to 5%": f"failure_probability({SMALL}, progressbar=False)",
        "The demo's oscillator to 5%": "failure_probability(demo.build(), progressbar=False)",
        "The banana by leapfrog": "SubsetSimulation(banana.build(), space='model').run(progressbar=False)",
    }.items():
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-c", COLD_START.format(call=call)]
            output = subprocess.check_output(command, env=environment, cwd=EXAMPLES)
        print_row(name, f"{float(output):.2f}")


def scaling():
    print_header("Draws", "n", "Time", "Peak memory", "Draws kept", "Peak / kept")
    for draws, n in ((1000, 100), (10_000, 100), (1000, 1000), (10_000, 1000)):
        run = linear_runner(n, draws=draws)
        (duration,) = seconds([run], 7)
        tracemalloc.start()
        result = run(0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        kept = 8 * draws * n * len(result.thresholds)
        sizes = (f"{size / 1e6:,.1f} MB" for size in (peak, kept))
        print_row(f"{draws:,}", f"{n:,}", f"{1e3 * duration:,.0f} ms", *sizes, f"{peak / kept:.2f}")


def leapfrog():
    print_header("Banana, r = 12", "Normal space", "Model space", "Ratio")
    normal, model = seconds([runner(banana.build, space=space) for space in ("normal", "model")], 50)
    print_row("A warm run", f"{1e3 * normal:.1f} ms", f"{1e3 * model:.1f} ms", f"{model / normal:.1f}")


if __name__ == "__main__":
    for part in (against_peers, cold_starts, scaling, leapfrog):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
