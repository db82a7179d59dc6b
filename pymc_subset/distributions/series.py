"""Maps of the distributions that are defined step by step."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.subtensor import IncSubtensor

from pymc_subset.distributions.context import Context
from pymc_subset.distributions.laws.base import Domain
from pymc_subset.graphs.shapes import shape_of, substitute, value_of

MAX_STEPS = 250


def autoregression(context: Context, variable: Variable) -> Variable:
    """Solve the recursion by doubling the reach of each pass, in log2(steps) passes over the whole series."""
    node = variable.owner
    rho, sigma, start = map(context.parameter, node.inputs[:3])
    *batch, length = shape_of(variable)
    order = node.op.ar_order
    steps = length - order
    if steps == 0:
        return start
    shocks = context.checked(sigma, Domain.POSITIVE, "sigma")[..., None] * context.normals((*batch, steps))
    if node.op.constant_term:
        shocks, rho = shocks + rho[..., :1], rho[..., 1:]
    # A state holds the last `order` values, the newest first. The companion matrix advances it by a step.
    first = np.eye(order)[0]
    advance = context.parameter(first[:, None] * rho[..., None, :] + np.eye(order, k=-1))
    axis = len(batch)
    states = pt.concatenate([start[..., None, ::-1], shocks[..., None] * first], axis=axis)
    reach = 1
    while reach <= steps:
        carried = states[..., :-reach, :] @ advance.mT
        states = pt.concatenate([states[..., :reach, :], states[..., reach:, :] + carried], axis=axis)
        advance = context.parameter(advance @ advance)
        reach *= 2
    return pt.concatenate([start, states[..., 1:, 0]], axis=axis)


def unroll(context: Context, node: Apply) -> list[Variable]:
    """Write out a Scan that draws random numbers, so that each step's draws become variables of their own."""
    op, info, inputs = node.op, node.op.info, node.inputs
    if info.as_while or info.n_mit_mot:
        raise context.refuse("it draws random numbers in a loop whose length is not fixed")
    try:
        steps = int(value_of(inputs[0]))
    except ValueError:
        raise context.refuse("it draws random numbers in a loop whose length is random") from None
    if not 0 < steps <= MAX_STEPS:
        raise context.refuse(f"it draws random numbers in a loop of {steps} steps, and the limit is {MAX_STEPS}")
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    buffers = [*op.outer_mitsot(inputs), *op.outer_sitsot(inputs)]
    histories = [[_initial(buffer)[lag] for lag in range(-min(own))] for buffer, own in zip(buffers, taps, strict=True)]
    histories += [[] for _ in range(info.n_nit_sot)]
    first_carried = 1 + info.n_seqs + len(buffers)
    carried = list(inputs[first_carried : first_carried + len(node.outputs) - len(histories)])
    for step in range(steps):
        arguments = [
            *(sequence[step] for sequence in op.outer_seqs(inputs)),
            *(history[tap] for history, own in zip(histories, taps, strict=False) for tap in own),
            *carried,
            *op.outer_non_seqs(inputs),
        ]
        outputs = substitute(op.inner_outputs, dict(zip(op.inner_inputs, arguments, strict=True)))
        # Mapping at once keeps each step's shapes static, and the graphs that are searched short.
        outputs = [each if isinstance(each.type, RandomType) else context.convert(each) for each in outputs]
        for history, output in zip(histories, outputs, strict=False):
            history.append(output)
        carried = [
            old if isinstance(old.type, RandomType) else new
            for old, new in zip(carried, outputs[len(histories) :], strict=True)
        ]
    return [*(pt.stack(history) for history in histories), *carried]


def _initial(buffer: Variable) -> Variable:
    """Return the starting values that Scan has written into an empty buffer, a step that does not batch."""
    node = buffer.owner
    if node and isinstance(node.op, IncSubtensor) and node.inputs[1].ndim == buffer.ndim:
        empty = node.inputs[0].owner
        if empty and isinstance(empty.op, AllocEmpty) and shape_of(node.inputs[1])[1:] == shape_of(buffer)[1:]:
            return node.inputs[1]
    return buffer
