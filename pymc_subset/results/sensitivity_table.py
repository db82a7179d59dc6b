"""The table of sensitivities: each element of each input, in the model's units."""

from __future__ import annotations

import math

import numpy as np

from pymc_subset.analysis.curves import Curve
from pymc_subset.analysis.samples import failures, safe_parts
from pymc_subset.analysis.sensitivity import Marginal, first_order, normal_first_order, stratified
from pymc_subset.analysis.shares import importance, normal_scores, score_changes
from pymc_subset.estimation.estimate import Estimate
from pymc_subset.kernels.target import Array
from pymc_subset.results.labels import element_labels
from pymc_subset.results.readout import Readout
from pymc_subset.results.record import Layout, Table

_COLUMNS = ("first_order", "first_order_se", "shift_sd", "shift_sd_se", "shift", "failure_mean")


def sensitivity_table(estimate: Estimate, curve: Curve, readout: Readout, layout: Layout) -> Table:
    failed, safe = failures(estimate), safe_parts(estimate, curve)
    start = estimate.runs[0][0].position.reshape(-1, failed.position.shape[1])
    if readout.normal_columns:
        start = stratified(start, np.concatenate([np.ravel(part) for part in readout.normal_columns.values()]))
    before, after = readout.variables(start), readout.variables(failed.position)
    names = [name for name in layout.inputs if name in before]
    # A discrete input is binned by its values, as its normal coordinate does not show where they change.
    normal = {name for name in names if name in readout.normal_columns and np.any(before[name] % 1)}
    drawn = [(_read(readout, rows, set(names) - normal), weight) for rows, weight in safe]

    pf = estimate.probability.value
    labels, rows, changes = [], [], []
    for name in names:
        labels += element_labels(name, before[name].shape[1:], layout)
        for element, (prior, values) in enumerate(zip(_elements(before[name]), _elements(after[name]), strict=True)):
            if np.all(prior == prior[0]) and np.all(values == prior[0]):
                rows.append((0.0, 0.0, 0.0, 0.0, 0.0, prior[0]))
                changes.append(np.zeros(4))
                continue
            if name in normal:
                column = np.ravel(readout.normal_columns[name])[element]
                index = normal_first_order(column, failed, safe, estimate.probability)
                scores, reference = (failed.position[:, column], failed.position[:, column] ** 2), math.inf
            else:
                marginal = Marginal(values, [(layer[name][element], weight) for layer, weight in drawn])
                index = first_order(marginal, failed, estimate.probability)
                scores, reference = normal_scores(values, pf * failed.weight, marginal.safe or ()), len(prior)
            with np.errstate(all="ignore"):
                changes.append(score_changes(scores, failed, pf, reference) if pf < 1 else np.full(4, math.nan))
                mean, error = map(float, failed.mean(values))
                shift, sd = mean - prior.mean(), prior.std() or math.nan
                # The mean and the standard deviation before failure come from draws too, unless those are stratified.
                z = (prior - prior.mean()) / sd
                of_prior = 0 if name in normal else np.std(z + shift / sd * z**2 / 2) / math.sqrt(len(prior))
                error = math.hypot(error / sd, of_prior)
                rows.append((*index, shift / sd, error, shift, mean))
    table = {"input": np.array(labels, str)} | dict(zip(_COLUMNS, np.reshape(rows, (-1, len(_COLUMNS))).T, strict=True))
    return table | dict(zip(("importance", "importance_se"), importance(np.reshape(changes, (-1, 4))), strict=True))


def _elements(draws: Array) -> Array:
    """A row for each element of a variable."""
    return np.ascontiguousarray(draws.reshape(len(draws), -1).T, float)


def _read(readout: Readout, rows: Array, names: set[str]) -> Table:
    variables = readout.variables(rows) if names else {}
    return {name: _elements(variables[name]) for name in names}
