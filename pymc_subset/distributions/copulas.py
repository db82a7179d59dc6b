"""Dependent inputs stated by their marginals and a correlation."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.variable import TensorVariable

from pymc_subset.distributions import NoNormalMap, from_normals, nataf
from pymc_subset.distributions.alignment import Axis, is_default, is_labelled, labels_of, model_axes
from pymc_subset.distributions.univariate import describe
from pymc_subset.graphs.shapes import is_random, shape_of, substitute, value_of


def gaussian_copula(
    name: str,
    marginals: Sequence[TensorVariable] | Mapping[str, TensorVariable],
    corr: Any,
    *,
    kind: Literal["pearson", "spearman", "normal"] = "pearson",
    dims: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> Any:
    """Create dependent variables from their marginals and their correlation (the Nataf model).

    The model gains independent standard normals named `{name}_normals`, and the variables as Deterministics
    of them. They can be used like any others, in `pm.sample` too, but cannot themselves be observed.

    Parameters
    ----------
    name : str
        The name of the group.
    marginals : list or dict
        Scalar distributions made with `.dist()` or `from_moments(None, ...)`. A list gives one vector
        called `name`; a dict gives one variable for each key.
    corr : array_like or float
        The correlation matrix, in the order of `marginals`, or one correlation for all pairs. A DataFrame or
        DataArray is matched by its labels to the keys of `marginals`, or to the coordinates of `dims`.
    kind : {"pearson", "spearman", "normal"}
        What `corr` is: the ordinary correlation of the variables themselves, their rank correlation, or the
        correlation of the underlying normals. "pearson" needs marginals with constant parameters and
        finite variances. Only "normal" takes discrete marginals.
    dims : str, optional
        The model dimension along which the marginals lie.
    model : pm.Model, optional
        By default, the model in context.

    Returns
    -------
    TensorVariable or dict of str to TensorVariable
        The vector, or the variables by key.

    Examples
    --------
    >>> with pm.Model():
    ...     marginals = {"wind": pm.Gumbel.dist(25, 3), "wave": pm.Weibull.dist(2, 4)}
    ...     sea = gaussian_copula("sea", marginals, corr=0.6)
    ...     load = sea["wind"] ** 2 + 40 * sea["wave"]
    """
    model = pm.modelcontext(model)
    if kind not in ("pearson", "spearman", "normal"):
        raise ValueError(f"kind must be 'pearson', 'spearman' or 'normal', but got {kind!r}.")
    marginals = dict(marginals) if isinstance(marginals, pd.Series) else marginals
    if not isinstance(marginals, Mapping | Sequence) or len(marginals) < 2:
        raise ValueError("marginals must be a list or a dict of at least two distributions.")
    keys = list(marginals) if isinstance(marginals, Mapping) else None
    distributions = list(marginals.values() if isinstance(marginals, Mapping) else marginals)
    labels = [repr(key) for key in keys] if keys else [f"{name}[{index}]" for index in range(len(marginals))]
    for new in [f"{name}_normals", *(keys or [name])]:
        if not isinstance(new, str) or model.name_for(new) in model.named_vars:
            raise ValueError(f"{new!r} must be a name that the model does not have yet.")
    axis = (model_axes(dims, model) or [Axis()])[-1]
    if keys and axis.labels is not None and not is_default(axis.labels):
        order = np.arange(len(keys))[axis.order_of(pd.Index(keys), "the marginals")]
    else:
        order = np.arange(len(labels))
    matrix = _read_correlation(_by_label(corr, keys, axis), len(labels))

    u = pt.dscalar("u")
    parents = set(model.basic_RVs)
    maps: dict[int, _Marginal] = {}
    for distribution, label in zip(distributions, labels, strict=True):
        if id(distribution) not in maps:
            maps[id(distribution)] = _Marginal(distribution, label, u, parents, kind)
    ordered = [maps[id(each)] for each in distributions]
    if kind == "pearson":
        matrix = nataf.normal_correlation([each.values for each in ordered], matrix, labels)
    elif kind == "spearman":
        matrix = np.where(np.eye(len(matrix)), 1.0, 2 * np.sin(np.pi / 6 * matrix))
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "No Gaussian copula gives these marginals this correlation: the matrix that the normals would "
            "need is not positive definite. Weaken the strongest correlations, or use kind='normal'."
        ) from None

    with model:
        normals = _standard_normals(model, f"{name}_normals", len(labels), dims)
        scores = pt.constant(factor) @ (normals if np.all(np.diff(order) > 0) else normals[np.argsort(order)])
        values = [substitute([each.graph], {u: scores[index]})[0] for index, each in enumerate(ordered)]
        if keys:
            created = [pm.Deterministic(key, value) for key, value in zip(keys, values, strict=True)]
        else:
            created = [pm.Deterministic(name, pt.stack(values), dims=dims)]
    normals.tag.stands_for = [each.name for each in created]
    return dict(zip(keys, created, strict=True)) if keys else created[0]


def _standard_normals(model: pm.Model, name: str, count: int, dims: str | Sequence[str] | None) -> Variable:
    for dim in [dims] if isinstance(dims, str) else dims or []:
        if dim in model.dim_lengths and value_of(model.dim_lengths[dim]) != count:
            raise ValueError(f"The dimension {dim!r} must have one entry for each of the {count} marginals.")
    return pm.Normal(name, shape=count, dims=dims)


def _by_label(corr: Any, keys: list[str] | None, axis: Axis) -> Any:
    """A labelled matrix with its rows and columns in the order of the keys, or else of the model's dimension."""
    if not is_labelled(corr) or corr.ndim != 2:
        return corr
    given = [labels for _, labels in labels_of(corr) if labels is not None and not is_default(labels)]
    if not given or (corr.shape[0] != corr.shape[1] and len(given) == 1):
        return corr
    frame = pd.DataFrame(np.asarray(corr), given[0], given[-1])
    if keys:
        if not set(keys) <= set(frame.columns) & set(frame.index):
            raise ValueError(f"The rows and columns of corr must be labelled {keys}.")
        return frame.loc[keys, keys]
    rows = axis.order_of(frame.index, "the rows of corr")
    return frame.to_numpy()[rows][:, axis.order_of(frame.columns, "the columns of corr")]


