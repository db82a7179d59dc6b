"""The result of FORM, in the model's names and units."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_subset.kernels.target import Array
from pymc_subset.results.labels import element_labels, to_dataset
from pymc_subset.results.readout import Readout
from pymc_subset.results.record import Layout

# The map from normals to inputs is smooth and exact, so a short central difference is right to many digits.
_STEP = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class FormResult:
    """What :func:`form` found. If it found no design point, every number but the counts is NaN.

    Attributes
    ----------
    beta : float
        The distance of the design point from the origin of standard normal space; negative if the medians fail.
    pf_sorm : float
        The probability beyond the paraboloid that fits the boundary there. NaN without ``second_order=True``.
    alpha : pandas.Series
        For each element of each input, a signed factor: positive for a load, negative for a resistance. The squares
        sum to 1. An independent input's design value is its quantile at ``Phi(alpha * beta)``. For dependent inputs
        this is Der Kiureghian's importance vector, which does not depend on their order.
    design_point : xarray.Dataset
        Each variable and Deterministic at the design point, in its own units.
    converged : bool
        Whether the search did what was asked. If not, ``message`` says why.
    message : str
    warnings : tuple of str
        Reasons to doubt ``pf``.
    n_evals, n_grad_evals : int
        The points at which the limit state, and its gradient, were evaluated. Differences count in ``n_evals``.
    """

    beta: float
    pf_sorm: float
    alpha: pd.Series
    design_point: xr.Dataset
    converged: bool
    message: str
    warnings: tuple[str, ...]
    n_evals: int
    n_grad_evals: int

    @property
    def pf(self) -> float:
        """The first-order failure probability, ``Phi(-beta)``."""
        return float(special.ndtr(-self.beta))

    def __repr__(self) -> str:
        alerts = [] if self.converged else [f"NOT CONVERGED: {self.message}"]
        alerts += [f"WARNING: {text}" for text in self.warnings]
        rows = {"beta": f"{self.beta:.4f}", "pf": f"{self.pf:.3g}"}
        if not math.isnan(self.pf_sorm):
            rows["pf_sorm"] = f"{self.pf_sorm:.3g}"
        largest = self.alpha.dropna().sort_values(key=np.abs, ascending=False)[:5]
        rows["alpha"] = ", ".join(f"{name} {value:+.3f}" for name, value in largest.items()) or "nan"
        rows["calls"] = f"{self.n_evals:,} of the limit state, {self.n_grad_evals:,} of its gradient"
        lines = [textwrap.fill(alert, 100, initial_indent="  ", subsequent_indent="    ") for alert in alerts]
        return "\n".join(["FormResult", *lines, *(f"  {name:<14}{text}" for name, text in rows.items())])


def read_design_point(readout: Readout, position: Array, direction: Array | None) -> tuple[pd.Series, xr.Dataset]:
    """The alpha factors and the design values. Without a ``direction`` they are NaN."""
    dims = {name: tuple(axes) for name, axes in readout.dims.items() if axes is not None}
    layout = Layout(readout.input_names, dims, {dim: tuple(labels) for dim, labels in readout.coords.items()})
    values = {name: rows[0] for name, rows in readout.variables(position[None]).items()}
    inputs = [name for name in layout.inputs if name in values]
    labels = [label for name in inputs for label in element_labels(name, values[name].shape, layout)]
    if direction is None:
        alpha = np.full(len(labels), math.nan)
        values = {name: np.full(value.shape, math.nan) for name, value in values.items()}
    else:
        alpha = _importance_vector(readout, inputs, position, direction)
    return pd.Series(alpha + 0.0, pd.Index(labels, name="input"), name="alpha"), to_dataset(values, layout, ())


def _importance_vector(readout: Readout, inputs: list[str], position: Array, direction: Array) -> Array:
    """The limit state's slope by each input, times the standard deviation of that input's equivalent normal."""

    def changes(moves: Array) -> Array:
        ahead, behind = readout.variables(position + moves), readout.variables(position - moves)
        return np.hstack([np.subtract(ahead[x], behind[x], dtype=float).reshape(len(moves), -1) for x in inputs])

    if all(name in readout.normal_columns for name in inputs):
        columns = np.concatenate([np.ravel(readout.normal_columns[name]) for name in inputs])
        return direction[columns] * np.where(changes(np.full((1, len(position)), _STEP))[0] < 0, -1, 1)
    jacobian = changes(_STEP * np.eye(len(position)))
    spread = np.linalg.norm(jacobian, axis=0)
    slopes = np.linalg.lstsq(jacobian / np.where(spread > 0, spread, 1), direction, rcond=1e-6)[0]
    return slopes / np.linalg.norm(slopes)
