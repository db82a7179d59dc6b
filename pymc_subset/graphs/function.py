"""A function of one point's inputs, called on a batch."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph

from pymc_subset.graphs.graphs import data_in, is_ragged, specialize
from pymc_subset.graphs.program import Program, Work
from pymc_subset.graphs.shapes import substitute
from pymc_subset.kernels.target import Array
from pymc_subset.simulators import solvers_in, wrap_black_boxes

Data = Mapping[Variable, Array]
"""The values of a model's shared variables at one moment."""

_ELEMENTS_PER_CALL = 2_000_000


def vectorize(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> tuple[list[Variable], list[Variable]]:
    """New inputs with a leading axis of points, and the outputs in terms of them."""
    batches = [each.type.clone(shape=(None, *each.type.shape))(each.name) for each in inputs]
    return batches, vectorize_graph(wrap_black_boxes(outputs), dict(zip(inputs, batches, strict=True)))


class Batched:
    """Simplified ``outputs`` as a function of ``inputs``, each with a leading axis of points.

    Data are arguments of `bind` instead of being read from the model, so that what a run began with stays with
    it and with its result. With ``compile_kwargs`` PyTensor compiles the function; otherwise NumPy evaluates it.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self._shared = data_in(outputs)
        self._ndims = [each.ndim for each in outputs]
        fixed = [each.type(each.name) for each in self._shared]
        outputs = substitute(outputs, dict(zip(self._shared, fixed, strict=True)))
        self._is_ragged = is_ragged(outputs, inputs)
        batches, outputs = (list(inputs), wrap_black_boxes(outputs)) if self._is_ragged else vectorize(inputs, outputs)
        self._program = self._compiled = None
        self._graph, self._input_ndims = (batches, fixed, outputs), [each.ndim for each in inputs]
        if compile_kwargs:
            options = {"on_unused_input": "ignore", **compile_kwargs}
            self._compiled = compile_graph([*batches, *fixed], outputs, **options)
        else:
            self._program = Program(batches, fixed, specialize(outputs))
        # A solver gets each batch whole, to spread it over its workers.
        self._rows = None if self._program and not solvers_in(outputs) else np.iinfo(int).max

    def bind(self, data: Data) -> Callable[..., list[Array]]:
        """The function at these data. Its outputs may be views of its inputs."""
        fixed = [data[each] for each in self._shared]
        prepared = self._program.prepare(fixed) if self._program else fixed
        return partial(self._call_each if self._is_ragged else self._call, prepared)

    def work(self, data: Data, *inputs: Array) -> Work:
        """What a batch costs, counted at one point, which may have a leading axis. No solver is called."""
        rows = [x[:1] if x.ndim > ndim else x[None] for x, ndim in zip(inputs, self._input_ndims, strict=True)]
        program = self._program or Program(*self._graph)
        prepared = program.prepare([data[each] for each in self._shared])
        return program.work(prepared, [each[0, ...] for each in rows] if self._is_ragged else rows)

    def _run(self, prepared: list[Any], inputs: Sequence[Array]) -> list[Array]:
        if self._program:
            return self._program.run(prepared, inputs)
        assert self._compiled is not None
        with np.errstate(all="ignore"):
            return self._compiled(*inputs, *prepared)

    def _call_each(self, prepared: list[Any], *inputs: Array) -> list[Array]:
        points = [self._run(prepared, [each[row, ...] for each in inputs]) for row in range(len(inputs[0]))]
        return [np.stack(parts) for parts in zip(*points, strict=True)]

    def _call(self, prepared: list[Any], *inputs: Array) -> list[Array]:
        count = len(inputs[0])
        if self._rows is None:
            assert self._program is not None
            largest = self._program.largest_array(prepared, [each[:1] for each in inputs])
            self._rows = max(1, _ELEMENTS_PER_CALL // largest)
        if count > self._rows:
            starts = range(0, count, self._rows)
            parts = [self._call(prepared, *(each[at : at + self._rows] for each in inputs)) for at in starts]
            return [np.concatenate(part) for part in zip(*parts, strict=True)]
        outputs = self._run(prepared, inputs)
        for index, (output, ndim) in enumerate(zip(outputs, self._ndims, strict=True)):
            if output.ndim == ndim or len(output) != count:
                outputs[index] = np.broadcast_to(output, (count, *output.shape[output.ndim - ndim :]))
        return outputs
