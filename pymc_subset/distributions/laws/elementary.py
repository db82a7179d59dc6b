"""Continuous laws whose quantile has a closed form. Location and scale are added by `Scaled`."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from pymc_subset.distributions.laws.base import (
    Array,
    Domain,
    Law,
    is_repeated,
    log1mexp,
    log_phi,
    score_from_tails,
)

_LOG2 = float(np.log(2))
_SQRT2 = float(np.sqrt(2))
_NUMPY = SimpleNamespace(exp=np.exp, log=np.log, where=np.where, ndtr=special.ndtr, log_ndtr=special.log_ndtr)
# A number less this share of itself is the next float down.
_SPACING = 2.0**-53 * (1 + 2.0**-20)


class Formula(Law):
    """A law whose quantile is short enough to be written into the graph, where every backend compiles it."""

    def formula(self, xp: Any, u: Any, *parameters: Any) -> Any:
        """Return the quantile, using the functions in `xp`, which act on arrays or on tensors."""
        raise NotImplementedError

    def quantile(self, u: Array, *parameters: Array) -> Array:
        return self.formula(_NUMPY, u, *parameters)


class Positive(Law):
    """A law on the positive half line."""

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return 0.0, np.inf


class Normal(Formula):
    def formula(self, xp: Any, u: Any, *parameters: Any) -> Any:
        return u

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return x

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return log_phi(x)


class LogNormal(Formula, Positive):
    domains = (Domain.REAL, Domain.POSITIVE)

    def formula(self, xp: Any, u: Any, *parameters: Any) -> Any:
        mu, sigma = parameters
        return xp.exp(mu + sigma * u)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        mu, sigma = parameters
        return (np.log(x) - mu) / sigma

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return np.where(x > 0, log_phi(self.inner_score(x, *parameters)) - np.log(x * parameters[1]), -np.inf)


class Exponential(Formula, Positive):
    def formula(self, xp: Any, u: Any, *parameters: Any) -> Any:
        return -xp.log_ndtr(-u)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return -special.ndtri_exp(-x)

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return -x


class Weibull(Formula, Positive):
    domains = (Domain.POSITIVE,)

    def formula(self, xp: Any, u: Any, *parameters: Any) -> Any:
        return (-xp.log_ndtr(-u)) ** (1.0 / parameters[0])

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return -special.ndtri_exp(-(x ** parameters[0]))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        (alpha,) = parameters
        return np.log(alpha) + special.xlogy(alpha - 1, x) - x**alpha


class Gumbel(Formula):
    def formula(self, xp: Any, u: Any, *parameters: Any) -> Any:
        return -xp.log(-xp.log_ndtr(u))

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return special.ndtri_exp(-np.exp(-x))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return -x - np.exp(-x)


class GeneralisedExtreme(Law):
    """The GEV law, whose upper tail is heavy for a positive shape xi and bounded for a negative one."""

    domains = (Domain.REAL,)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        (xi,) = parameters
        return np.where(xi > 0, -1 / xi, -np.inf), np.where(xi < 0, -1 / xi, np.inf)

    def quantile(self, u: Array, *parameters: Array) -> Array:
        (xi,), gumbel = parameters, Gumbel().quantile(u)
        return np.where(xi == 0, gumbel, np.expm1(xi * gumbel) / xi)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return Gumbel().inner_score(self._as_gumbel(x, *parameters))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        gumbel = self._as_gumbel(x, *parameters)
        return np.where(np.isfinite(gumbel), Gumbel().inner_log_density(gumbel) - parameters[0] * gumbel, -np.inf)

    @staticmethod
    def _as_gumbel(x: Array, xi: Array) -> Array:
        return np.where(xi == 0, x, np.log1p(np.maximum(xi * x, -1)) / xi)


class Pareto(Formula):
    domains = (Domain.POSITIVE,)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return 1.0, np.inf

    def formula(self, xp: Any, u: Any, *parameters: Any) -> Any:
        return xp.exp(xp.log_ndtr(-u) / -parameters[0])

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return -special.ndtri_exp(-parameters[0] * np.log(x))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        (alpha,) = parameters
        return np.log(alpha) - (alpha + 1) * np.log(x)


class Logistic(Formula):
    def formula(self, xp: Any, u: Any, *parameters: Any) -> Any:
        return xp.log_ndtr(u) - xp.log_ndtr(-u)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return score_from_tails(special.log_expit(x), special.log_expit(-x))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return special.log_expit(x) + special.log_expit(-x)


class Laplace(Formula):
    def formula(self, xp: Any, u: Any, *parameters: Any) -> Any:
        side = xp.where(u < 0, 1.0, -1.0)
        return side * (_LOG2 + xp.log_ndtr(side * u))

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return -np.sign(x) * special.ndtri_exp(-np.abs(x) - _LOG2)

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return -np.abs(x) - _LOG2


class Uniform(Formula):
    domains = (Domain.REAL, Domain.REAL)
    requirement = "lower must not be above upper"

    def consistent(self, *parameters: Array) -> Any:
        return parameters[0] <= parameters[1]

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return parameters[0], parameters[1]

    def formula(self, xp: Any, u: Any, *parameters: Any) -> Any:
        lower, upper = parameters
        width = xp.where(lower <= upper, upper - lower, np.nan)
        # Measuring from the nearer end keeps full precision next to an end at zero.
        side = xp.where(u < 0, 1.0, -1.0)
        gap = width * xp.ndtr(side * u)
        # The upper end is never reached, as `record[floor(x * rows)]` takes for granted.
        least = _SPACING * xp.where(u < 0, 0.0, xp.where(upper < 0, -upper, upper))
        return xp.where(u < 0, lower, upper) + side * xp.where((gap < least) & (least < width), least, gap)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        lower, upper = parameters
        return score_from_tails(np.log((x - lower) / (upper - lower)), np.log((upper - x) / (upper - lower)))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return -np.log(parameters[1] - parameters[0])


class HalfNormal(Positive):
    def quantile(self, u: Array, *parameters: Array) -> Array:
        near_zero = _SQRT2 * special.erfinv(special.ndtr(u))
        return np.where(u < 0, near_zero, -special.ndtri_exp(special.log_ndtr(-u) - _LOG2))

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return score_from_tails(np.log(special.erf(x / _SQRT2)), _LOG2 + special.log_ndtr(-x))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return _LOG2 + log_phi(x)


class Moyal(Law):
    """Minus twice the log of a half normal."""

    def quantile(self, u: Array, *parameters: Array) -> Array:
        return -2 * np.log(HalfNormal().quantile(-u))

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return -HalfNormal().score(np.exp(-x / 2))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return log_phi(np.exp(-x / 2)) - x / 2


class Cauchy(Law):
    def quantile(self, u: Array, *parameters: Array) -> Array:
        central = np.tan(np.pi / 2 * special.erf(u / _SQRT2))
        return np.where(np.abs(u) < 0.5, central, np.sign(u) / np.tan(np.pi * special.ndtr(-np.abs(u))))

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return -np.sign(x) * special.ndtri(np.arctan2(1, np.abs(x)) / np.pi)

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return -np.log(np.pi) - 2 * np.log(np.hypot(1, x))


class HalfCauchy(Positive):
    def quantile(self, u: Array, *parameters: Array) -> Array:
        tangent = np.tan(np.pi / 2 * special.ndtr(-np.abs(u)))
        return np.where(u < 0, tangent, 1 / tangent)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        return np.sign(1 - x) * special.ndtri(2 / np.pi * np.arctan(np.minimum(x, 1 / x)))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        return np.log(2 / np.pi) - 2 * np.log(np.hypot(1, x))


class AsymmetricLaplace(Law):
    domains = (Domain.POSITIVE,)

    def quantile(self, u: Array, *parameters: Array) -> Array:
        (kappa,) = parameters
        left = kappa * (special.log_ndtr(u) + np.log1p(kappa**-2))
        return np.where(left < 0, left, -(special.log_ndtr(-u) + np.log1p(kappa**2)) / kappa)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        (kappa,) = parameters
        left = special.ndtri_exp(x / kappa - np.log1p(kappa**-2))
        return np.where(x < 0, left, -special.ndtri_exp(-x * kappa - np.log1p(kappa**2)))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        (kappa,) = parameters
        return np.where(x < 0, x / kappa, -x * kappa) - np.log(kappa + 1 / kappa)


class Kumaraswamy(Law):
    domains = (Domain.POSITIVE, Domain.POSITIVE)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return 0.0, 1.0

    def quantile(self, u: Array, *parameters: Array) -> Array:
        a, b = parameters
        return np.exp(log1mexp(special.log_ndtr(-u) / b) / a)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        a, b = parameters
        return -special.ndtri_exp(b * log1mexp(a * np.log(x)))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        a, b = parameters
        return np.log(a * b) + special.xlogy(a - 1, x) + special.xlog1py(b - 1, -(x**a))


class Triangular(Law):
    domains = (Domain.REAL, Domain.REAL, Domain.REAL)
    requirement = "lower <= c <= upper must hold, with lower below upper"

    def consistent(self, *parameters: Array) -> Any:
        lower, mode, upper = parameters
        return (lower <= mode) & (mode <= upper) & (lower < upper)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return parameters[0], parameters[2]

    def quantile(self, u: Array, *parameters: Array) -> Array:
        # Mirror the upper half, so that the probability in hand is always the small one.
        side = np.where(u < 0, 1.0, -1.0)
        lower, mode, upper = parameters
        near, far = np.where(u < 0, lower, upper), np.where(u < 0, upper, lower)
        width = upper - lower
        rise = np.abs(mode - near) / width
        p = special.ndtr(side * u)
        past_mode = (p + rise - p * rise) / (1 + np.sqrt((1 - p) * np.abs(far - mode) / width))
        return near + side * width * np.where(p < rise, np.sqrt(p * rise), past_mode)

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        lower, mode, upper = parameters
        width = upper - lower

        def tail(distance: Array, rise: Array, fall: Array) -> Array:
            past = distance - rise
            area = np.where(past < 0, distance**2 / rise, rise + np.nan_to_num(past * (2 - past / fall)))
            return np.log(area / width)

        rise, fall = mode - lower, upper - mode
        return score_from_tails(tail(x - lower, rise, fall), tail(upper - x, fall, rise))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        lower, mode, upper = parameters
        height = np.fmin((x - lower) / (mode - lower), (upper - x) / (upper - mode))
        return np.log(2 * np.minimum(height, 1) / (upper - lower))


class Interpolated(Law):
    """A density that is linear between points."""

    domains = (Domain.POINTS, Domain.POINTS)
    requirement = "x_points must increase and pdf_points must not be negative"

    def consistent(self, *parameters: Array) -> Any:
        points, heights = parameters
        return (np.diff(points) > 0).all(axis=-1) & (heights >= 0).all(axis=-1) & heights.any(axis=-1)

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return parameters[0][:, 0], parameters[0][:, -1]

    def quantile(self, u: Array, *parameters: Array) -> Array:
        def from_left(p: Array, points: Array, heights: Array) -> Array:
            start, height, slope, before = self._segment(points, heights, p, by_area=True)
            rest = p - before
            root = np.sqrt(np.maximum(height**2 + 2 * slope * rest, 0))
            return start + np.where(rest > 0, 2 * rest / (height + root), 0)

        p = special.ndtr(-np.abs(u))
        points, heights = self._rows(*parameters)
        return np.where(u < 0, from_left(p, points, heights), -from_left(p, -points[:, ::-1], heights[:, ::-1]))

    def inner_score(self, x: Array, *parameters: Array) -> Array:
        def log_area(x: Array, points: Array, heights: Array) -> Array:
            start, height, slope, before = self._segment(points, heights, x)
            return np.log(before + (x - start) * (height + 0.5 * slope * (x - start)))

        points, heights = self._rows(*parameters)
        return score_from_tails(log_area(x, points, heights), log_area(-x, -points[:, ::-1], heights[:, ::-1]))

    def inner_log_density(self, x: Array, *parameters: Array) -> Array:
        points, heights = self._rows(*parameters)
        start, height, slope, _ = self._segment(points, heights, x)
        return np.log(np.maximum(height + slope * (x - start), 0))

    @staticmethod
    def _rows(*parameters: Array) -> list[Array]:
        return [each[:1] for each in parameters] if all(map(is_repeated, parameters)) else list(parameters)

    @staticmethod
    def _segment(points: Array, heights: Array, value: Array, by_area: bool = False) -> list[Array]:
        """Return the start, height, slope and preceding area of the segment that holds each value."""
        areas = np.cumsum(np.diff(points) * (heights[:, 1:] + heights[:, :-1]) / 2, axis=-1)
        heights = heights / areas[:, -1:]
        before = np.pad(areas[:, :-1], ((0, 0), (1, 0))) / areas[:, -1:]
        edges = before[:, 1:] if by_area else points[:, 1:-1]
        index = (edges <= value[:, None]).sum(axis=-1, keepdims=True)
        columns = (points, heights, np.diff(heights) / np.diff(points), before)
        return [np.take_along_axis(column, index, axis=-1)[:, 0] for column in columns]
