"""Random inputs stated by a mean and a coefficient of variation."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.variable import TensorVariable
from scipy import special

from pymc_subset.distributions.alignment import aligned, is_labelled, model_axes
from pymc_subset.distributions.constants import constant_value


def from_moments(name: str | None, family: type | str, *, mean: Any, cov: Any, **kwargs: Any) -> TensorVariable:
    """Create a random variable from its mean and its coefficient of variation.

    Parameters
    ----------
    name : str or None
        The variable's name in the model. None gives an unnamed distribution, as `.dist()` does, for use in
        `gaussian_copula`, `pm.Truncated` and the like.
    family : type or str
        `pm.Normal`, `pm.LogNormal`, `pm.Gumbel` (of maxima), `pm.Weibull` (of minima) or `pm.Gamma`, or the
        name of one.
    mean : tensor_like
        The mean of the variable itself. It may be an array, data or another variable.
    cov : tensor_like
        The standard deviation over the magnitude of the mean: 0.1 for 10%. Arguments from pandas and xarray are
        matched by their labels, to each other and to the coordinates of `dims`.
    **kwargs
        Passed to the distribution, such as `dims`, `shape` or `observed`.

    Returns
    -------
    TensorVariable
        An ordinary PyMC variable of that family.

    Examples
    --------
    >>> with pm.Model():
    ...     strength = from_moments("strength", pm.LogNormal, mean=355, cov=0.07)
    """
    if name is not None and not isinstance(name, str):
        raise TypeError(f"The first argument is the variable's name, or None, but got {name!r}.")
    distribution = _find_family(family)
    axes = model_axes(kwargs.get("dims"), pm.Model.get_context(error_if_none=False))
    moments = aligned({"mean": mean, "cov": cov}, axes)
    if axes and is_labelled(kwargs.get("observed")) and kwargs["observed"].ndim == len(axes):
        # PyMC takes observations by position, whatever their index. With the same labels, they go with the moments.
        with contextlib.suppress(ValueError):
            kwargs |= aligned({"observed": kwargs["observed"]}, axes)
    mean, cov = (_fold(pt.as_tensor(each).astype("float64")) for each in moments.values())
    if isinstance(cov, Constant) and not np.all(np.isfinite(cov.data) & (cov.data > 0)):
        raise ValueError(f"cov must be positive and finite, but got {cov.data}.")
    if isinstance(mean, Constant):
        signed = distribution in (pm.Normal, pm.Gumbel)
        if not np.all(np.isfinite(mean.data) & ((mean.data != 0) if signed else (mean.data > 0))):
            raise ValueError(
                f"The mean of a {distribution.__name__} with a coefficient of variation must be finite and "
                f"{'not zero' if signed else 'positive'}, but got {mean.data}."
            )
    parameters = {key: _fold(value) for key, value in _FAMILIES[distribution](mean, cov).items()}
    if name is None:
        return distribution.dist(**parameters, **kwargs)
    return distribution(name, **parameters, **kwargs)


# A negative c.o.v. from a parent keeps its sign in one parameter, so that PyMC sees it as invalid.
def _normal(mean: Variable, cov: Variable) -> dict[str, Variable]:
    return {"mu": mean, "sigma": abs(mean) * cov}


def _lognormal(mean: Variable, cov: Variable) -> dict[str, Variable]:
    variance = pt.log1p(cov**2)
    return {"mu": pt.log(mean) - variance / 2, "sigma": pt.sign(cov) * pt.sqrt(variance)}


def _gumbel(mean: Variable, cov: Variable) -> dict[str, Variable]:
    beta = abs(mean) * cov * (np.sqrt(6) / np.pi)
    return {"mu": mean - np.euler_gamma * beta, "beta": beta}


def _gamma(mean: Variable, cov: Variable) -> dict[str, Variable]:
    return {"alpha": pt.sign(cov) / cov**2, "beta": 1 / (mean * cov**2)}


def _weibull(mean: Variable, cov: Variable) -> dict[str, Variable]:
    """Solve log(1 + cov^2) = lgamma(1 + 2t) - 2 lgamma(1 + t) for t = 1 / alpha, in the graph."""
    target = pt.log1p(cov**2)
    leading = pt.sqrt(target / special.zeta(2))
    series = leading * (1 + special.zeta(3) / special.zeta(2) * leading)
    t = _fold(pt.maximum(series, 1e-5))
    for _ in range(3):  # Newton's method on logs, in which the curve is nearly straight
        value = pt.gammaln(1 + 2 * t) - 2 * pt.gammaln(1 + t)
        slope = 2 * t * (pt.digamma(1 + 2 * t) - pt.digamma(1 + t)) / value
        t = _fold(t * (pt.maximum(target, 1e-10) / value) ** (1 / slope))
    t = _fold(pt.where(abs(cov) < 1e-4, series, t))  # there the two log gammas cancel
    return {"alpha": pt.sign(cov) / t, "beta": mean * pt.exp(-pt.gammaln(1 + t))}


_FAMILIES: dict[Any, Callable[[Variable, Variable], dict[str, Variable]]] = {
    pm.Normal: _normal,
    pm.LogNormal: _lognormal,
    pm.Gumbel: _gumbel,
    pm.Weibull: _weibull,
    pm.Gamma: _gamma,
}


def _find_family(family: type | str) -> Any:
    for known in _FAMILIES:
        if family is known or (isinstance(family, str) and family.lower() == known.__name__.lower()):
            return known
    choices = ", ".join(f"pm.{known.__name__}" for known in _FAMILIES)
    raise ValueError(f"family must be one of {choices}, or its name, but got {family!r}.")


def _fold(variable: Variable) -> Variable:
    value = constant_value(variable)
    return variable if value is None else pt.constant(value)
