"""The result of FORM, in the model's names and units."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_subset.kernels.target import Array
from pymc_subset.results.labels import element_labels, to_dataset
from pymc_subset.results.readout import Readout
from pymc_subset.results.record import Layout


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
        sum to 1. An independent input's design value is its quantile at ``Phi(alpha * beta)``. For a joint
        distribution this is Der Kiureghian's importance vector, which does not depend on the order of its elements. In
        a hierarchy, each variable has the factor of the scatter that it adds to its parents.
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


def read_design_point(
    readout: Readout, position: Array, factors: Mapping[str, Array] | None
) -> tuple[pd.Series, xr.Dataset]:
    """The alpha factors and the design values, with their labels. Without ``factors`` they are NaN."""
    dims = {name: tuple(axes) for name, axes in readout.dims.items() if axes is not None}
    layout = Layout(readout.input_names, dims, {dim: tuple(labels) for dim, labels in readout.coords.items()})
    values = {name: rows[0] for name, rows in readout.variables(position[None]).items()}
    if factors is None:
        factors = values = {name: np.full(value.shape, math.nan) for name, value in values.items()}
    inputs = [name for name in layout.inputs if name in values]
    labels = [label for name in inputs for label in element_labels(name, values[name].shape, layout)]
    alpha = np.concatenate([factors[name].ravel() for name in inputs])
    return pd.Series(alpha, pd.Index(labels, name="input"), name="alpha"), to_dataset(values, layout, ())
