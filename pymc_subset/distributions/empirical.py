"""A value or a row drawn from a record."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_subset.distributions.alignment import (
    Axis,
    aligned,
    as_numbers,
    check_name,
    is_labelled,
    labels_of,
    model_axes,
)
from pymc_subset.distributions.laws.base import Array, Law
from pymc_subset.distributions.reordering import edges_of
from pymc_subset.distributions.variable import law_variable
from pymc_subset.graphs.shapes import value_of


def empirical(
    name: str | None,
    values: Any,
    weights: Any = None,
    *,
    shape: int | Sequence[int] | None = None,
    dims: str | Sequence[str] | None = None,
) -> TensorVariable:
    """Create a variable that takes one of the values, or one of the rows, of a record.

    The model gains the number of the row, `{name}_row`, and the variable as a Deterministic of it. A record has no
    tail, so a result warns if failure rests on its few most extreme rows.

    Parameters
    ----------
    name : str or None
        The variable's name in the model. None gives an unnamed distribution of single values, for use in
        `maximum_of` and the copulas.
    values : array_like or pm.Data
        The record, with a row for each entry along its first axis, in any order.
    weights : array_like or pm.Data, optional
        How likely each row is, in any unit; by default all are alike. A Series is matched to `values` by label.
    shape : int or tuple of int, optional
        The number of independent draws. The axes of a row come after these.
    dims : str or tuple of str, optional
        The model dimensions of the result: any of independent draws, then those of a row. By default the columns
        of a DataFrame become a dimension, `{name}_column`.

    Returns
    -------
    TensorVariable
        The value or the row.

    Examples
    --------
    >>> with pm.Model():
    ...     height, period = empirical("storm", [[6.1, 9.0], [7.4, 11.5], [5.2, 8.1]], weights=[3, 1, 5])
    """
    check_name(name)
    model = None if name is None else pm.modelcontext(None)
    axes = model_axes(dims, model)
    row_axes = _as_tensor(values, "values").ndim - 1
    if row_axes < 0 or (dims is not None and len(axes) < row_axes):
        raise ValueError("values must have an axis of rows, and dims must name each of its other axes.")
    draws = axes[: len(axes) - row_axes] if axes else []
    columns = values.columns if isinstance(values, pd.DataFrame) else None
    rows = Axis(labels_of(values)[0][0] if is_labelled(values) else None)
    values = aligned({"values": values}, [rows, *(axes[len(draws) :] or [Axis() for _ in range(row_axes)])])["values"]
    table = _as_tensor(values, "values")
    shares = None if weights is None else _as_tensor(aligned({"weights": weights}, [rows])["weights"], "weights")
    numbers, masses = _checked(table, shares)

    if name is None or model is None:
        if row_axes or dims is not None or isinstance(values, Variable) or isinstance(weights, Variable):
            raise ValueError("An unnamed record takes one column of plain numbers, and no dims. Give it a name.")
        return law_variable(None, "Empirical", Empirical(numbers, masses), [], shape=shape)
    for axis, length in zip(axes[len(draws) :], numbers.shape[1:], strict=False):
        if axis.name in model.dim_lengths and value_of(model.dim_lengths[axis.name]) != length:
            raise ValueError(f"The dimension {axis.name!r} must have the length that it has in a row, {length}.")
    if model.name_for(name) in model.named_vars:
        raise ValueError(f"{name!r} must be a name that the model does not have yet.")
    size = {"shape": shape, "dims": tuple(axis.name for axis in draws) or None}
    if shares is None:
        row = pm.DiscreteUniform(f"{name}_row", 0, table.shape[0] - 1, **size)
    else:
        row = pm.Categorical(f"{name}_row", shares / shares.sum(), **size)
    if dims is None and columns is not None and not row.ndim:
        dims = model.name_for(f"{name}_column")
        model.add_coord(dims, columns)
    value = pm.Deterministic(name, table[row], dims=dims)
    row.tag.stands_for, row.tag.record = [value.name], (table, shares)
    return value


def record_of(rv: Variable) -> tuple[Array, Array] | None:
    """The present rows and probabilities of the record whose row a variable picks, if `empirical` made it."""
    return _checked(*rv.tag.record) if hasattr(rv.tag, "record") else None


def record_under(law: Law) -> "Empirical | None":
    """The record that a law is, or that it truncates, clips or takes an extreme of."""
    while hasattr(law, "base"):
        law = law.base
    return law if isinstance(law, Empirical) else None


def _as_tensor(given: Any, label: str) -> TensorVariable:
    return pt.as_tensor(as_numbers(given, label))


def _checked(table: Variable, shares: Variable | None) -> tuple[Array, Array]:
    try:
        numbers, masses = value_of(table), None if shares is None else value_of(shares)
    except ValueError:
        raise TypeError("values and weights must be numbers or pm.Data, not random variables.") from None
    if not numbers.size or not np.isfinite(numbers).all():
        raise ValueError("values must have at least one row, and be finite. Drop the rows with missing values.")
    masses = np.ones(len(numbers)) if masses is None else masses
    if masses.shape != (len(numbers),):
        raise ValueError(f"weights must have one entry for each of the {len(numbers)} rows, not shape {masses.shape}.")
    if not (np.isfinite(masses).all() and (masses >= 0).all() and masses.any()):
        raise ValueError("weights must be finite and not negative, and not all zero.")
    return numbers, masses / masses.sum()


class Empirical(Law):
    """A record of single values."""

    has_atoms = True
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, values: Array, weights: Array) -> None:
        self.values, which = np.unique(values[weights > 0], return_inverse=True)
        self.weights = np.bincount(which, weights[weights > 0])
        self._edges = np.append(-np.inf, edges_of(self.weights[None])[0])

    def support(self, *parameters: Array) -> tuple[Any, Any]:
        return self.values[0], self.values[-1]

    def atoms(self, *parameters: Array) -> list[Array]:
        return list(self.values)

    def quantile(self, u: Array, *parameters: Array) -> Array:
        return self.values[np.searchsorted(self._edges[1:-1], u)]

    def score(self, x: Array, *parameters: Array) -> Array:
        return self._edges[np.searchsorted(self.values, x, side="right")]

    def log_density(self, x: Array, *parameters: Array) -> Array:
        return np.full(x.shape, -np.inf)
