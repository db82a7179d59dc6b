"""How the kernels move: the behaviour studies of Wang, Broccardo and Song, saved as behaviour.png.

Each panel is one chain of `TruncatedHMC` with fixed settings, started far from the bulk. Contours show the
density, and the first coordinate of the chain is drawn under it.
"""

import logging

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from banana import banana

import pymc_subset as pms


def normal():
    return pm.Normal("x"), pm.Normal("y")


def hmc(kind, time, **settings):
    return kind(trajectory_time=time, adapt=False, step_size=0.05, mass_matrix=[1, 1], **settings)


def no_wall(x, y):
    return x - 1e6


def wall(x, y):
    return 2 * np.sqrt(2) - x - y


# For each study: the density, the limit state, the start, the number of moves and the kernels.
STUDIES = {
    "From the far tail": (
        (normal, no_wall, (10, 10), 500),
        {"Metropolis": pms.CWMH(width=2), "HMC, t = π/3": hmc(pms.RSHMC, np.pi / 3)},
    ),
    "Momentum persistence": (
        (normal, no_wall, (10, 10), 500),
        {f"t = π/10, persistence {each}": hmc(pms.RSHMC, np.pi / 10, persistence=each) for each in (0, 0.5, 0.9999)},
    ),
    "Truncated normal": (
        (normal, wall, (10, 10), 1000),
        {"Metropolis": pms.CWMH(width=2), "RS-HMC": hmc(pms.RSHMC, np.pi / 5), "BB-HMC": hmc(pms.BBHMC, np.pi / 5)},
    ),
    "Banana": (
        (banana, no_wall, (4, 5), 100),
        {"Metropolis": pms.CWMH(width=1), "HMC, t = π/3": hmc(pms.RSHMC, np.pi / 3)},
    ),
}


def chain(density, limit_state, start, moves, kernel):
    with pm.Model():
        step = pms.TruncatedHMC(limit_state=limit_state(*density()), kernel=kernel)
        draws = pm.sample(
            moves,
            step=step,
            initvals=dict(zip("xy", map(float, start), strict=True)),
            tune=0,
            chains=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )["posterior"]
    return np.append(start[0], draws["x"]), np.append(start[1], draws["y"])


def draw_density(axes, density, limit_state):
    x, y = np.meshgrid(np.linspace(-5, 5, 70), np.linspace(-5, 11, 90))
    with pm.Model() as model:
        density()
        logp = model.compile_logp(mode="FAST_COMPILE")
    height = np.vectorize(lambda x, y: logp({"x": x, "y": y}))(x, y)
    for ax in axes:
        ax.contour(x, y, height - height.max(), [-8, -4.5, -2], colors="0.6", linestyles="solid")
        if limit_state is wall:
            ax.axline((2**0.5, 2**0.5), slope=-1, color="C3")


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    figure = plt.figure(figsize=(11, 16), layout="constrained")
    for row, (title, (setting, kernels)) in zip(figure.subfigures(len(STUDIES)), STUDIES.items(), strict=True):
        row.suptitle(title, fontweight="bold")
        paths, traces = row.subplots(2, len(kernels), height_ratios=[3, 1], sharex="row", sharey="row")
        draw_density(paths, *setting[:2])
        for path, trace, (name, kernel) in zip(paths, traces, kernels.items(), strict=True):
            x, y = chain(*setting, kernel)
            path.plot(x, y, ".-", markersize=2, linewidth=0.4)
            path.plot(x[0], y[0], "ko")
            path.set(title=name, xlabel="x", ylabel="y")
            trace.plot(x, linewidth=0.6)
            trace.set(xlabel="move", ylabel="x")
    figure.savefig("behaviour.png", dpi=90)
