"""The largest or the smallest of many independent values of a distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_subset.distributions.alignment import aligned, as_float_tensor, check_name, model_axes
from pymc_subset.distributions.constants import constant_value
from pymc_subset.distributions.context import Context
from pymc_subset.distributions.laws.composite import Scaled
from pymc_subset.distributions.laws.derived import Extreme
from pymc_subset.distributions.marginals import KNOWN_QUANTILES, check_unnamed, describe_derived
from pymc_subset.distributions.univariate import logcdf_error
from pymc_subset.distributions.variable import law_variable
from pymc_subset.graphs.shapes import shape_of


def maximum_of(name: str | None, dist: TensorVariable, n: Any, **kwargs: Any) -> TensorVariable:
    """Create the largest of n independent values of a distribution, such as a 50-year load from a yearly one.

    Its distribution function is the n-th power of that of `dist`, and stays exact in both tails.

    Parameters
    ----------
    name : str or None
        The variable's name in the model. None gives an unnamed distribution, as `.dist()` does.
    dist : TensorVariable
        An unnamed univariate distribution, continuous or discrete. Parameters that are variables of the model are
        shared by all n values. An array of distributions gives the maximum of each.
    n : tensor_like
        Any positive number: 1 / 50 turns a 50-year load into a yearly one. It may be an array, data or another
        variable.
    **kwargs
        Passed to the distribution, such as `dims`, `shape` or `observed`.

    Returns
    -------
    TensorVariable
        An ordinary PyMC variable, with a density.

    Examples
    --------
    >>> with pm.Model():
    ...     wind = maximum_of("wind", pm.Weibull.dist(2, 9), 50 * 365)
    """
    return _extreme(name, dist, n, 1, kwargs)


def minimum_of(name: str | None, dist: TensorVariable, n: Any, **kwargs: Any) -> TensorVariable:
    """Create the smallest of n independent values of a distribution, such as the strength of a chain of n links.

    The arguments are those of `maximum_of`.

    Examples
    --------
    >>> with pm.Model():
    ...     chain = minimum_of("chain", pm.LogNormal.dist(6, 0.1), 400)
    """
    return _extreme(name, dist, n, -1, kwargs)


def _extreme(name: str | None, dist: TensorVariable, n: Any, side: int, kwargs: dict[str, Any]) -> TensorVariable:
    check_name(name)
    check_unnamed(dist, "dist")
    if (description := describe_derived(dist)) is None:
        if (error := logcdf_error(dist)) is not None:
            raise ValueError(f"The logcdf of dist raised {error!r} when it was given scalar tensors.") from error
        raise ValueError(
            f"The quantile function of dist is not known. {KNOWN_QUANTILES} For a sum of loads, give each a variable "
            "with shape=n, and take the extreme of their sum."
        )
    law, given = description
    parameters = Context("dist", pt.zeros, lambda each: each).parameters(law, given)
    axes = model_axes(kwargs.get("dims"), pm.Model.get_context(error_if_none=False))
    n = as_float_tensor(aligned({"n": n}, axes)["n"], "n")
    if (count := constant_value(n)) is not None and not np.all(np.isfinite(count) & (count > 0)):
        raise ValueError(f"n must be positive and finite, but got {count}.")
    # The parameters alone do not tell a shape that was given to `.dist()`.
    batches = [shape_of(x)[: x.ndim - domain.ndim] for x, domain in zip(parameters, law.domains, strict=True)]
    if np.broadcast_shapes(*batches) != shape_of(dist):
        n = n + np.zeros(shape_of(dist))
    title = "Maximum" if side > 0 else "Minimum"
    if isinstance(law, Scaled):  # a location and a scale on the outside have exact gradients
        parameters.insert(2, n)
        return law_variable(name, title, Scaled(Extreme(law.base, side)), parameters, **kwargs)
    return law_variable(name, title, Extreme(law, side), [n, *parameters], **kwargs)
