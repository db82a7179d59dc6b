"""FORM's alpha factors by input, from the direction of the design point in standard normal space.

Each variable is credited with the scatter that it adds to its parents, so a hierarchy has the same factors centred or
not. The elements of a joint distribution come in no order, and share its part by Der Kiureghian's importance vector:
the limit state's slope by each element, times the standard deviation of that element's equivalent normal.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from pytensor.graph.basic import Variable
from scipy import linalg

from pymc_subset.distributions.univariate import describe
from pymc_subset.graphs import Batched, simplify
from pymc_subset.graphs.shapes import placeholder
from pymc_subset.kernels.target import Array
from pymc_subset.model.evaluator import Evaluator
from pymc_subset.model.reliability_model import ReliabilityModel
from pymc_subset.model.space import Space, split_columns
from pymc_subset.model.variables import inputs_of
from pymc_subset.numerics.differences import Differences
from pymc_subset.simulators import wrap_black_boxes

# A combination of inputs with a smaller standard deviation than this is all but fixed, as the difference of two is
# when their correlation is 1. The design point then says nothing of the slope along it.
_FIXED = 0.05


def alpha_factors(
    reliability: ReliabilityModel, evaluator: Evaluator, position: Array, slope: Array
) -> dict[str, Array]:
    """For each input, its elements' factors. ``slope`` is the limit state's gradient at the design point."""
    space, factors = evaluator.space, dict[str, Array]()
    at_point = {name: rows[0] for name, rows in evaluator.variables(position[None]).items()}
    for rv in space.structure.free:
        shapes = {name: at_point[name].shape for name in inputs_of(rv) if name in at_point}
        own = _own_factors(reliability, evaluator, rv, shapes, position, slope)
        factors |= dict(zip(shapes, split_columns(-own[None], shapes.values()), strict=True))
    length = np.hypot.reduce(np.concatenate([each.ravel() for each in factors.values()]), initial=0)
    return {name: each[0] / length + 0.0 for name, each in factors.items()}


Shapes = dict[str, tuple[int, ...]]


def _own_factors(
    reliability: ReliabilityModel, evaluator: Evaluator, rv: Variable, shapes: Shapes, position: Array, slope: Array
) -> Array:
    """The slope by each element of the inputs that one free variable makes, per standard deviation of that element."""
    columns = evaluator.space.indices(frozenset([rv]))
    if not slope[columns].any() or not shapes:
        return np.zeros(sum(int(np.prod(shape)) for shape in shapes.values()))
    if list(shapes) == [rv.name] and describe(rv):  # Each element rises with a normal of its own.
        return slope[columns]

    def elements(normals: Array) -> Array:
        rows = np.tile(position, (len(normals), 1))
        rows[:, columns] = normals
        values = evaluator.variables(rows)
        return np.hstack([values[name].reshape(len(rows), -1) for name in shapes]).astype(float)

    normals = position[None, columns]
    jacobian = Differences(elements).slopes(normals, elements(normals))[0]
    varies = (spread := np.linalg.norm(jacobian, axis=0)) > 0
    jacobian, factors = jacobian[:, varies] / spread[varies], np.zeros(len(spread))
    cut = _FIXED / np.linalg.norm(jacobian, 2)
    factors[varies] = linalg.lstsq(jacobian, slope[columns], cut)[0]
    if (fixed := linalg.null_space(jacobian, cut)).size:
        shifted = _shifted_limit_state(reliability, evaluator, shapes, position)
        origin, moves = np.zeros((1, len(spread))), fixed.T @ np.diag(spread)[varies]
        factors[varies] += fixed @ Differences(shifted).slopes(origin, shifted(origin), moves)[0]
    return factors


def _shifted_limit_state(
    reliability: ReliabilityModel, evaluator: Evaluator, shapes: Shapes, position: Array
) -> Callable[[Array], Array]:
    """The limit state at one point, after rows of shifts are added to these inputs, against their dependence."""
    shifts = {name: placeholder(f"{name}_shift", shape) for name, shape in shapes.items()}
    structure, limit = reliability.with_shifts(shifts)
    space = Space(structure, frozenset())
    margins = simplify(space.express([limit.margins]))
    function = Batched([*space.blocks, *shifts.values()], margins, wrap=wrap_black_boxes)

    def limit_state(rows: Array) -> Array:
        points = np.tile(position, (len(rows), 1))
        return evaluator.combined(evaluator.call(function, points, *split_columns(rows, shapes.values()))[0], points)

    return limit_state
