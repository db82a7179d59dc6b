"""Black boxes of engineering size, with no gradient. Each solver takes a batch of points, and counts them.

The references do not use this library. They come from quadrature, exact recursions, or NumPy samples with a c.o.v. of
2% for hysteretic200, 1.2% for darcy100, and under 1% for the others.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from scipy import signal, special, stats

import pymc_subset as pms


@dataclass(frozen=True)
class Problem:
    """Failure is a response of ``solver`` above ``limit``, unless ``event`` says otherwise.

    ``inputs`` makes the solver's arguments in a model, and ``from_normals`` makes them from rows of ``dim`` standard
    normals. Left out, the one argument is those normals.
    """

    solver: Callable
    dim: int
    limit: float
    pf: float
    shape: int | tuple = ()
    inputs: Callable | None = None
    from_normals: Callable = lambda u: (u,)
    event: Callable | None = None
    coarse: Callable | None = None

    def build(self, with_coarse=False):
        """The model, the event, and a list that gets the size of each batch that the solver is given."""
        batches = []

        def counted(*inputs):
            batches.append(len(inputs[0]))
            return self.solver(*inputs)

        coarse = pms.simulator(self.coarse, vectorized=True, shape=self.shape) if with_coarse else None
        with pm.Model() as model:
            inputs = self.inputs() if self.inputs else (pm.Normal("u", shape=self.dim),)
            output = pms.simulator(counted, vectorized=True, shape=self.shape, coarse=coarse)(*inputs)
            return model, self.event(output, *inputs) if self.event else output > self.limit, batches

    def g(self, u):
        """The limit state on standard normals, for other libraries."""
        return self.limit - self.solver(*self.from_normals(u))

    def maximum_only(self, size=lambda rows: rows, coarse=None):
        """For a user who takes the worst response inside the solver."""
        return replace(self, solver=lambda *x: size(self.solver(*x)).max(axis=1), shape=(), event=None, coarse=coarse)


def lognormal(u, mean, cov):
    variance = np.log1p(cov**2)
    return mean * np.exp(variance**0.5 * u - variance / 2)


def correlation(points, length):
    return np.exp(-np.abs(np.subtract.outer(points, points)) / length)


def field_modes(cells, length, terms):
    """The first Karhunen-Loeve terms of a field on (0, 1) as rows, each positive in the first cell."""
    variance, shapes = np.linalg.eigh(correlation(midpoints(cells), length))
    return (shapes * np.sign(shapes[0]) * variance**0.5).T[::-1][:terms]


def midpoints(cells):
    return np.linspace(0, 1, 2 * cells + 1)[1::2]


def roof_sway(force, rigidity):
    storey_shear = np.flip(np.flip(force, 1).cumsum(axis=1), 1)
    return (4.0**3 / 12 * storey_shear / rigidity.reshape(len(force), -1, 2).sum(axis=2)).sum(axis=1)


CONDUCTIVITY_MODES = field_modes(512, 0.01, 150)


def concentration(u, cells=slice(None)):
    return ((1 - midpoints(512)[cells]) / lognormal(u @ CONDUCTIVITY_MODES[:, cells], 1.0, 0.1)).mean(axis=1)


def storey_utilisations(strength, wind):
    storey = np.arange(15)
    return np.outer(wind, (15 - storey) / (15 - storey // 3 * 3)) / strength


def storey_inputs():
    strength = pms.from_moments("strength", pm.LogNormal, mean=2.6, cov=0.15, shape=15)
    return strength, pms.from_moments("wind", pm.Gumbel, mean=1.0, cov=0.1)


def storeys_from_normals(u):
    scale = 0.1 * 6**0.5 / np.pi
    return lognormal(u[:, :15], 2.6, 0.15), 1 - scale * (np.euler_gamma + np.log(-special.log_ndtr(u[:, 15])))


DEPTHS = np.linspace(0.05, 5, 100)
CLAY_FACTOR = np.linalg.cholesky(correlation(DEPTHS, 1.0)).T


def plane_utilisations(u):
    return 10 * np.sin(np.pi / 3) * DEPTHS / lognormal(u @ CLAY_FACTOR, 30 + 16 * DEPTHS, 0.22)


def displacements(u, step=0.02, frequency=7.85, damping=0.02):
    turn, fade = frequency * (1 - damping**2) ** 0.5 * step, np.exp(-damping * frequency * step)
    gain = (2 * np.pi * step) ** 0.5 * fade * np.sin(turn) * step / turn
    return signal.lfilter([gain], [1, -2 * fade * np.cos(turn), fade**2], u)


def coarse_peak(u):
    return np.abs(displacements(u.reshape(len(u), -1, 3).sum(axis=2) / 3**0.5, step=0.06)).max(axis=1)


def bundle_utilisation(strength, load):
    return load / (np.sort(strength)[:, ::-1] * np.arange(1, 21)).max(axis=1)


def peak_ductility(u, joined=1):
    """Each step takes the mean of so many ``joined`` pulses."""
    time, step, stiffness = np.linspace(0.04, 8, 200) / 2.5, 0.04 * joined, (2 * np.pi) ** 2
    pulses = (60 * time**2 * np.exp(2 - 2 * time) * u).reshape(len(u), -1, joined).mean(axis=2)
    drift, speed, elastic, peak = np.zeros((4, len(u)))
    for pulse in pulses.T:
        speed = speed + step * (pulse - 0.2 * np.pi * speed - stiffness * (0.1 * drift + 0.9 * elastic))
        drift, elastic = drift + step * speed, (elastic + step * speed).clip(-1, 1)
        peak = np.fmax(peak, abs(drift))
    return peak


def lack_of_flow(broken):
    """Minus the least cut of 5 rows of 6 links with 20 cross links, which is a shortest path through their faces."""
    along, across = 1.0 - broken[:, :30].reshape(-1, 5, 6), 1.0 - broken[:, 30:].reshape(-1, 4, 5)
    path, last = along[:, :4].cumsum(axis=1), None
    while last is None or (path < last).any():
        last = path.copy()
        for one, other, cost in (np.s_[:, 1:], np.s_[:, :-1], along[:, 1:4]), (np.s_[..., 1:], np.s_[..., :-1], across):
            path[one] = np.fmin(path[one], path[other] + cost)
            path[other] = np.fmin(path[other], path[one] + cost)
    return -(path[:, 3] + along[:, 4]).min(axis=1)


AQUIFER_MODES = field_modes(200, 0.2, 100)


def heads_and_discharge(u):
    """Nine heads between fixed ones of 1 and 0, under recharge, and the discharge at the far end."""
    resistance, recharged = np.exp(-0.7 * u @ AQUIFER_MODES[: u.shape[1]]) / 200, midpoints(200)
    inflow = (1 - resistance @ recharged) / resistance.sum(axis=1)
    heads = 1 - (np.add.outer(inflow, recharged) * resistance).cumsum(axis=1)
    return np.column_stack([heads[:, 19:-1:20], 1 + inflow])


def high_discharge(output, _):
    rng = np.random.default_rng(2)
    (truth,) = heads_and_discharge(rng.standard_normal((1, 100)))
    pm.Normal("heads", output[:9], 0.02, observed=rng.normal(truth[:9], 0.02))
    return output[9] > 4


def amplitude(stiffness):
    return 1 / np.hypot(stiffness - 0.85, 0.03)


def too_soft(output, stiffness):
    """The measurement fits a stiffness on either side of resonance. The lower has 2.8% of the posterior."""
    pm.Normal("amplitude", output, 0.3, observed=5.0)
    return stiffness - pm.Normal("demand", 0.4, 0.08)


def worse_mode(u):
    """The second mode governs only close to its own failure."""
    a, b = (half.sum(axis=1) / half.shape[1] ** 0.5 for half in np.split(u, 2, axis=1))
    return np.maximum(0.85 * np.exp(0.045 * a), 0.17 * np.exp(0.5 * b))


SMOOTH = {
    "shear102": Problem(
        roof_sway,
        102,
        0.22,
        2.4837e-5,
        inputs=lambda: (pm.Normal("force", 2e3, 800, shape=34), pm.Normal("rigidity", 20e6, 4e6, shape=68)),
        from_normals=lambda u: (2e3 + 800 * u[:, :34], 20e6 + 4e6 * u[:, 34:]),
    ),
    "diffusion150": Problem(concentration, 150, 0.535, 1.6263e-4, coarse=lambda u: concentration(u, slice(4, None, 8))),
}
EVERY = {
    "storeys16_every": Problem(
        storey_utilisations, 16, 1, 7.1845e-6, 15, storey_inputs, storeys_from_normals, lambda y, *_: (y > 1).any()
    ),
    "slope100_every": Problem(plane_utilisations, 100, 1, 9.628e-5, 100, event=lambda y, _: y.max() > 1),
    "oscillator1500_every": Problem(displacements, 1500, 2, 1.2165e-4, 1500, event=lambda y, _: (abs(y) > 2).any()),
}
ROUGH = {
    "daniels21": Problem(
        bundle_utilisation,
        21,
        1,
        1.4211e-7,
        inputs=lambda: (
            pm.Weibull("strength", 5.0, 1.0, shape=20),
            pms.from_moments("load", pm.LogNormal, mean=7.2, cov=0.05),
        ),
        from_normals=lambda u: ((-special.log_ndtr(-u[:, :20])) ** 0.2, lognormal(u[:, 20], 7.2, 0.05)),
    ),
    "hysteretic200": Problem(peak_ductility, 200, 8.5, 3.204e-4, coarse=lambda u: peak_ductility(u, joined=2)),
    "network50": Problem(
        lack_of_flow,
        50,
        -0.5,
        6.8785e-6,
        inputs=lambda: (pm.Bernoulli("broken", 0.06, shape=50),),
        from_normals=lambda u: (u > stats.norm.isf(0.06),),
    ),
    "storeys16": EVERY["storeys16_every"].maximum_only(),
    "slope100": EVERY["slope100_every"].maximum_only(coarse=lambda u: plane_utilisations(u)[:, 3::4].max(axis=1)),
    "oscillator1500": EVERY["oscillator1500_every"].maximum_only(np.abs, coarse_peak),
}
WITH_COARSE = {name: each for name, each in (SMOOTH | ROUGH).items() if each.coarse}
DARCY = {
    f"darcy{terms}": Problem(heads_and_discharge, terms, 4, pf, 10, event=high_discharge)
    for terms, pf in {10: 2.924e-4, 30: 2.592e-4, 100: 2.454e-4}.items()
}
HIDDEN = {
    "light mode": Problem(amplitude, 1, 0, 2.37e-5, inputs=lambda: (pm.LogNormal("k", 0, 0.15),), event=too_soft),
    **{f"masked{dim}": Problem(worse_mode, dim, 1, 3.493e-4) for dim in (8, 20)},
}
ALL = SMOOTH | EVERY | ROUGH | DARCY | HIDDEN
