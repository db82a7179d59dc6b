"""Maps of the distributions whose elements depend on each other."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.sparse import SparseTensorType, dense_from_sparse
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_subset.distributions.context import Context, arguments_of
from pymc_subset.distributions.laws.base import Domain
from pymc_subset.distributions.laws.composite import Scaled
from pymc_subset.distributions.laws.discrete import Binomial
from pymc_subset.distributions.laws.elementary import Exponential, Pareto, Positive
from pymc_subset.distributions.laws.transcendental import Gamma, LogitBeta
from pymc_subset.distributions.ops import INVALID_INTEGER
from pymc_subset.distributions.univariate import describe
from pymc_subset.graphs.shapes import shape_of


def multivariate_normal(context: Context, variable: Variable) -> Variable:
    mean, covariance = arguments_of(variable.owner)
    mean = context.checked(context.parameter(mean), Domain.REAL, "the mean")
    return mean + _apply(_factor(context, covariance), context.normals(shape_of(variable)))


def matrix_normal(context: Context, variable: Variable) -> Variable:
    mean, rows, columns = map(context.parameter, arguments_of(variable.owner))
    # PyMC's density reads only the lower triangles.
    rows, columns = (context.parameter(pt.tril(each)) for each in (rows, columns))
    return mean + rows @ context.normals(shape_of(variable)) @ columns.mT


def conditional_autoregression(context: Context, variable: Variable) -> Variable:
    """Follow the density: PyMC's own draws have the square of its covariance."""
    mean, adjacency, alpha, tau, _ = arguments_of(variable.owner)
    if isinstance(adjacency.type, SparseTensorType):
        adjacency = dense_from_sparse(adjacency)
    alpha, tau = (context.parameter(each)[..., None, None] for each in (alpha, tau))
    degrees = adjacency.sum(axis=-1)[..., None] * np.eye(shape_of(variable)[-1])
    precision = pt.where((abs(alpha) < 1) & (tau > 0), tau, np.nan) * (degrees - alpha * adjacency)
    factor = context.parameter(pt.linalg.inv(_factor(context, precision, singular=False)).mT)
    return context.parameter(mean) + _apply(factor, context.normals(shape_of(variable)))


def dirichlet(context: Context, variable: Variable) -> Variable:
    """Break a stick. Unlike normalised gammas this has no spare normal, and no 0 / 0 at a small `a`."""
    *batch, count = shape_of(variable)
    a = context.checked(context.parameter(arguments_of(variable.owner)[0]), Domain.POSITIVE, "a")
    logits = context.draw(LogitBeta(), [a[..., :-1], _sums_to_end(a)[..., 1:]], (*batch, count - 1))
    return _break_stick(-pt.softplus(-logits), -pt.softplus(logits))


def stick_breaking_weights(context: Context, variable: Variable) -> Variable:
    *batch, count = shape_of(variable)
    alpha = context.checked(context.parameter(arguments_of(variable.owner)[0]), Domain.POSITIVE, "alpha")
    log_left = -context.draw(Exponential(), [], (*batch, count - 1)) / alpha[..., None]
    return _break_stick(pt.log1mexp(log_left), log_left)


def multinomial(context: Context, variable: Variable) -> Variable:
    """Draw each count from what the earlier ones left."""
    *batch, count = shape_of(variable)
    left, p = map(context.parameter, arguments_of(variable.owner))
    if isinstance(p, Constant):
        context.checked(p, Domain.WEIGHTS)
    valid = (p >= 0).all(axis=-1, keepdims=True) & (abs(p.sum(axis=-1, keepdims=True) - 1) <= 1e-5)
    rest = _sums_to_end(p)
    rest = pt.where(valid, pt.where(rest > 0, rest, 1.0), np.nan)
    share, others = (context.parameter(each / rest[..., :-1]) for each in (p[..., :-1], _sums_to_end(p)[..., 1:]))
    counts = []
    for index in range(count - 1):
        # Count the rarer outcome: the complement of a probability near 1 has lost its digits.
        own, other = share[..., index], others[..., index]
        rarer = context.draw(Binomial(), [left, pt.minimum(own, other)], tuple(batch))
        drawn = pt.where(pt.eq(rarer, INVALID_INTEGER) | (own <= other), rarer, left - rarer)
        counts.append(drawn)
        left = left - drawn
    return pt.stack([*counts, pt.broadcast_to(left, batch)], axis=-1)


def lkj_correlation(context: Context, variable: Variable) -> Variable:
    eta = variable.owner.inputs[-1]
    shape = shape_of(variable)
    if variable.owner.op.ndim_supp == 2:  # PyMC 6 holds the Cholesky factor, PyMC 5 the upper triangle
        return _lkj_factor(context, eta, shape[:-2], shape[-1])
    count = round((1 + np.sqrt(1 + 8 * shape[-1])) / 2)
    factor = _lkj_factor(context, eta, shape[:-1], count)
    return (factor @ factor.mT)[(..., *np.triu_indices(count, 1))]


