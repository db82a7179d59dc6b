"""The kernels as users choose them: immutable settings, from which each run makes its own mover."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal

import numpy as np

from pymc_subset.kernels.baselines import ConditionalSampler, UniformWalk
from pymc_subset.kernels.gibbs import MetropolisWithinGibbs
from pymc_subset.kernels.hmc import HamiltonianMover, Schedule
from pymc_subset.kernels.metric import Metric, MetricFollower, choose_metric
from pymc_subset.kernels.target import Array, Mover, Target
from pymc_subset.kernels.walls import Bounce, FlatBounce, Reject, Wall


@dataclass(frozen=True, repr=False)
class Kernel(ABC):
    """The settings of a move."""

    def __repr__(self) -> str:
        changed = [each.name for each in fields(self) if getattr(self, each.name) != each.default]
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"

    def _check(self, target: Target) -> None:  # noqa: B027 - most kernels suit every target
        """Refuse the settings that could have no effect on this target."""

    @property
    def _fits_its_scales(self) -> bool:
        """Whether no setting refers to the units of the coordinates, so that they may be whitened."""
        return True

    @abstractmethod
    def _mover(self, target: Target, population: Array) -> Mover:
        """A fresh mover. ``population`` holds draws from the target's density, to take its scales from."""


def check_kernel(kernel: Any) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be RSHMC(), BBHMC(), CWMH() or AdaptiveCS(), with the brackets, not {kernel!r}.")
    return kernel


