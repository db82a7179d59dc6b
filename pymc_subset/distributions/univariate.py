"""Which law each of PyMC's univariate distributions follows, and in which parameters."""

from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_subset.distributions.context import arguments_of, kind_of
from pymc_subset.distributions.laws import discrete, elementary, transcendental
from pymc_subset.distributions.laws.base import Law
from pymc_subset.distributions.laws.composite import Mixture, Point, Scaled, Truncated
from pymc_subset.distributions.laws.foreign import failure_of_logcdf, foreign_law
from pymc_subset.distributions.variable import LawRV
from pymc_subset.graphs.shapes import shape_of, untruncated

Description = tuple[Law, list[Any]]


def _plain(law: Law) -> Callable[..., Description]:
    return lambda *parameters: (law, list(parameters))


def _scaled(law: Law, location: Any, scale: Any, *shapes: Any) -> Description:
    return Scaled(law), [location, scale, *shapes]


def _ratio(numerator: Any, denominator: Variable) -> Variable:
    return numerator / denominator.astype("float64")


_LAWS: dict[str, Callable[..., Description]] = {
    "NormalRV": _plain(Scaled(elementary.Normal())),
    "HalfNormalRV": _plain(Scaled(elementary.HalfNormal())),
    "GumbelRV": _plain(Scaled(elementary.Gumbel())),
    "LogisticRV": _plain(Scaled(elementary.Logistic())),
    "LaplaceRV": _plain(Scaled(elementary.Laplace())),
    "CauchyRV": _plain(Scaled(elementary.Cauchy())),
    "MoyalRV": _plain(Scaled(elementary.Moyal())),
    "SkewNormalRV": _plain(Scaled(transcendental.SkewNormal())),
    "LogNormalRV": _plain(elementary.LogNormal()),
    "UniformRV": _plain(elementary.Uniform()),
    "TriangularRV": _plain(elementary.Triangular()),
    "KumaraswamyRV": _plain(elementary.Kumaraswamy()),
    "BetaRV": _plain(transcendental.Beta()),
    "BetaClippedRV": _plain(transcendental.Beta()),
    "ExponentialRV": lambda scale: _scaled(elementary.Exponential(), 0, scale),
    "WeibullRV": _plain(elementary.Weibull()),
    "WeibullBetaRV": lambda alpha, beta: _scaled(elementary.Weibull(), 0, beta, alpha),
    "ParetoRV": lambda alpha, m: _scaled(elementary.Pareto(), 0, m, alpha),
    "GammaRV": lambda alpha, scale: _scaled(transcendental.Gamma(), 0, scale, alpha),
    "InvGammaRV": lambda alpha, beta: _scaled(transcendental.InverseGamma(), 0, beta, alpha),
    "StudentTRV": lambda nu, mu, sigma: _scaled(transcendental.StudentT(), mu, sigma, nu),
    "HalfStudentTRV": lambda nu, sigma: _scaled(transcendental.HalfStudentT(), 0, sigma, nu),
    "SkewStudentTRV": lambda a, b, mu, sigma: _scaled(transcendental.SkewStudentT(), mu, sigma, a, b),
    "RiceRV": lambda b, sigma: _scaled(transcendental.Rice(), 0, sigma, b),
    "ExGaussianRV": lambda mu, sigma, nu: _scaled(transcendental.ExGaussian(), mu, sigma, _ratio(nu, sigma)),
    "AsymmetricLaplaceRV": lambda b, kappa, mu: _scaled(elementary.AsymmetricLaplace(), mu, _ratio(1, b), kappa),
    "InterpolatedRV": lambda x, pdf, cdf: (elementary.Interpolated(), [x, pdf]),
    "TruncatedNormalRV": lambda mu, sigma, lower, upper: (
        Truncated(Scaled(elementary.Normal())),
        [lower, upper, mu, sigma],
    ),
    # PyMC and PyTensor each have a class of these two names; only one of each pair has a location.
    "HalfCauchyRV": lambda *given: (Scaled(elementary.HalfCauchy()), [0, *given][-2:]),
    "WaldRV": lambda mu, lam, alpha=0: _scaled(transcendental.Wald(), alpha, mu, _ratio(lam, mu)),
    "BernoulliRV": _plain(discrete.Bernoulli()),
    "BinomialRV": _plain(discrete.Binomial()),
    "PoissonRV": _plain(discrete.Poisson()),
    "NegBinomialRV": _plain(discrete.NegativeBinomial()),
    "GeometricRV": _plain(discrete.Geometric()),
    "DiscreteWeibullRV": _plain(discrete.DiscreteWeibull()),
    "DiscreteUniformRV": _plain(discrete.DiscreteUniform()),
    "CategoricalRV": _plain(discrete.Categorical()),
    "BetaBinomialRV": _plain(discrete.BetaBinomial()),
    "HyperGeometricRV": _plain(discrete.HyperGeometric()),
    "DiracDeltaRV": lambda c: (Point(whole=not c.dtype.startswith("float")), [c]),
}