def _read_correlation(corr: Any, count: int) -> np.ndarray:
    if isinstance(corr, Variable):
        raise TypeError("corr must be numbers, not a tensor, data or a random variable.")
    matrix = np.array(corr, dtype=float)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(count), 1.0, matrix)
    if matrix.shape != (count, count):
        raise ValueError(f"corr must be {count} by {count} for {count} marginals, but has shape {matrix.shape}.")
    if not (np.allclose(matrix, matrix.T, rtol=0, atol=1e-8) and np.allclose(np.diag(matrix), 1, rtol=1e-8)):
        raise ValueError("corr must be finite and symmetric, with ones on its diagonal: not a covariance matrix.")
    if np.linalg.eigvalsh(matrix)[0] <= 1e-14:
        raise ValueError(
            "corr is not positive definite: a correlation is not strictly between -1 and 1, or several "
            "contradict each other. Write a fully dependent variable as a function of the other."
        )
    return matrix


class _Marginal:
    """A marginal as a rising function `graph` of one normal, with its `values` on the quadrature grid."""

    def __init__(self, distribution: Any, label: str, u: Variable, parents: set[Variable], kind: str) -> None:
        unnamed = isinstance(distribution, TensorVariable) and distribution not in parents
        if not (unnamed and distribution.owner and is_random(distribution.owner)):
            raise TypeError(
                f"The marginal {label} must be an unnamed distribution, such as pm.Gumbel.dist(25, 3) or "
                "from_moments(None, pm.Gumbel, mean=25, cov=0.2)."
            )
        if shape_of(distribution) != ():
            raise ValueError(f"The marginal {label} must be a scalar; give one marginal for each element.")
        if kind != "normal" and not distribution.dtype.startswith("float"):
            raise ValueError(f"The marginal {label} is discrete; state its dependence with kind='normal'.")
        requests = []

        def normals(shape: tuple[int, ...]) -> Variable:
            requests.append(shape)
            return pt.broadcast_to(u, shape) if shape else u

        try:
            self.graph = from_normals(distribution, normals, parents)
        except (NoNormalMap, ValueError) as error:
            raise ValueError(f"The marginal {label} cannot be used. {error}") from error

        fixed = all(each is u or isinstance(each, Constant) for each in graph_inputs([self.graph]))
        if kind == "pearson" and not fixed:
            raise ValueError(
                f"The parameters of the marginal {label} are random or data, so its Pearson correlation would "
                "change with them. State its dependence with kind='spearman' or kind='normal'."
            )
        rising = requests == [()] and describe(distribution) is not None
        if requests == [()] and fixed and (kind == "pearson" or not rising):
            self.values = value_of(vectorize_graph(self.graph, {u: pt.constant(nataf.GRID)}))
            rising = rising or bool(np.all(self.values[1:] >= self.values[:-1]))
        if not rising:
            raise ValueError(
                f"The quantile function of the marginal {label} is not known. Use one of PyMC's own univariate "
                "distributions, and transform the result."
            )
