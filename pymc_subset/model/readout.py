"""What a result needs to turn coordinates into the model's variables, frozen at the time of the run."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable

from pymc_subset.distributions.univariate import describe
from pymc_subset.estimation.estimate import Estimate
from pymc_subset.kernels.target import Array
from pymc_subset.model.calls import Calls
from pymc_subset.model.structure import is_discrete, names


class ModelReadout:
    def __init__(self, calls: Calls) -> None:
        self._calls, self._problem = calls, calls.problem
        model = self._problem.structure.model
        self.dims = dict(model.named_vars_to_dims)
        self.coords = {dim: values for dim, values in model.coords.items() if values is not None}
        self.component_names = self._problem.limit.component_names
        self.is_standard_normal = not self._problem.has_density

    def variables(self, position: Array) -> dict[str, Array]:
        return self._calls.variables(position)

    def margins(self, position: Array) -> Array:
        with self._calls.session.replaying():
            return self._calls.evaluate(self._problem.margins, position)[0].reshape(len(position), -1)

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        """The free variables, or the named ones that they stand for, as a copula's normals do."""
        free = self._problem.structure.free
        return tuple(name for rv in free for name in getattr(rv.tag, "stands_for", [rv.name]))

    @cached_property
    def normal_columns(self) -> dict[str, Array]:
        space, structure = self._problem.space, self._problem.structure
        return {
            rv.name: np.arange(space.dim)[space.columns[rv]]
            for rv in structure.free
            if rv.name in self.input_names
            and rv not in space.shaped
            and not structure.parents[rv]
            and [block.type.shape for block in space.own_blocks[rv]] == [structure.symbols[rv].type.shape]
            and describe(rv)
        }


def unseen_state_warnings(calls: Calls, estimate: Estimate) -> tuple[str, ...]:
    """Warn of discrete variables behind the limit state that kept one value in all draws, but have others.

    The limit state gives no hint of a state that is never drawn, so the levels cannot be led to it.
    """
    space, structure = calls.space, calls.problem.structure
    has_cheap_density = not calls.problem.density_solvers
    mapped = [rv for rv in structure.free if is_discrete(rv) and rv not in space.raw]
    switches = [rv for rv in mapped if has_cheap_density or rv not in space.shaped]
    if switches and estimate.estimator != "importance":
        used = structure.with_ancestors(calls.problem.limit.variables)
        position = np.concatenate([level.position.reshape(-1, space.dim) for level in estimate.runs[0]])
        extremes = np.repeat(position[:1], 2, axis=0)
        extremes[:, space.indices(frozenset(switches))] = [[-8.0], [8.0]]
        seen, possible = calls.variables(position), calls.variables(extremes)

        def is_frozen(name: str) -> bool:
            return bool(((seen[name] == seen[name][0]).all(0) & (possible[name] != seen[name][0]).any(0)).any())

        def is_allowed(rv: Variable) -> bool:
            """Whether the data leave another state enough probability to matter."""
            if rv not in structure.informed:
                return True
            rows = estimate.runs[0][0].position.reshape(-1, space.dim)[::10]
            for extreme in (-8.0, 8.0):
                flipped = rows.copy()
                flipped[:, space.columns[rv]] = extreme
                if (calls.variables(flipped[:1])[rv.name] != seen[rv.name][:1]).any():
                    log_ratio = calls.log_likelihood(flipped) - calls.log_likelihood(rows)
                    if np.exp(np.minimum(log_ratio, 0)).mean() > 0.05 * estimate.probability.value:
                        return True
            return False

        if frozen := [rv for rv in switches if rv in used and is_frozen(rv.name) and is_allowed(rv)]:
            return (
                f"{names(frozen)} has rare values that no draw took, and pf leaves out the failures that they cause. "
                "Run once for each value, and weight the results by their probabilities.",
            )
    return ()