def describe(variable: Variable) -> Description | None:
    """Return the law and the parameters of a random variable with independent elements, if it has a law."""
    node = variable.owner
    if isinstance(node.op, LawRV):
        return node.op.law, arguments_of(node)
    kind = kind_of(node)
    if kind in _LAWS:
        return _LAWS[kind](*arguments_of(node))
    if kind == "TruncatedRV":
        base = describe(inner := untruncated(node)) or describe_foreign(inner)
        return base and (Truncated(base[0]), [*node.inputs[-2:], *base[1]])
    if kind in ("MixtureRV", "_HurdleRV"):
        return _describe_mixture(node)
    # One that is built from other draws is best mapped through those.
    return describe_foreign(variable) if isinstance(node.op, RandomVariable) else None


def _is_foreign_scalar(variable: Variable) -> bool:
    op = variable.owner.op
    cores = getattr(op, "ndims_params", None)
    is_scalar = getattr(op, "ndim_supp", None) == 0 and cores is not None and not any(cores)
    return kind_of(variable.owner) is None and is_scalar and "float" in variable.dtype


def logcdf_error(graph: Variable) -> Exception | None:
    """What the `logcdf` of a distribution from outside PyMC in this graph raises, if any does."""
    draws = [each for each in ancestors([graph]) if each.owner and hasattr(each, "dtype") and _is_foreign_scalar(each)]
    errors = (failure_of_logcdf(each.owner.op, tuple(x.dtype for x in arguments_of(each.owner))) for each in draws)
    return next(filter(None, errors), None)


def describe_foreign(variable: Variable) -> Description | None:
    """The law of a continuous distribution from outside PyMC, from its own `logcdf`, `icdf` and `logp`."""
    op = variable.owner.op
    if not _is_foreign_scalar(variable):
        return None
    if any(base.__name__ in _LAWS for base in type(op).__mro__):  # it inherits a logcdf that its draws may not follow
        return None
    parameters = arguments_of(variable.owner)
    law = foreign_law(op, tuple(each.dtype for each in parameters))
    return None if law is None else (law, parameters)


def _describe_mixture(node: Apply) -> Description | None:
    _, weights, *components = node.inputs
    parts = [part for part in map(describe, components) if part is not None]
    if len(parts) < len(components):
        return None
    if len(parts) == 1:  # the components lie along the last axis of one variable
        law, stacked = parts[0]
        count = shape_of(components[0])[-1]
        columns = [_unstack(each, domain.ndim, count) for each, domain in zip(stacked, law.domains, strict=True)]
        parts = [(law, [column[index] for column in columns]) for index in range(count)]
    if shape_of(weights)[-1] != len(parts):
        return None
    laws = [law for law, _ in parts]
    if len({law.discrete for law in laws if not isinstance(law, Point)}) > 1:
        return None
    if not node.default_output().dtype.startswith("int"):
        if any(law.discrete and not isinstance(law, Point) for law in laws):
            return None
        laws = [Point(whole=False) if isinstance(law, Point) else law for law in laws]
    return Mixture(tuple(laws)), [weights, *(each for _, own in parts for each in own)]


def _unstack(parameter: Any, core_ndim: int, count: int) -> list[Any]:
    parameter = pt.as_tensor(parameter)
    if parameter.ndim == core_ndim:
        return [parameter] * count
    core = (slice(None),) * core_ndim
    if shape_of(parameter)[-1 - core_ndim] == 1:
        return [parameter[(..., 0, *core)]] * count
    return [parameter[(..., index, *core)] for index in range(count)]
