"""Level 0 by many short Hamiltonian chains on the whole density. Nothing here calls the limit state."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pymc_subset.estimation.levels import Start
from pymc_subset.kernels.hmc import HamiltonianMover, Schedule
from pymc_subset.kernels.metric import Metric, fit_metric
from pymc_subset.kernels.target import Array, State, Target
from pymc_subset.kernels.walls import Reject

CHAINS = 100
_WINDOW = 8
_MAX_WINDOWS = 40
_MAX_THIN = 30
# The share of a coordinate's variance that lies between chains. It is r-hat in another guise: 0.2 is 1.12.
_UNMIXED = 0.2


class Walkers:
    """Chains that move on a target without its wall, and a metric that follows them."""

    def __init__(self, target: Target, position: Array, rng: np.random.Generator) -> None:
        self.target, self.rng = target.without_wall(), rng
        self.block = target.informed_columns
        self.state = State(position)
        self.moves = self.divergences = 0
        self._mover: HamiltonianMover | None = None

    def tune(self, population: Array, metric: Metric | None = None) -> None:
        """Fit the metric to ``population``, unless one is given, and the step size and the time to that."""
        target, previous = self.target, self._mover
        if metric is None:
            fitted = not target.is_standard_normal
            metric = fit_metric(population, self.block, "auto", target.normal_prior) if fitted else Metric()
        self._mover = mover = HamiltonianMover(target, metric, Reject(), Schedule((0.25, 0.45), fine_flights=0.25))
        if previous is not None:
            mover.step_size = previous.step_size
            if target.density_gradient is None:
                mover.clock.time = min(previous.clock.time, mover.clock.period / 4)
        self.state = mover.begin(self.state.position, np.zeros(len(self.state)), self.rng)
        if target.density_gradient is not None:
            mover.clock.time = mover.clock.period / 5

    def move(self, adapt: bool = True) -> Array:
        """One move of every chain; tells which were accepted."""
        assert self._mover is not None
        self.state, stats = self._mover.step(self.state, 0.0, self.rng)
        if adapt:
            self._mover.adapt(stats)
        self.moves += len(self.state)
        if "diverging" in stats:
            self.divergences += int(stats["diverging"].sum())
        return stats["accepted"]

    def features(self) -> Array:
        """What must mix: the informed coordinates, and the log-density."""
        columns = self.state.position[:, self.block]
        density = self.state.log_density
        return columns if density is None else np.column_stack([columns, density])


def warm_up(walkers: Walkers) -> Array:
    """Bring scattered chains to the bulk of the density, tuning on the way; returns their last draws.

    Chains are compared with each other only once they have settled, so that all modes keep theirs.
    """
    walkers.tune(walkers.state.position)
    population, settled, level = walkers.state.position, 0, -math.inf
    dim = len(walkers.block)
    for window in range(_MAX_WINDOWS):
        if walkers.state.log_density is None:
            settled += 1
        elif window or walkers.state.gradient is not None:
            early = walkers.state.gradient is not None and not settled
            walkers.tune(population, _gradient_metric(walkers) if early else None)
        moved, draws = np.zeros(len(walkers.state), bool), []
        for _ in range(_WINDOW * (1 if walkers.state.gradient is not None else 4)):
            moved |= walkers.move()
            draws.append(walkers.state.position)
        population = np.concatenate(draws[-_WINDOW // 2 :])
        if (density := walkers.state.log_density) is not None:
            previous, level = level, float(np.median(density))
            settled = settled + 1 if abs(level - previous) < 0.6 * math.sqrt(dim) + 0.3 else 0
            lost = ~moved | (density < np.quantile(density, 0.9) - 8 - dim - 3 * dim**0.5) if settled else ~moved
            if lost.any() and not lost.all():
                others = walkers.rng.choice(np.flatnonzero(~lost), int(lost.sum()))
                walkers.state.put(np.flatnonzero(lost), walkers.state.take(others))
                population = population[np.tile(~lost, _WINDOW // 2)]
                settled = min(settled, 1)
        if settled >= 3:
            break
    return population


def _gradient_metric(walkers: Walkers) -> Metric:
    """Scales from the spread of the chains over that of their gradients.

    For a normal density these are right wherever the chains are, so they hold long before the chains arrive.
    """
    position, gradient = (
        np.subtract(*np.quantile(each[:, walkers.block], [0.75, 0.25], axis=0))
        for each in (walkers.state.position, walkers.state.gradient)
    )
    fallback = fit_metric(walkers.state.position, walkers.block, "diag", False).spread
    with np.errstate(all="ignore"):
        scale = np.sqrt(position / gradient)
    return Metric(walkers.block, np.where(np.isfinite(scale) & (scale > 0), scale, fallback))  # type: ignore[arg-type]


@dataclass
class HmcStart:
    """Draws level 0 from warmed-up chains, as often as asked, each time after they have forgotten the last."""

    walkers: Walkers
    population: Array
    thin: int
    memory: int
    warnings: tuple[str, ...]
    is_used: bool = False

    @classmethod
    def prepare(cls, target: Target, initial: Array, thin: int | None, rng: np.random.Generator) -> HmcStart:
        walkers = Walkers(target, initial, rng)
        population = warm_up(walkers)
        walkers.moves = walkers.divergences = 0
        moves, between = _mixing(walkers, 300 if target.density_gradient is not None else 1500)
        memory = math.ceil(moves * between)
        warnings = []
        if between > _UNMIXED:
            warnings.append(
                f"The chains of level 0 have not mixed (r-hat {(1 - min(between, 0.9999)) ** -0.5:.2f}), so pf may "
                "be far off. If the density has several modes use start='bus'; otherwise reparametrise it, or "
                "pass draws that you have checked as start=."
            )
        if walkers.divergences > 0.01 * walkers.moves:
            warnings.append(
                f"{walkers.divergences / walkers.moves:.1%} of the moves for level 0 diverged, so part of the "
                "density may be missing from it. Reparametrise the model (non-centred, say), or use start='bus'."
            )
        return cls(walkers, population, thin or min(memory, _MAX_THIN), memory, tuple(warnings))

    def __call__(self, count: int, rng: np.random.Generator) -> Start:
        walkers = self.walkers
        for _ in range(3 * self.memory * self.is_used):
            walkers.move(adapt=False)
        self.is_used = True
        chains = min(len(walkers.state), count)
        position = np.empty((chains, count // chains, walkers.target.dim))
        accepted = np.zeros(position.shape[:2], bool)
        for draw in range(position.shape[1]):
            for _ in range(self.thin):
                accepted[:, draw] |= walkers.move(adapt=False)[:chains]
            position[:, draw] = walkers.state.position[:chains]
        family = np.broadcast_to(np.arange(chains)[:, None], accepted.shape)
        return Start(position, family, bool(self.warnings), self.population, {"accepted": accepted}, self.warnings)


def _mixing(walkers: Walkers, most: int) -> tuple[int, float]:
    """Move until the chains agree; returns the moves made and the largest share of variance between chains.

    The product of the two estimates the autocorrelation time.
    """
    origin = walkers.features().mean(axis=0)
    total, squares = np.zeros_like(walkers.features()), np.zeros_like(origin)
    for moves in range(1, most + 1):
        walkers.move()
        centred = walkers.features() - origin
        total += centred
        squares += (centred**2).mean(axis=0)
        if moves % 10 == 0:
            spread = squares / moves - (total.mean(axis=0) / moves) ** 2
            between = float(((total / moves).var(axis=0) / np.where(spread > 0, spread, np.inf)).max())
            if moves >= 20 and between < 0.75 * _UNMIXED:
                break
    return moves, between


def decorrelate(walkers: Walkers, most: int) -> bool:
    """Move chains that already follow the density until they forget their start; False if they never do.

    Draws that descend from a few have too small a spread, so this goes on while that still grows.
    """
    limit = 0.1 + 3 / math.sqrt(len(walkers.state))
    for _ in range(4):
        walkers.tune(walkers.state.position)
        before = walkers.features()
        for _ in range(most):
            walkers.move()
            after = walkers.features()
            scale = before.std(axis=0) * after.std(axis=0)
            covariance = ((before - before.mean(axis=0)) * (after - after.mean(axis=0))).mean(axis=0)
            varies = scale > 1e-12 * np.abs(before).max(axis=0) ** 2
            if (covariance <= limit * scale)[varies].all():
                break
        else:
            return False
        if (after.std(axis=0) <= 1.25 * before.std(axis=0))[varies].all():
            return True
    return False


def drift(target: Target, draws: Array, effective: float, rng: np.random.Generator) -> Array:
    """For each informed coordinate, whether a few moves shift these draws by more than chance and by enough to
    matter. They cannot if the draws follow the density, since the moves leave it invariant.
    """
    walkers = Walkers(target, draws, rng)
    walkers.tune(draws)
    for _ in range(6 if target.density_gradient is not None else 15):
        walkers.move()
    before, after = draws[:, walkers.block], walkers.state.position[:, walkers.block]
    # Ranks among both sets together, so that heavy tails play no part.
    ranks = np.concatenate([before, after]).argsort(axis=0).argsort(axis=0) / (2 * len(draws)) - 0.5
    moved = np.zeros(len(walkers.block), bool)
    for score in (ranks, np.abs(ranks)):
        change = (score[len(draws) :] - score[: len(draws)]) / score.std(axis=0)
        error = change.std(axis=0) / math.sqrt(min(effective, len(draws)))
        moved |= np.abs(change.mean(axis=0)) > np.maximum(5.5 * error, 0.2)
    return moved
