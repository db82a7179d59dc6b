"""What the map of every distribution is built from: fresh normals, checked parameters and quantiles."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable

from pymc_subset.distributions.constants import constant_value
from pymc_subset.distributions.laws.base import Domain, Law
from pymc_subset.distributions.laws.composite import Point, Scaled
from pymc_subset.distributions.laws.derived import Affine, Extreme, Transformed
from pymc_subset.distributions.laws.elementary import Formula, Normal
from pymc_subset.distributions.ops import Quantile, flatten, log_ndtr, ndtr

_TENSOR = SimpleNamespace(exp=pt.exp, log=pt.log, where=pt.where, ndtr=ndtr, log_ndtr=log_ndtr)
_LIBRARY_MODULES = {
    "pytensor.tensor.random.basic",
    "pymc.distributions.censored",
    "pymc.distributions.continuous",
    "pymc.distributions.discrete",
    "pymc.distributions.distribution",
    "pymc.distributions.mixture",
    "pymc.distributions.multivariate",
    "pymc.distributions.timeseries",
    "pymc.distributions.truncated",
}


class NoNormalMap(NotImplementedError):
    """A random variable cannot be written as a function of standard normals."""


def kind_of(node: Apply) -> str | None:
    """Return the class name of a built-in distribution. A subclass may change anything, so it has none."""
    kind = type(node.op)
    return kind.__name__ if kind.__module__ in _LIBRARY_MODULES else None


def arguments_of(node: Apply) -> list[Variable]:
    """Return a random node's inputs without its generator and size."""
    return list(node.op.dist_params(node))


class Context:
    """The state of one variable's map.

    Parameters
    ----------
    name : str
        The variable's name, for messages.
    normals : callable
        Returns a new block of standard normals of a given shape.
    convert : callable
        Returns a graph with its unnamed random variables mapped.
    """

    def __init__(
        self,
        name: str,
        normals: Callable[[tuple[int, ...]], Variable],
        convert: Callable[[Variable], Variable],
    ) -> None:
        self.name = name
        self.normals = normals
        self.convert = convert
        self.fallible_integers: list[Variable] = []

    def refuse(self, reason: str) -> NoNormalMap:
        return NoNormalMap(f"{self.name} cannot be written as a function of standard normals: {reason}.")

    def invalid(self, reason: str) -> ValueError:
        return ValueError(f"{self.name} has invalid parameters: {reason}.")

    def parameter(self, value: Any) -> Variable:
        """Return a parameter in float64, free of unnamed random variables, and as a constant if it is one."""
        variable = pt.as_tensor(value)
        try:
            constant = constant_value(variable)
        except ValueError as error:  # one of PyMC's own checks
            raise self.invalid(str(error).splitlines()[0] if str(error) else "a check failed") from error
        if constant is not None:
            return pt.constant(constant.astype("float64"))
        return self.convert(variable).astype("float64")

    def checked(self, value: Variable, domain: Domain, label: str = "a parameter") -> Variable:
        """Return a real or positive parameter, with NaN where it is not; refuse such a constant."""
        if isinstance(value, Constant):
            self._check_constant(value.data, domain, label)
        return _guarded(value, domain)

    def parameters(self, law: Law, given: Sequence[Any]) -> list[Variable]:
        """Return a law's parameters as `parameter` does; refuse invalid constants."""
        tensors = [self.parameter(each) for each in given]
        labels = ["a parameter"] * len(tensors)
        if isinstance(law, Scaled):
            labels = ["the location", "the scale", *["a shape parameter"] * len(law.base.domains)]
        for tensor, domain, label in zip(tensors, law.domains, labels, strict=True):
            if isinstance(tensor, Constant):
                self._check_constant(tensor.data, domain, label)
        if all(isinstance(each, Constant) for each in tensors):
            _, arrays = flatten([each.data for each in tensors], [domain.ndim for domain in law.domains])
            with np.errstate(all="ignore"):
                if not np.all(law.consistent(*arrays)):
                    raise self.invalid(law.requirement)
        return tensors

    def draw(self, law: Law, parameters: Sequence[Any], shape: tuple[int, ...]) -> Variable:
        """Return independent values of a law, each a rising function of a normal of its own."""
        tensors = self.parameters(law, parameters)
        if isinstance(law, Point):
            return pt.broadcast_to(tensors[0], shape)
        value = quantile_graph(law, self.normals(shape), tensors)
        if law.discrete and not all(isinstance(each, Constant) for each in tensors):
            self.fallible_integers.append(value)
        return value

    def _check_constant(self, value: np.ndarray, domain: Domain, label: str) -> None:
        inside = np.asarray(domain.contains(value))
        if not inside.all():
            label = "the probabilities" if domain is Domain.WEIGHTS else label
            raise self.invalid(f"{label} must be {domain.value}, but got {value[~inside][0]}")


def quantile_graph(law: Law, u: Variable, parameters: Sequence[Variable]) -> Variable:
    """Return a law's value at the normal score u. As much as can be is written out, which has exact gradients."""
    if isinstance(law, Scaled | Affine):
        location, scale, *rest = parameters
        value = quantile_graph(law.base, u if isinstance(law, Scaled) else pt.sign(scale) * u, rest)
        if not _equals(scale, 1):
            value = _guarded(scale, law.domains[1]) * value
        return value if _equals(location, 0) else location + value
    if isinstance(law, Transformed):
        return getattr(pt, law.function)(quantile_graph(law.base, u, parameters))
    if isinstance(law, Extreme) and not law.discrete:
        return quantile_graph(law.base, Quantile(Extreme(Normal(), law.side))(u, parameters[0]), parameters[1:])
    if isinstance(law, Formula):
        return law.formula(_TENSOR, u, *map(_guarded, parameters, law.domains))
    return Quantile(law)(u, *parameters)


def _guarded(value: Variable, domain: Domain) -> Variable:
    is_sure = domain is not Domain.POSITIVE or (isinstance(value, Constant) and np.all(value.data > 0))
    return value if is_sure else pt.where(value > 0, value, np.nan)


def _equals(variable: Variable, number: float) -> bool:
    return isinstance(variable, Constant) and bool(np.all(variable.data == number))
