"""Fatigue life of a cracked plate, from an external program that reads and writes files.

The program is an awk script, so that the example runs wherever awk does; a finite-element code is driven the
same way. With `--journal runs.db`, an interrupted run resumes. `--check` compares with crude Monte Carlo at a
service life that it can reach.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_subset as pms

# Integrates Paris' law for an edge crack in a plate 100 mm wide, until the crack is 40 mm long.
PROGRAM = """
{ value[$1] = $2 }
END {
    steps = 50
    step = log(40 / value["crack"]) / steps
    for (i = 0.5; i < steps; i++) {
        a = value["crack"] * exp(i * step)
        r = a / 100
        geometry = 1.12 - 0.23 * r + 10.6 * r^2 - 21.7 * r^3 + 30.4 * r^4
        intensity = geometry * value["stress"] * sqrt(3.14159 * a)
        cycles += a * step / (value["paris"] * intensity^3)
    }
    printf "cycles %.17g\\n", cycles > "result.out"
}
"""


def fatigue_life(crack, stress, paris):
    """Cycles to failure, for a crack length in mm, a stress range in MPa and Paris' coefficient."""
    # A folder for each call keeps parallel calls apart, and a stale result from being read as a new one.
    with tempfile.TemporaryDirectory() as scratch:
        # repr keeps every digit.
        Path(scratch, "plate.inp").write_text(f"crack {crack!r}\nstress {stress!r}\nparis {paris!r}\n")
        # A crash or a hang becomes an exception, which names the point. In a session of its own, the program does not
        # hear Ctrl-C, so it finishes and is journalled.
        subprocess.run(["awk", PROGRAM, "plate.inp"], cwd=scratch, check=True, timeout=60, start_new_session=True)
        return float(Path(scratch, "result.out").read_text().split()[1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="compare with 40,000 crude Monte Carlo draws")
    parser.add_argument("--journal", help="a file that records each call")
    arguments = parser.parse_args()
    if shutil.which("awk") is None:
        sys.exit("This example needs awk on the PATH.")
    service_life = 2.2e6 if arguments.check else 9e5

    # Threads are enough, since the work happens in other processes.
    with ThreadPoolExecutor(4) as threads:
        life = pms.simulator(fatigue_life, executor=threads, journal=arguments.journal)
        with pm.Model():
            inputs = [
                pm.LogNormal("crack", np.log(0.5), 0.4),
                pm.LogNormal("stress", np.log(60), 0.1),
                pm.LogNormal("paris", np.log(2e-13), 0.3),
            ]
            cycles = pm.Deterministic("cycles", life(*inputs))
            result = pms.failure_probability(cycles < service_life, draws=500, random_seed=1)
        print(result)

        if arguments.check:
            columns = [column.tolist() for column in pm.draw(inputs, 40_000, random_seed=2)]
            failed = np.array(list(threads.map(fatigue_life, *columns))) < service_life
            print(f"Crude Monte Carlo: {failed.mean():.3e} +- {failed.std() / np.sqrt(len(failed)):.1e}")


if __name__ == "__main__":
    main()
