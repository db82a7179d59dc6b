"""A finite-element plate with a random stiffness in 120 patches, on two meshes, before and after a load test.

A steel-like cantilever plate in plane stress carries a shear load at its free end. It fails if that end deflects too
far. The fine mesh is the solver, and a mesh of one element a patch is its coarse model. The load test measures the
deflection at four places along the plate. Needs the `fem` extra; `--small` has 24 patches.
"""

import sys

import numpy as np
import pymc as pm
import skfem
from skfem.helpers import ddot, sym_grad, trace

import pymc_subset as pms

LENGTH, HEIGHT, POISSON = 5.0, 1.0, 0.3
COLUMNS, ROWS = (8, 3) if "--small" in sys.argv else (20, 6)
# The log of the modulus is a Gaussian field with this standard deviation and correlation length.
SCATTER, CORRELATION_LENGTH = 0.2, 1.0
GAUGES = np.array([[1.25, 2.5, 3.75, 5.0], [0.5] * 4])
# Deflections are in units of the load over the median modulus. The test's are those under a unit load.
ALLOWED, READINGS, ERROR = 1150.0, np.array([50.0, 176.0, 351.0, 552.0]), 0.02


@skfem.BilinearForm
def plane_stress(u, v, w):
    strain, virtual = sym_grad(u), sym_grad(v)
    stress_work = (1 - POISSON) * ddot(strain, virtual) + POISSON * trace(strain) * trace(virtual)
    return w.modulus * stress_work / (1 - POISSON**2)


def plate(refinement):
    """The deflection at the gauges under a unit load, as a function of the patches' moduli."""
    x, y = np.linspace(0, LENGTH, refinement * COLUMNS + 1), np.linspace(0, HEIGHT, refinement * ROWS + 1)
    mesh = skfem.MeshQuad.init_tensor(x, y)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    middle = mesh.p[:, mesh.t].mean(axis=1)
    patch = (middle[0] / LENGTH * COLUMNS).astype(int) * ROWS + (middle[1] / HEIGHT * ROWS).astype(int)
    # The stiffness is linear in the moduli, so the elements' matrices are worked out once.
    elements = plane_stress.elemental(basis, modulus=1.0)
    matrices, fixed = elements.tolocal(), basis.get_dofs(lambda x: x[0] == 0)
    end = basis.boundary(lambda x: x[0] == LENGTH)
    load = skfem.LinearForm(lambda v, _: v[1] / HEIGHT).assemble(end)
    gauges = basis.probes(GAUGES).tocsr()[GAUGES.shape[1] :]

    def deflections(moduli):
        stiffness = elements.fromlocal(matrices * moduli[patch, None, None]).tocsr()
        return gauges @ skfem.solve(*skfem.condense(stiffness, load, D=fixed))

    return deflections


def report(label, event):
    result = pms.failure_probability(event, max_evals=600, target_cov=0.1, random_seed=1, progressbar=False)
    low, high = result.interval()
    print(f"{label:<20} pf {result.pf:.2e}   95% interval {low:.1e} to {high:.1e}   {result.n_evals} fine solves")
    print(result.steps()["outcome"].iloc[-1])


if __name__ == "__main__":
    centres = np.stack(np.meshgrid(np.arange(COLUMNS) * LENGTH / COLUMNS, np.arange(ROWS) * HEIGHT / ROWS), -1)
    centres = centres.swapaxes(0, 1).reshape(-1, 2)
    distance = np.linalg.norm(centres[:, None] - centres, axis=-1)
    factor = SCATTER * np.linalg.cholesky(np.exp(-distance / CORRELATION_LENGTH))
    solver = pms.simulator(plate(refinement=3), shape=4, coarse=pms.simulator(plate(refinement=1), shape=4))

    with pm.Model():
        deflection = solver(pm.math.exp(factor @ pm.Normal("field", shape=len(factor))))
        # The plate is linear, so the load stays outside the solver, and costs it no input.
        too_far = pms.from_moments("load", pm.Gumbel, mean=1.0, cov=0.12) * deflection[-1] > ALLOWED
        report("Before the test", too_far)

        pm.LogNormal("readings", pm.math.log(deflection), ERROR, observed=READINGS)
        report("After the test", too_far)
