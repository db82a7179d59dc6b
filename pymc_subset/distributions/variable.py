"""Any law as a PyMC distribution, with draws, a density and a distribution function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable

from pymc_subset.distributions.context import quantile_graph
from pymc_subset.distributions.densities import log_density_graph, score_graph
from pymc_subset.distributions.laws.base import LOG_SQRT_2PI, Array, Law
from pymc_subset.distributions.laws.elementary import Uniform
from pymc_subset.distributions.ops import LARGEST_SCORE, flatten, log_ndtr, quantile
from pymc_subset.graphs.upstream import implements

# A start this far inside an atom's range of normal scores is not rounded onto the atom below.
_INSIDE_ATOM = 1e-9


class LawRV(RandomVariable):
    """Independent values of a law."""

    __props__ = (*RandomVariable.__props__, "law")

    def __init__(self, law: Law, name: str, **kwargs: Any) -> None:
        self.law, self._print_name = law, (name, f"\\operatorname{{{name}}}")
        cores = (f"(k{index})" if domain.ndim else "()" for index, domain in enumerate(law.domains))
        defaults = {"signature": f"{','.join(cores)}->()", "dtype": "int64" if law.discrete else "float64"}
        super().__init__(name=name, **(defaults | kwargs))

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        *parameters, size = arguments
        arrays, cores = [np.asarray(each, float) for each in parameters], [each.ndim for each in self.law.domains]
        u = rng.standard_normal(flatten(arrays, cores)[0] if size is None else size)
        shape, arrays = flatten([u, *arrays], [0, *cores])
        with np.errstate(all="ignore"):
            values = quantile(self.law, *arrays) if u.size else u
        if np.isnan(values).any():
            raise ValueError(f"A {self.name} distribution has invalid parameters.")
        return values.reshape(shape).astype(self.dtype)


def law_variable(name: str | None, title: str, law: Law, parameters: Sequence[Any], **kwargs: Any) -> TensorVariable:
    """Create a variable of the model, or an unnamed one. ``title`` is what PyMC prints as its distribution."""
    family: Any = type(title, (pm.Discrete if law.discrete else pm.Continuous,), {"rv_op": LawRV(law, title)})
    tensors = [pt.as_tensor(each).astype("float64") for each in parameters]
    return family.dist(tensors, **kwargs) if name is None else family(name, tensors, **kwargs)


class ScoreTransform(Transform):
    """Lets PyMC's samplers move on the normal score, which keeps a value inside any support."""

    name = "score"
    ndim_supp = 0

    def __init__(self, law: Law) -> None:
        self.law = law

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        score = score_graph(self.law, value, inputs[2:])
        if not self.law.has_atoms:
            return score
        just_below = value - abs(value) * np.finfo(float).eps - np.finfo(float).tiny
        return pt.minimum(score, pt.maximum(score_graph(self.law, just_below, inputs[2:]) + _INSIDE_ATOM, 0))

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return quantile_graph(self.law, value, inputs[2:])

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        density = log_density_graph(self.law, self.backward(value, *inputs), inputs[2:])
        return pt.where(abs(density) < np.inf, -0.5 * value**2 - LOG_SQRT_2PI - density, -np.inf)


def _checked(op: LawRV, result: Variable) -> Variable:
    return check_parameters(result, ~pt.isnan(result), msg=f"valid parameters of {op.name}")


def _log_tail(op: LawRV, side: int, value: Variable, inputs: Sequence[Variable]) -> Variable:
    score = side * score_graph(op.law, value, inputs[2:])
    return _checked(op, pt.where(score <= -LARGEST_SCORE, -np.inf, log_ndtr(score)))


@implements("logprob", LawRV)
def _logp(op: LawRV, values: Sequence[Variable], *inputs: Variable, **kwargs: Any) -> Variable:
    return _checked(op, log_density_graph(op.law, values[0], inputs[2:]))


@implements("logcdf", LawRV)
def _logcdf(op: LawRV, value: Variable, *inputs: Variable, **kwargs: Any) -> Variable:
    return _log_tail(op, 1, value, inputs)


@implements("logccdf", LawRV)
def _logccdf(op: LawRV, value: Variable, *inputs: Variable, **kwargs: Any) -> Variable:
    return _log_tail(op, -1, value, inputs)


@implements("icdf", LawRV)
def _icdf(op: LawRV, value: Variable, *inputs: Variable, **kwargs: Any) -> Variable:
    return quantile_graph(op.law, score_graph(Uniform(), value, [pt.constant(0.0), pt.constant(1.0)]), inputs[2:])


@implements("support_point", LawRV)
def _median(op: LawRV, rv: Variable, *inputs: Variable) -> Variable:
    return quantile_graph(op.law, pt.zeros(rv.shape, dtype="float64"), inputs[2:])


@implements("default_transform", LawRV)
def _transform(op: LawRV, rv: Variable) -> Transform | None:
    return None if op.law.discrete else ScoreTransform(op.law)
