"""Many seeded runs of one simulation, summed up against a reference value, and Markdown tables of them."""

import warnings
from typing import NamedTuple

import numpy as np


class Replication(NamedTuple):
    """``mean`` and its standard ``error`` are relative to the reference."""

    mean: float
    error: float
    cov: float
    calls: float
    covered: float
    warned: float


def replicate(simulation, reference, runs, **options):
    """Seeds 0 to ``runs - 1``. A run that reaches no failure counts as zero."""
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for seed in range(runs):
            result = simulation.run(random_seed=seed, progressbar=False, **options)
            low, high = result.interval()
            warned = bool(result.warnings) or not result.converged
            rows.append((np.nan_to_num(result.pf) / reference, result.n_evals, low <= reference <= high, warned))
    ratio, calls, covered, warned = np.array(rows).T
    spread = ratio.std(ddof=1)
    return Replication(
        ratio.mean(), spread / np.sqrt(runs), spread / ratio.mean(), calls.mean(), covered.mean(), warned.mean()
    )


def print_header(*columns):
    print()
    print_row(*columns)
    print("|" + "---|" * len(columns))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