def check_number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> None:
    """Refuse anything but a real number strictly between ``low`` and ``high``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not low < float(value) < high:
        wanted = f"between {low:g} and {high:g}" if high < math.inf else f"finite and above {low:g}"
        raise ValueError(f"{name} must be {wanted if low > -math.inf else 'finite'}, not {value!r}.")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _frozen_mass_matrix(mass_matrix: Any) -> str | tuple[Any, ...]:
    if isinstance(mass_matrix, str):
        check_choice("mass_matrix", mass_matrix, ("auto", "diag", "dense"))
        return mass_matrix
    mass = np.asarray(mass_matrix, dtype=float)
    if mass.ndim == 1 and np.isfinite(mass).all() and (mass > 0).all():
        return tuple(mass.tolist())
    if mass.ndim == 2 and len(mass) == len(mass.T) and np.isfinite(mass).all() and (np.diag(mass) > 0).all():
        unit = mass / np.sqrt(np.outer(np.diag(mass), np.diag(mass)))
        if np.allclose(unit, unit.T) and np.linalg.eigvalsh(unit)[0] > 0:
            return tuple(map(tuple, mass.tolist()))
    raise ValueError(
        "mass_matrix must be 'auto', 'diag', 'dense', a vector of positive numbers or a symmetric "
        "positive definite matrix."
    )


@dataclass(frozen=True, kw_only=True, repr=False)
class _Hamiltonian(Kernel):
    trajectory_time: float | None = None
    adapt: bool = True
    persistence: float = 0.0
    step_size: float | None = None
    mass_matrix: Any = "auto"

    def __post_init__(self) -> None:
        for name in ("trajectory_time", "step_size"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        check_choice("adapt", self.adapt, (True, False))
        check_number("persistence", self.persistence, -1, 1)
        object.__setattr__(self, "mass_matrix", _frozen_mass_matrix(self.mass_matrix))

    def _check(self, target: Target) -> None:
        if self.step_size is not None and target.density_gradient is None:
            raise ValueError(
                "step_size sets the leapfrog step, but this problem moves by exact rotation. Leave it out, or "
                "pass space='model' for a model whose log-density has a gradient."
            )
        if self.mass_matrix != "auto" and target.is_standard_normal:
            raise ValueError("mass_matrix has no effect in standard normal space. Leave it out, or pass space='model'.")

    @property
    def _fits_its_scales(self) -> bool:
        return self.step_size is None and self.mass_matrix == "auto"

    def _assemble(
        self, target: Target, population: Array, wall: Wall, window: tuple[float, float], min_steps: int
    ) -> Mover:
        mass = self.mass_matrix if isinstance(self.mass_matrix, str) else np.array(self.mass_matrix)
        schedule = Schedule(window, min_steps, self.trajectory_time, self.adapt, self.step_size, self.persistence)
        is_free = isinstance(mass, str) and self.adapt and self.step_size is None and not target.is_standard_normal
        # A metric that follows the levels makes longer flights, which would add to the bias of the printed bounce.
        is_exact = not isinstance(wall, Bounce) or wall.reversible
        follower = MetricFollower(target, population, self.mass_matrix) if is_free and is_exact else None
        mover = HamiltonianMover(target, choose_metric(target, population, mass), wall, schedule, follower)
        return mover if target.discrete is None else MetropolisWithinGibbs(mover, target, population)


@dataclass(frozen=True, kw_only=True, repr=False)
class RSHMC(_Hamiltonian):
    """Hamiltonian moves that are rejected if they end outside the level: one call a move.

    Parameters
    ----------
    trajectory_time : float, optional
        The first trajectory time, the paper's ``t_f``. By default ``pi / 4`` for rotation, and a quarter of
        the estimated period for leapfrog (a sixth with bounces).
    adapt : bool
        Steer the trajectory time to an acceptance rate of 0.3 to 0.5. False holds it.
    persistence : float
        How much of the momentum carries over to the next move, the paper's ``alpha``; between -1 and 1.
    step_size : float, optional
        The leapfrog step, tuned by default. It is a time, so its scale depends on ``mass_matrix``.
    mass_matrix : {"auto", "diag", "dense"} or array
        Outside standard normal space: fitted to the draws ("auto" is dense if they show correlation), at each
        level unless ``adapt`` is False or ``step_size`` is set. Or given as a diagonal or a matrix over the
        unconstrained values, in the order of ``model.free_RVs``. A good one is near the inverse of their covariance.
    """

    def _mover(self, target: Target, population: Array) -> Mover:
        return self._assemble(target, population, Reject(), (0.3, 0.5), 1)


@dataclass(frozen=True, kw_only=True, repr=False)
class BBHMC(_Hamiltonian):
    """Hamiltonian moves that bounce off the level's wall: better mixing for more calls a move.

    Also takes the arguments of :class:`RSHMC`; here ``adapt`` steers to an acceptance rate of 0.8.

    Parameters
    ----------
    hit : {"auto", "analytic", "newton", "secant"}
        How the hitting time is found. "analytic" needs a limit state that is affine in standard normal space,
        and costs no extra calls. "newton" needs its gradient. "auto" takes the first of the three that applies.
    reversible : bool
        Reject bounces that have no reverse move, which makes the kernel exact. False is the algorithm as the
        paper prints it: fewer calls, the mass matrix of level 0 throughout, and a bias where the wall is not
        convex. Analytic bounces are always exact.
    """

    hit: Literal["auto", "analytic", "newton", "secant"] = "auto"
    reversible: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("hit", self.hit, ("auto", "analytic", "newton", "secant"))
        check_choice("reversible", self.reversible, (True, False))

    def _check(self, target: Target) -> None:
        super()._check(target)
        if self.hit == "analytic" and not _is_flat(target):
            raise ValueError(
                "hit='analytic' needs a limit state whose graph is affine in standard normal space, with no "
                "data. This one is not; use hit='auto'."
            )
        if self.hit == "newton" and target.limit_gradient is None:
            raise ValueError("hit='newton' needs the limit state's gradient, and it has none; use hit='secant'.")

    def _mover(self, target: Target, population: Array) -> Mover:
        if self.hit in ("auto", "analytic") and _is_flat(target):
            assert target.limit_gradient is not None
            if (gradient := target.limit_gradient(population[:1])[0]).any():
                return self._assemble(target, population, FlatBounce(gradient, self.persistence), (0.8, 1.0), 1)
        newton = self.hit != "secant" and target.limit_gradient is not None
        # A rotation's lattice costs nothing but a longer search. The unchecked bounce needs a fine one, or
        # reflecting short of a curved wall would add a bias of its own.
        steps = 16 if target.density_gradient is not None else 64 if self.reversible else 256
        return self._assemble(target, population, Bounce(newton, self.reversible), (0.8, 1.0), steps)


def _is_flat(target: Target) -> bool:
    return target.is_standard_normal and target.is_affine


@dataclass(frozen=True, repr=False)
class CWMH(Kernel):
    """Metropolis moves with uniform steps, the paper's baseline.

    In standard normal space each coordinate is tested on its own. Elsewhere the density does not factorise, so
    this is a random walk that is tested as a whole.

    Parameters
    ----------
    width : float, optional
        The width of the uniform step, in the coordinates of the space. By default it is 2 in standard normal
        space; elsewhere it follows the spread of level 0 and is tuned.
    """

    width: float | None = None

    def __post_init__(self) -> None:
        if self.width is not None:
            check_number("width", self.width)

    @property
    def _fits_its_scales(self) -> bool:
        return self.width is None

    def _mover(self, target: Target, population: Array) -> Mover:
        target = target.without_gradient()
        if self.width is not None or target.is_standard_normal:
            return UniformWalk(target, Metric(), self.width or 2.0, adapts=False)
        return UniformWalk(target, choose_metric(target, population), 4 / math.sqrt(target.dim), adapts=True)


@dataclass(frozen=True, kw_only=True, repr=False)
class AdaptiveCS(Kernel):
    """Adaptive conditional sampling (Papaioannou et al. 2015), the usual move of other libraries.

    Parameters
    ----------
    scale : float
        The first ratio of the proposal's noise to the seeds' spread.
    target_accept : float
        The acceptance rate that the scale is steered to.
    """

    scale: float = 0.6
    target_accept: float = 0.44

    def __post_init__(self) -> None:
        check_number("scale", self.scale)
        check_number("target_accept", self.target_accept, 0, 1)

    def _mover(self, target: Target, population: Array) -> Mover:
        return ConditionalSampler(target, self.scale, self.target_accept)