def lkj_covariance(context: Context, variable: Variable) -> Variable:
    _, _, eta, deviations = variable.owner.inputs
    *batch, count = shape_of(deviations)
    law, _ = describe(deviations) or (None, None)
    if isinstance(law, Scaled) and not isinstance(law.base, Positive | Pareto):
        raise context.refuse("its sd_dist can be negative, so its draws differ from its density")
    deviations = context.checked(context.parameter(deviations), Domain.POSITIVE, "sd_dist")
    factor = deviations[..., None] * _lkj_factor(context, eta, tuple(batch), count)
    return factor[(..., *np.tril_indices(count))].reshape(shape_of(variable))


def wishart(context: Context, variable: Variable) -> Variable:
    """Bartlett's decomposition."""
    nu, scale = arguments_of(variable.owner)
    *batch, count, _ = shape_of(variable)
    holds_factor = hasattr(variable.owner.op, "inner_outputs")  # PyMC 6
    scale = context.parameter(scale) if holds_factor else _factor(context, scale)
    degrees = context.parameter(nu)[..., None] - np.arange(count)
    diagonal = pt.sqrt(2 * context.draw(Gamma(), [degrees / 2], (*batch, count)))
    below = _strictly_lower(context.normals((*batch, count * (count - 1) // 2)), count)
    factor = scale @ (below + diagonal[..., None] * np.eye(count))
    return factor @ factor.mT


def _factor(context: Context, covariance: Variable, singular: bool = True) -> Variable:
    """Return a matrix L with L L' = covariance."""
    covariance = context.parameter(covariance)
    if not isinstance(covariance, Constant):
        given = _given_factor(covariance)
        return pt.linalg.cholesky(covariance) if given is None else given
    matrix = covariance.data
    deviations = np.sqrt(np.abs(np.diagonal(matrix, axis1=-1, axis2=-2)))
    units = np.where(deviations > 0, deviations, 1.0)[..., None]
    scaled = matrix / units / np.swapaxes(units, -1, -2)
    if not np.allclose(scaled, np.swapaxes(scaled, -1, -2), rtol=0, atol=1e-6):
        raise context.invalid("its matrix must be finite and symmetric, and its other parameters in range")
    try:
        return pt.constant(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        # The covariance of a smooth random field is singular but for rounding.
        values, vectors = np.linalg.eigh(scaled)
        if not singular or values.min() < -1e-12 * max(values.max(), 1):
            raise context.invalid("its matrix must be positive definite") from None
        return pt.constant(units * vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


def _given_factor(covariance: Variable) -> Variable | None:
    """Recover `chol` from the `chol @ chol.mT` that PyMC stores, which spares factoring it again."""
    node = covariance.owner
    while node is not None and isinstance(node.op, DimShuffle) and node.op.is_left_expand_dims:
        node = node.inputs[0].owner
    if node is None or not isinstance(getattr(node.op, "core_op", node.op), Dot):
        return None
    left, right = node.inputs
    if right.owner is None or right.owner.inputs[0] is not left or left.ndim < 2:
        return None
    transposed = isinstance(right.owner.op, DimShuffle) and right.owner.op == left.mT.owner.op
    return left if transposed and shape_of(left)[-1] == shape_of(left)[-2] else None


def _apply(factor: Variable, u: Variable) -> Variable:
    """Multiply the vectors along the last axis by a matrix, or by a stack of them."""
    shape = shape_of(factor)
    if any(length != 1 for length in shape[:-2]):
        return (factor @ u[..., None])[..., 0]
    if isinstance(factor, Constant):
        return u @ pt.constant(factor.data.reshape(shape[-2:]).T.copy())
    return u @ factor[(0,) * (factor.ndim - 2)].mT


def _sums_to_end(values: Variable) -> Variable:
    return pt.cumsum(values[..., ::-1], axis=values.ndim - 1)[..., ::-1]


def _break_stick(log_taken: Variable, log_left: Variable) -> Variable:
    """Return the pieces, given the log of the share that each break takes and of the share it leaves."""
    zero = pt.zeros_like(log_taken.sum(axis=-1, keepdims=True))  # joining a constant would not batch
    axis = log_taken.ndim - 1
    before = pt.concatenate([zero, pt.cumsum(log_left, axis=axis)], axis=axis)
    return pt.exp(before + pt.concatenate([log_taken, zero], axis=axis))


def _strictly_lower(packed: Variable, count: int) -> Variable:
    index = np.zeros((count, count), dtype=int)
    index[np.tril_indices(count, -1)] = np.arange(count * (count - 1) // 2)
    if count == 1:
        return pt.zeros((*shape_of(packed)[:-1], 1, 1))
    return packed[..., index] * np.tri(count, k=-1)


def _lkj_factor(context: Context, eta: Variable, batch: tuple[int, ...], count: int) -> Variable:
    """Build a correlation matrix's Cholesky factor from its partial correlations, which are independent."""
    eta = context.checked(context.parameter(eta), Domain.POSITIVE, "eta")
    _, columns = np.tril_indices(count, -1)
    shape = eta[..., None] + (count - 2 - columns) / 2
    logits = _strictly_lower(context.draw(LogitBeta(), [shape, shape], (*batch, len(columns))), count)
    log_left = np.log(2) - (pt.softplus(logits) + pt.softplus(-logits)) / 2  # log sqrt(1 - partial^2)
    return (pt.tanh(logits / 2) + np.eye(count)) * pt.exp(log_left @ np.tri(count, k=-1).T)
