"""Plain runs against exact values: small models with and without data, and the public problems.

python benchmarks/references.py [--runs 300]
"""

import argparse

import pymc as pm
from normal_problems import linear
from problems import PROBLEMS, build
from reference_models import CASES
from replication import print_header, print_row, replicate
from scipy import stats

import pymc_subset as pms


def report(name, simulation, reference, runs):
    found = replicate(simulation, reference, runs)
    mean = f"{found.mean:.2f} ± {found.error:.2f}"
    print_row(name, f"{reference:.3g}", mean, f"{found.cov:.2f}", f"{found.covered:.0%}", f"{found.warned:.0%}")


def main(runs):
    columns = "Reference", "Mean / reference", "c.o.v.", "Covered", "Warned"
    print_header("Model", *columns)
    for name, case in CASES.items():
        report(name, case.simulation(), case.pf, runs // 3 if case.has_data else runs)
    with pm.Model():
        simulation = pms.SubsetSimulation(linear(pm.Normal("u", shape=20), 20))
    report("linear, to compare with the sharp posterior", simulation, stats.norm.sf(4), runs)
    report("exponential, 10,000 draws", CASES["exponential"].simulation(draws=10_000), CASES["exponential"].pf, runs)

    print_header("Problem", *columns)
    for name, problem in PROBLEMS.items():
        model, g = build(name)
        label = name + " (misleading)" * ("misleading" in problem["tags"])
        report(label, pms.SubsetSimulation(g, model=model), problem["pf"], runs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    main(parser.parse_args().runs)
