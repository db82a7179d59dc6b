"""A normal map for a variable with finitely many states, which takes them in any order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from scipy import special

from pymc_subset.distributions.laws.base import Array, score_from_tails
from pymc_subset.graphs.upstream import vectorizes


class Pick(Op):
    """(u, edges, states) -> the first state whose edge is at least u.

    ``edges`` and ``states`` have one row for all elements of the variable, or a row for each.
    """

    __props__ = ()

    def make_node(self, u: Variable, edges: Variable, states: Variable) -> Apply:
        return Apply(self, [u, edges, states], [pt.tensor(dtype="int64", shape=u.type.shape)])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Any]]) -> None:
        u, edges, states = inputs
        rows = np.reshape(u, (-1, len(edges)))
        # Python loops over the elements or over the states, whichever are fewer.
        if len(edges) < edges.shape[1]:
            ranks = np.stack([np.searchsorted(own[:-1], x) for x, own in zip(rows.T, edges, strict=True)], axis=1)
        else:
            ranks = sum((rows > edge for edge in edges.T[:-1]), np.zeros(rows.shape, int))
        storage[0][0] = states[np.arange(len(states)), ranks].reshape(np.shape(u))

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        return [arguments[-1][0]]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [each.zeros_like(dtype="float64") for each in inputs]

    L_op = pullback  # its name in PyTensor 2


@vectorizes(Pick)
def _vectorize(op: Pick, node: Apply, *inputs: Variable) -> Apply:
    return op.make_node(*inputs)


def edges_of(weights: Array) -> Array:
    """The normal score at the upper end of each state, for rows of probabilities. Each tail is summed on its own."""
    above = np.zeros(weights.shape)
    above[:, :-1] = np.cumsum(weights[:, :0:-1], axis=1)[:, ::-1]
    with np.errstate(divide="ignore"):
        return score_from_tails(np.log(np.cumsum(weights, axis=1)), np.log(above))


def middles_of(edges: Array) -> Array:
    """A finite normal score inside each state, for rows of edges."""
    lower = np.concatenate([np.full((len(edges), 1), -np.inf), edges[:, :-1]], axis=1)
    below, above = (np.logaddexp(special.log_ndtr(side * lower), special.log_ndtr(side * edges)) for side in (1, -1))
    return np.nan_to_num(score_from_tails(below - np.log(2), above - np.log(2)), posinf=0, neginf=0)
