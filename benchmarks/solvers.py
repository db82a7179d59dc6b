"""Parallel speed-up and overhead per call of `simulator`, as a Markdown table.

Run it on an idle machine with at least two cores: python benchmarks/solvers.py
"""

import functools
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pymc as pm

import pymc_subset as pms


def margin(x, y):
    return 3.5 - (x + y) / 2**0.5


def busy(x, y):
    """Burns 20 ms of its own processor time, so that sharing a core cannot pass for a speed-up."""
    end = time.thread_time() + 0.02
    while time.thread_time() < end:
        pass
    return margin(x, y)


def sleeping(x, y):
    time.sleep(0.02)
    return margin(x, y)


def prepare(limit_state, draws, threshold=0.0):
    with pm.Model():
        return pms.SubsetSimulation(limit_state(pm.Normal("x"), pm.Normal("y")), draws=draws, threshold=threshold)


def timed(simulation, seed=1):
    start = time.perf_counter()
    result = simulation.run(random_seed=seed, progressbar=False)
    return time.perf_counter() - start, result


def speed_up(solver, pool, workers, draws, threshold):
    """The wall time of a whole run on one worker over that on several."""
    runs = []
    for count in (1, workers):
        with pool(count) as executor:
            # Starting the workers is not part of a run.
            list(executor.map(time.sleep, [0.05] * count))
            runs.append(timed(prepare(pms.simulator(solver, executor=executor), draws, threshold)))
    (serial, expected), (parallel, result) = runs
    assert (result.pf, result.n_evals) == (expected.pf, expected.n_evals)
    return f"{serial / parallel:.2f} times ({serial:.1f} s to {parallel:.1f} s, {result.n_evals:,} calls)"


def overhead(**options):
    """Seconds per call of a whole run around a solver that takes no time. New seeds defeat a journal."""
    simulation = prepare(pms.simulator(margin, **options), draws=1000)
    return min(seconds / result.n_evals for seconds, result in map(functools.partial(timed, simulation), range(5)))


def resumption(path):
    """Seconds per point of a run that finds every point in its journal."""
    simulation = prepare(pms.simulator(margin, journal=path), draws=1000)
    timed(simulation)
    return min(seconds / result.n_evals for seconds, result in (timed(simulation) for _ in range(3)))


def main():
    print(f"| Measurement ({os.cpu_count()} cores) | Result | Target |\n|---|---|---|")
    print(f"| Overhead per call | {overhead() * 1e6:.0f} us | under 50 us |")
    with tempfile.TemporaryDirectory() as folder:
        cost = overhead(journal=Path(folder, "runs.db"))
        replay = resumption(Path(folder, "resumed.db"))
    print(f"| Overhead per call, with a journal | {cost * 1e6:.0f} us | under 1,000 us |")
    print(f"| Time per point taken from a journal | {replay * 1e6:.0f} us | under 50 us |")
    gain = speed_up(busy, ProcessPoolExecutor, workers=2, draws=200, threshold=0.0)
    print(f"| 20 ms CPU-bound solver, 2 processes | {gain} | 1.7 times |")
    gain = speed_up(sleeping, ThreadPoolExecutor, workers=32, draws=1000, threshold=1.0)
    print(f"| 20 ms sleeping solver, 32 threads | {gain} | 20 times |")


if __name__ == "__main__":
    main()
