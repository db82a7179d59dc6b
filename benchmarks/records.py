"""A load picked from a record in no order, beside the same record sorted: a table for 5%, and one for plain runs.

Run it with one thread: OMP_NUM_THREADS=1 python benchmarks/records.py [--runs 200] [row ...]
"""

import argparse
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from replication import print_header, print_row
from scipy import optimize, stats

import pymc_subset as pms

SCATTER = 0.1
"""The standard deviation of the log of the resistance."""


def _loads(count):
    return np.random.default_rng(0).gumbel(60, 6, count)


def _pick(name, count, weights=None, **options):
    if weights is None:
        return pm.DiscreteUniform(name, 0, count - 1, **options)
    return pm.Categorical(name, weights, **options)


def _arranged(is_sorted, effect, *columns):
    order = np.argsort(effect) if is_sorted else np.arange(len(effect))
    return [each[order] for each in columns]


# Each gives the load, the values that it takes with their probabilities, and the scatter of a log factor on it.
def one_column(count, is_sorted):
    (loads,) = _arranged(is_sorted, _loads(count), _loads(count))
    return pt.constant(loads)[_pick("row", count)], loads, None, 0.0


def weighted(count, is_sorted):
    weights = np.random.default_rng(1).lognormal(0, 1, count)
    loads, weights = _arranged(is_sorted, _loads(count), _loads(count), weights / weights.sum())
    return pt.constant(loads)[_pick("row", count, weights)], loads, weights, 0.0


def two_columns(count, is_sorted):
    """Each row has its own uncertainty, which shows only away from the median."""
    loads, scatter = _loads(count), np.random.default_rng(2).uniform(0, 0.1, count)
    table = np.column_stack([loads, scatter])
    if is_sorted:  # one column that stands for both, so that the run needs no calls to order it
        return one_column(count, True)
    row = pt.constant(table)[_pick("row", count)]
    return row[0] * pt.exp(row[1] * pm.Normal("error")), loads, None, scatter


def two_records(count, is_sorted):
    first, second = _loads(count), np.random.default_rng(3).exponential(5, 200)
    first, second = (np.sort(each) if is_sorted else each for each in (first, second))
    load = pt.constant(first)[_pick("row", count)] + pt.constant(second)[_pick("other", 200)]
    return load, np.add.outer(first, second).ravel(), None, 0.0


def worst_of_five(count, is_sorted):
    (loads,) = _arranged(is_sorted, _loads(count), _loads(count))
    weights = np.diff(np.linspace(0, 1, count + 1) ** 5)
    return pt.constant(loads)[_pick("rows", count, shape=5)].max(), np.sort(loads), weights, 0.0


def solver(count, is_sorted):
    """The solver gets the index, and looks the row up where the graph cannot see it."""
    loads = _loads(count)
    if is_sorted:
        return one_column(count, True)

    def respond(row, resistance):
        return resistance - loads[row.astype(int)]

    return lambda resistance: pms.simulator(respond, vectorized=True)(_pick("row", count), resistance), loads, None, 0.0


def build(kind, count, pf, is_sorted=False):
    """A limit state in the model of the context, with a lognormal resistance that makes its probability ``pf``."""
    load, values, weights, scatter = kind(count, is_sorted)

    def excess(centre):
        tails = stats.norm.cdf((np.log(values) - centre) / np.hypot(SCATTER, scatter))
        return np.log(np.average(tails, weights=weights) / pf)

    resistance = pm.LogNormal("resistance", optimize.brentq(excess, 4, 6.5), SCATTER)
    return load(resistance) if kind is solver and not is_sorted else resistance - load


ROWS = {
    f"{kind.__name__}-{count}-{pf:.0e}": (kind, count, pf)
    for kind, count, pf in [
        (one_column, 200, 1e-4),
        (one_column, 10_000, 1e-8),
        (weighted, 1000, 1e-8),
        (two_records, 200, 1e-8),
        (worst_of_five, 200, 1e-4),
        (two_columns, 200, 1e-8),
        (two_columns, 10_000, 1e-4),
        (two_columns, 10_000, 1e-8),
        (solver, 200, 1e-4),
        (solver, 10_000, 1e-8),
    ]
}


def replicate(row, runs, is_sorted, **options):
    """Columns of pf over the exact value, calls, whether the interval covers, and whether the result warns."""
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        simulation, pf = pms.SubsetSimulation(build(*row, is_sorted)), row[-1]
        results = (simulation.run(random_seed=seed, progressbar=False, **options) for seed in range(runs))
        return np.array(
            [
                (
                    np.nan_to_num(each.pf) / pf,
                    each.n_evals + each.n_grad_evals,
                    each.interval()[0] <= pf <= each.interval()[1],
                    bool(each.warnings) or not each.converged,
                )
                for each in results
            ]
        ).T


def print_table(names, runs, **options):
    print_header("Record", "Runs", "Mean / exact", "Covered", "Warned", "Median calls", "Over those if sorted")
    for name in names:
        ratio, calls, covered, warned = replicate(ROWS[name], runs, False, **options)
        # A median of calls is steady after a few runs.
        sorted_calls = np.median(replicate(ROWS[name], min(runs, 15), True, **options)[1])
        shares = f"{covered.mean():.1%}", f"{warned.mean():.1%}"
        costs = f"{np.median(calls):,.0f}", f"{np.median(calls) / sorted_calls:.2f}"
        print_row(name, len(ratio), f"{ratio.mean():.3f}", *shares, *costs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="row", help=", ".join(ROWS))
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    for target_cov in (0.05, None):
        print_table(arguments.rows or ROWS, arguments.runs, target_cov=target_cov)


if __name__ == "__main__":
    main()
