"""What a kernel knows of a problem, and the state of the chains that it moves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Stats = dict[str, Any]
"""Statistics of one move: for each name, one value a chain or one value for all."""


@dataclass(frozen=True)
class Target:
    """A density and a limit state, as functions of ``(chains, dim)`` arrays.

    Attributes
    ----------
    limit_state
        Never NaN. A kernel calls it only where the density is positive.
    limit_gradient
        None if there is none. A kernel calls it only at points whose limit state it has evaluated.
    is_affine
        Whether the limit state is known to be affine. It then has a gradient.
    log_density
        The whole log-density up to a constant, never NaN. None stands for the standard normal.
    density_gradient
        The log-density and its gradient. If it is given, Hamiltonian moves use leapfrog.
    informed
        Indices of the coordinates that ``log_density`` shapes. The others are independent standard normals.
    normal_prior
        Whether the density of the informed coordinates is a standard normal times a likelihood.
    has_jumps
        Whether the density is known to jump, as it does between the values of a discrete variable.
    discrete
        Indices of coordinates on which the density is a step function. Leapfrog holds them still.
    subspace
        Orthonormal directions, over the informed coordinates, outside which the density is nearly standard normal.
    """

    dim: int
    limit_state: Callable[[Array], Array]
    limit_gradient: Callable[[Array], Array] | None = None
    is_affine: bool = False
    log_density: Callable[[Array], Array] | None = None
    density_gradient: Callable[[Array], tuple[Array, Array]] | None = None
    informed: Array | None = None
    normal_prior: bool = False
    has_jumps: bool = False
    discrete: Array | None = None
    subspace: Array | None = None

    @property
    def is_standard_normal(self) -> bool:
        return self.log_density is None

    @property
    def informed_columns(self) -> Array:
        return np.arange(self.dim) if self.informed is None else self.informed

    @property
    def non_normal_columns(self) -> Array:
        """The informed columns, of which the standard normal has none."""
        return np.empty(0, int) if self.log_density is None else self.informed_columns

    @property
    def continuous_columns(self) -> Array:
        """The informed columns that leapfrog moves."""
        return self.informed_columns if self.discrete is None else np.setdiff1d(self.informed_columns, self.discrete)

    def log_ratio(self, position: Array) -> Array:
        """The log-density over the standard normal's, each without its constant."""
        if self.log_density is None:
            return np.zeros(len(position))
        return self.log_density(position) + np.einsum("ij,ij->i", position, position) / 2

    def embed(self, part: Array) -> Array:
        """Whole rows from their informed columns, with zeros in the others."""
        whole = np.zeros((len(part), self.dim))
        whole[:, self.informed_columns] = part
        return whole

    def informed_alone(self) -> Target:
        """The density of the informed coordinates, for moves that ignore the wall."""
        density, both, columns = self.log_density, self.density_gradient, self.informed_columns
        assert density is not None
        if len(columns) == self.dim:
            return self.without_wall()

        def density_gradient(part: Array) -> tuple[Array, Array]:
            assert both is not None
            value, gradient = both(self.embed(part))
            return value, gradient[:, columns]

        return replace(
            self.without_wall(),
            dim=len(columns),
            log_density=lambda part: density(self.embed(part)),
            density_gradient=None if both is None else density_gradient,
            informed=None,
            discrete=None if self.discrete is None else np.searchsorted(columns, self.discrete),
        )

    def holding(self, columns: Array) -> Target:
        """The same density with these columns as its ``discrete`` ones, which exert no force."""
        both = self.density_gradient
        assert both is not None

        def density_gradient(position: Array) -> tuple[Array, Array]:
            value, gradient = both(position)
            gradient[:, columns] = 0
            return value, gradient

        return replace(self, density_gradient=density_gradient, discrete=columns, has_jumps=False)

    def less(self, log_mass: float) -> Target:
        """The same problem with a constant taken off its log-density, and without the gradient of that."""
        density = self.log_density
        assert density is not None
        return replace(self.without_gradient(), log_density=lambda position: density(position) - log_mass)

    def without_gradient(self) -> Target:
        """The same density for moves that need no gradient, and that move every coordinate at once."""
        return replace(self, density_gradient=None, discrete=None)

    def without_wall(self) -> Target:
        """The same density with a limit state of zero everywhere, so that moves under a bound of 0 are free."""
        return replace(self, limit_state=lambda x: np.zeros(len(x)), limit_gradient=None, is_affine=False)


@dataclass(slots=True)
class State:
    """Where the chains are, a row each. A field that a kernel has no use for is None."""

    position: Array
    value: Any = None
    momentum: Any = None
    log_density: Any = None
    gradient: Any = None

    def __len__(self) -> int:
        return len(self.position)

    def take(self, rows: Array) -> State:
        """A copy of some chains."""
        fields = (getattr(self, name) for name in self.__slots__)
        return State(*(None if field is None else field[rows] for field in fields))  # type: ignore[arg-type]

    def put(self, rows: Array, other: State) -> None:
        """Overwrite some chains with all those of ``other``."""
        for name in self.__slots__:
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine is not None and theirs is not None:
                mine[rows] = theirs

    def fall_back(self, accepted: Array, previous: State) -> State:
        """Turn this proposal, in place, into the next state: rejected chains stay where they were."""
        (rejected,) = (~accepted).nonzero()
        for name in self.__slots__:
            mine, theirs = getattr(self, name), getattr(previous, name)
            if mine is not None and theirs is not None:
                mine[rejected] = theirs.take(rejected, axis=0)
        return self


class Mover(Protocol):
    """A kernel at work on one target. It holds the tuning, which only ``begin`` and ``adapt`` change."""

    def begin(self, position: Array, value: Array, rng: np.random.Generator) -> State:
        """Start chains at these seeds, and tune what can be tuned without limit-state calls."""

    def step(self, state: State, bound: float, rng: np.random.Generator) -> tuple[State, Stats]:
        """Move every chain once, keeping the density given ``limit_state <= bound`` invariant."""

    def adapt(self, stats: Stats) -> None:
        """Learn from the statistics of a move, pooled over the chains."""


def measure(target: Target, position: Array, wanted: Array | None) -> Array:
    """The limit state of the wanted rows (None: all). The others cost nothing and count as outside."""
    if wanted is None or wanted.all():
        return target.limit_state(position)
    value = np.full(len(position), np.inf)
    if wanted.any():
        value[wanted] = target.limit_state(position[wanted])
    return value
