"""Ops with an inner graph, run on the whole batch at once instead of point by point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.type import TensorType

from pymc_subset.graphs.function import vectorize
from pymc_subset.graphs.graphs import simplify, specialize, with_local_checks
from pymc_subset.graphs.program import Program, Work
from pymc_subset.graphs.shapes import substitute


def implement_inner_graph(node: Apply) -> Callable[..., Any] | None:
    """A batched Scan or OpFromGraph, or None if it has to go point by point."""
    batched = isinstance(node.op, Blockwise)
    op, axes = (node.op.core_op, node.op.batch_ndim(node)) if batched else (node.op, 0)
    if axes > 1 or not all(isinstance(each.type, TensorType) for each in (*node.inputs, *node.outputs)):
        return None
    varies = [axes == 1 and each.type.shape[0] != 1 for each in node.inputs]
    if not isinstance(op, Scan):
        inner: _Inner = _Inner(op, varies)
    elif op.info.as_while or varies[0] or op.info.n_untraced_sit_sot:
        return None
    else:
        inner = _Loop(op, varies)

    def call(*values: Any) -> Any:
        arrays = [np.asarray(value) if axes else np.asarray(value)[None] for value in values]
        outputs = [each if axes else each[0] for each in inner(arrays, max(map(len, arrays)))]
        return outputs[0] if len(outputs) == 1 else outputs

    def work(*values: Any) -> Work:
        inner.counted = []
        call(*values)
        counted, inner.counted = inner.counted, None
        return Work(sum(each.calls for each in counted), sum(each.elements for each in counted))

    call.work = work  # type: ignore[attr-defined]
    return call


class _Inner:
    """An inner graph over arrays with a leading axis of points, whose length is 1 if they do not vary."""

    def __init__(self, op: Any, varies: Sequence[bool]) -> None:
        self._varies = list(varies)
        self.counted: list[Work] | None = None
        inputs = [each.type() for each in op.inner_inputs]
        outputs = substitute(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        # Rewrites would fold the inside of a Softmax back into a Softmax, and so on without end.
        rewrites = isinstance(op, Scan)
        outputs = simplify(outputs) if rewrites else with_local_checks(outputs)
        self._ndims = [each.ndim for each in outputs]
        varying = [each for each, flag in zip(inputs, varies, strict=True) if flag]
        batches, outputs = vectorize(varying, outputs)
        replaced: dict[Variable, Variable] = dict(zip(varying, batches, strict=True))
        outputs = specialize(outputs) if rewrites else outputs
        self._program = Program([replaced.get(each, each) for each in inputs], [], outputs)
        self._prepared = self._program.prepare([])

    def evaluate(self, arrays: Sequence[Any]) -> list[Any]:
        inputs = [each if flag else each[0] for each, flag in zip(arrays, self._varies, strict=True)]
        if self.counted is not None:
            self.counted.append(self._program.work(self._prepared, inputs))
        outputs = map(np.asarray, self._program.run(self._prepared, inputs))
        return [each if each.ndim > ndim else each[None] for each, ndim in zip(outputs, self._ndims, strict=True)]

    def __call__(self, arrays: list[Any], count: int) -> list[Any]:
        return [np.broadcast_to(each, (count, *each.shape[1:])) for each in self.evaluate(arrays)]


class _Loop(_Inner):
    """A Scan with a fixed number of steps.

    Its inputs are the number of steps, the sequences, a buffer for each recurrent output that starts with its
    first values, the length of each other output, and the constants.
    """

    def __init__(self, op: Scan, varies: Sequence[bool]) -> None:
        info = op.info
        self._reads = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
        self._writes = [*info.mit_mot_out_slices, *[(0,)] * (info.n_mit_sot + info.n_sit_sot)]
        self._buffers = slice(1 + info.n_seqs, 1 + info.n_seqs + len(self._reads))
        self._constants = self._buffers.stop + info.n_nit_sot
        taps = sum(map(len, self._reads))
        super().__init__(op, [*varies[1 : self._buffers.start], *[True] * taps, *varies[self._constants :]])

    def __call__(self, arrays: list[Any], count: int) -> list[Any]:
        steps, sequences, constants = int(arrays[0][0]), arrays[1 : self._buffers.start], arrays[self._constants :]
        # Time leads in the buffers, so that each step reads and writes contiguous memory.
        buffers = [
            np.broadcast_to(each, (count, *each.shape[1:])).swapaxes(0, 1).copy() for each in arrays[self._buffers]
        ]
        reads = [(b, tap - min(taps)) for b, taps in zip(buffers, self._reads, strict=True) for tap in taps]
        writes = [
            (buffer, tap - min(taps))
            for buffer, taps, written in zip(buffers, self._reads, self._writes, strict=True)
            for tap in written
        ]
        lengths = [int(each[0]) for each in arrays[self._buffers.stop : self._constants]]
        for step in range(steps):
            past = [buffer[step + offset].copy() for buffer, offset in reads]
            outputs = self.evaluate([*(each[:, step] for each in sequences), *past, *constants])
            if step == 0:
                for length, first in zip(lengths, outputs[len(writes) :], strict=True):
                    buffers.append(np.zeros((length, count, *first.shape[1:]), first.dtype))
                    writes.append((buffers[-1], 0))
            for (buffer, offset), value in zip(writes, outputs, strict=True):
                buffer[step + offset] = value
        if steps == 0:
            buffers += [np.zeros((0, count, *[0] * ndim)) for ndim in self._ndims[len(writes) :]]
        return [buffer.swapaxes(0, 1) for buffer in buffers]
