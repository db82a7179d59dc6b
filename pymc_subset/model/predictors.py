"""The parameters of the new variables, such as a regression's mean at a new input, as functions of a point.

The data reach a new variable only through these, so they tell how prone to failure a posterior draw is, however
curved the way from the coordinates to them, and without a call of the limit state.
"""

from __future__ import annotations

import math
from functools import cached_property

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_subset.graphs import Batched, gradient, simplify
from pymc_subset.graphs.shapes import is_random, shape_of
from pymc_subset.model.space import Space
from pymc_subset.model.structure import as_tensor, strangers
from pymc_subset.simulators import solvers_in, wrap_black_boxes

# A regression on a few thousand related draws cannot tell more apart.
_MOST_VALUES = 30
# About how many batches umbrella sampling evaluates, which decides whether a scan is compiled.
_RUNS = 2000


class Predictors:
    """Of the variables that ``used`` depends on and that the data do not bear on. Each function may be None."""

    def __init__(self, space: Space, used: frozenset[Variable]) -> None:
        self._space, self._used = space, used

    @cached_property
    def _vector(self) -> Variable | None:
        space, structure = self._space, self._space.structure
        new = [rv for rv in structure.free if rv in structure.with_ancestors(self._used) - space.shaped]
        parameters = structure.over_symbols([each for rv in new for each in rv.owner.inputs])
        informed = {structure.symbols[rv] for rv in space.shaped}
        mixed, found = {structure.symbols[rv] for rv in new}, []
        for node in toposort(parameters):
            if is_random(node) or not mixed.isdisjoint(node.inputs):
                mixed.update(node.outputs)
                found += node.inputs
            elif not informed.isdisjoint(node.inputs):
                informed.update(node.outputs)
        found = [each for each in dict.fromkeys([*parameters, *found]) if each in informed]
        found = [as_tensor(each) for each in found if getattr(each, "dtype", "").startswith("float")]
        if not 0 < sum(math.prod(shape_of(each)) for each in found) <= _MOST_VALUES:
            return None
        (vector,) = space.express([pt.concatenate([each.astype("float64").ravel() for each in found])])
        return None if strangers([vector]) or solvers_in(wrap_black_boxes([vector])) else simplify([vector])[0]

    @cached_property
    def values(self) -> Batched | None:
        return (
            None
            if self._vector is None
            else Batched(self._space.blocks, [self._vector], runs=_RUNS, wrap=wrap_black_boxes)
        )

    @cached_property
    def combination(self) -> Batched | None:
        """The blocks and a vector of weights give the weighted sum of the values, and its gradient."""
        assert self._vector is not None
        weights = pt.vector("weights", dtype="float64")
        total = (weights * self._vector).sum()
        parts = gradient(total, self._space.blocks)
        return (
            None
            if parts is None
            else Batched([*self._space.blocks, weights], simplify([total, *parts]), runs=_RUNS, wrap=wrap_black_boxes)
        )
