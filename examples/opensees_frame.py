"""Storey drift of a yielding two-storey steel frame under wind, solved by OpenSeesPy.

A budget of 200 calls is too small for sampling, so the run learns a surrogate. Needs the `opensees` extra.
`--check` compares with crude Monte Carlo at a drift limit that it can reach.
"""

import argparse
import sys

import numpy as np
import pymc as pm

import pymc_subset as pms

try:
    import openseespy.opensees as ops
except (ImportError, RuntimeError) as error:
    sys.exit(f"This example needs OpenSeesPy: pip install 'pymc_subset[opensees]' ({error})")

HEIGHT, SPAN = 3.5, 6.0  # m
# Area (m2), second moment of area (m4) and plastic section modulus (m3).
COLUMN = (7.8e-3, 5.7e-5, 6.4e-4)
BEAM = (5.4e-3, 8.4e-5, 6.3e-4)


def storey_drifts(wind, gravity, modulus, column_yield, beam_yield):
    """Both storeys' drift ratios, for a wind force per floor and a gravity force per joint, in N and Pa."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for floor in range(3):
        ops.node(2 * floor + 1, 0.0, floor * HEIGHT)
        ops.node(2 * floor + 2, SPAN, floor * HEIGHT)
    ops.fixY(0.0, 1, 1, 1)
    ops.geomTransf("PDelta", 1)
    for tag, (area, inertia, plastic), strength in [(1, COLUMN, column_yield), (2, BEAM, beam_yield)]:
        ops.uniaxialMaterial("Elastic", 10 + tag, modulus * area)
        ops.uniaxialMaterial("Steel01", 20 + tag, strength * plastic, modulus * inertia, 0.05)
        ops.section("Aggregator", tag, 10 + tag, "P", 20 + tag, "Mz")
        ops.beamIntegration("Lobatto", tag, tag, 4)
    members = [(1, 3, 1), (2, 4, 1), (3, 5, 1), (4, 6, 1), (3, 4, 2), (5, 6, 2)]
    for tag, (start, end, section) in enumerate(members, start=1):
        ops.element("forceBeamColumn", tag, start, end, 1, section)

    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    for joint in (3, 4, 5, 6):
        ops.load(joint, wind / 2, -gravity, 0.0)
    ops.system("BandGeneral")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-8, 30)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 0.2)
    ops.analysis("Static")
    if ops.analyze(5) != 0:
        raise RuntimeError("the frame found no equilibrium")
    return np.abs(np.diff([ops.nodeDisp(joint, 1) for joint in (1, 3, 5)])) / HEIGHT


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="compare with 40,000 crude Monte Carlo draws")
    check = parser.parse_args().check
    limit = 0.015 if check else 0.05

    frame = pms.simulator(storey_drifts, shape=2)
    with pm.Model(coords={"storey": ["ground", "upper"]}):
        inputs = [
            pm.Gumbel("wind", 45e3, 8e3),
            pm.LogNormal("gravity", np.log(150e3), 0.1),
            pm.LogNormal("modulus", np.log(205e9), 0.04),
            pm.LogNormal("column_yield", np.log(300e6), 0.07),
            pm.LogNormal("beam_yield", np.log(300e6), 0.07),
        ]
        drift = pm.Deterministic("drift", frame(*inputs), dims="storey")
        # A frame without equilibrium has collapsed.
        result = pms.failure_probability((drift > limit).any(), max_evals=200, on_invalid="failure", random_seed=1)
    print(result)
    print(result.components())

    if check:
        points = zip(*pm.draw(inputs, 40_000, random_seed=2), strict=True)
        failed = np.array([exceeds(point, limit) for point in points])
        print(f"Crude Monte Carlo: {failed.mean():.3e} +- {failed.std() / np.sqrt(len(failed)):.1e}")


def exceeds(point, limit):
    try:
        return storey_drifts(*point).max() > limit
    except RuntimeError:
        return True


if __name__ == "__main__":
    main()
