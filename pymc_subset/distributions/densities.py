"""Graphs for the log density and the normal score of a law, with their derivatives."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_subset.distributions.laws.base import Array, Law, log_phi
from pymc_subset.distributions.laws.composite import Scaled, log_between
from pymc_subset.distributions.ops import LARGEST_SCORE, LawOp, SlopeOp, chain, slope_by_parameter, where_valid

Quantity = Literal["score", "log_density"]
# A larger rise of the score from one floating-point number to the next is an atom's.
_JUMP = 1e-9
# The step of a central difference in the value, in normal scores.
_SCORE_STEP = 1e-5


def score_graph(law: Law, x: Variable, parameters: Sequence[Variable]) -> Variable:
    """Return the normal score of P(X <= x), or NaN where a parameter is invalid."""
    if isinstance(law, Scaled):
        return score_graph(law.base, _standardised(x, *parameters[:2]), parameters[2:])
    return AtValue(law, "score")(x, *parameters)


def log_density_graph(law: Law, x: Variable, parameters: Sequence[Variable]) -> Variable:
    """Return the log density, or an atom's log probability, or NaN where a parameter is invalid."""
    if isinstance(law, Scaled):
        return log_density_graph(law.base, _standardised(x, *parameters[:2]), parameters[2:]) - pt.log(parameters[1])
    return AtValue(law, "log_density")(x, *parameters)


def _standardised(x: Variable, location: Variable, scale: Variable) -> Variable:
    return (x - location) / pt.where(scale > 0, scale, np.nan)


def _evaluate(law: Law, quantity: Quantity, x: Array, *parameters: Array) -> Array:
    def log_density(x: Array, *parameters: Array) -> Array:
        if not (law.discrete or law.has_atoms):
            return law.log_density(x, *parameters)
        before, at = (law.score(each, *parameters) for each in (np.nextafter(x, -np.inf), x))
        mass = log_between(before, at)
        return mass if law.discrete else np.where(at - before > _JUMP, mass, law.log_density(x, *parameters))

    if quantity == "score":
        return np.clip(where_valid(law, law.score, x, *parameters), -LARGEST_SCORE, LARGEST_SCORE)
    return where_valid(law, log_density, x, *parameters)


class AtValue(LawOp):
    """(x, *parameters) -> a law's normal score or log density."""

    __props__ = ("law", "quantity")
    leading = 1

    def __init__(self, law: Law, quantity: Quantity) -> None:
        self.law = law
        self.quantity = quantity

    def compute(self, *arrays: Array) -> Array:
        return _evaluate(self.law, self.quantity, *arrays)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        slopes = [AtValueSlope(self.law, index, self.quantity)(outputs[0], *inputs) for index in range(len(inputs))]
        return [chain(each, slope, cotangents[0]) for each, slope in zip(inputs, slopes, strict=True)]

    L_op = pullback  # its name in PyTensor 2


class AtValueSlope(SlopeOp):
    """(output, x, *parameters) -> the derivative of `AtValue` by its input number `index`; 0 where there is none."""

    __props__ = ("law", "index", "quantity")  # type: ignore[assignment]

    def __init__(self, law: Law, index: int, quantity: Quantity) -> None:
        super().__init__(law, index)
        self.quantity = quantity

    def compute(self, *arrays: Array) -> Array:
        output, x, *parameters = arrays
        if self.index:
            slope = slope_by_parameter(self._finite, self.law, self.index - 1, output, x, parameters)
        elif self.law.discrete:
            slope = np.zeros(x.shape)
        else:
            score = output if self.quantity == "score" else _evaluate(self.law, "score", x, *parameters)
            slope = np.exp(where_valid(self.law, self.law.log_density, x, *parameters) - log_phi(score))
            if self.quantity == "log_density":
                # So that the step shrinks towards an end of the support, and stays short where the score is cut off.
                step = _SCORE_STEP * np.where(np.abs(score) < LARGEST_SCORE, 1 / slope, np.abs(x))
                up, down = x + step, x - step
                slope = (self._finite(up, *parameters) - self._finite(down, *parameters)) / (up - down)
        return np.where(np.isfinite(slope), slope, 0.0)

    def _finite(self, x: Array, *parameters: Array) -> Array:
        value = _evaluate(self.law, self.quantity, x, *parameters)
        return np.where(np.isfinite(value), value, np.nan)
