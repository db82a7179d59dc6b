"""Questions about the graph of one point."""

from __future__ import annotations

from collections.abc import Sequence

from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.subtensor import indices_from_subtensor


def data_in(outputs: Sequence[Variable]) -> list[SharedVariable]:
    """The `pm.Data` and other shared values that a graph reads."""
    return [
        each
        for each in graph_inputs(outputs)
        if isinstance(each, SharedVariable) and not isinstance(each.type, RandomType)
    ]


def depth_of(nodes: Sequence[Apply]) -> int:
    """The length of the longest path through nodes that are in topological order."""
    depths: dict[Apply, int] = {}
    for node in nodes:
        depths[node] = 1 + max((depths.get(each.owner, 0) for each in node.inputs), default=0)
    return max(depths.values(), default=0)


# The inputs whose values set the shape of an Op's output.
_SHAPING = {
    **dict.fromkeys(("Nonzero", "Unique", "ARange", "Eye", "Tri", "AllocEmpty"), slice(None)),
    **dict.fromkeys(("Alloc", "Reshape", "Repeat", "Split"), slice(1, None)),
    "Scan": slice(1),
}


def is_ragged(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> bool:
    """Whether a shape depends on the inputs' values, as in ``x[:count]``, so that points fit in no one array."""
    varying = set(inputs)
    for node in toposort(outputs):
        op = getattr(node.op, "core_op", node.op)
        kind = type(op).__name__
        if varying.isdisjoint(node.inputs) or kind in ("Shape", "Shape_i"):
            continue
        shaping = node.inputs[_SHAPING.get(kind, slice(0))]
        if kind == "Scan" and op.info.as_while:
            return True
        if kind in ("Subtensor", "AdvancedSubtensor") and any(
            isinstance(each, slice) for each in getattr(op, "idx_list", ())
        ):
            indices = indices_from_subtensor(node.inputs[1:], op.idx_list)
            shaping = [end for each in indices if isinstance(each, slice) for end in (each.start, each.stop, each.step)]
        if kind == "AdvancedSubtensor":
            shaping += [each for each in node.inputs[1:] if getattr(each, "dtype", None) == "bool"]
        if not varying.isdisjoint(shaping):
            return True
        varying.update(node.outputs)
    return False


# The inputs in which each Op is linear, all at once. Products are linear in one input at a time.
_LINEAR = {
    **dict.fromkeys(("Add", "Sub", "Neg", "Identity", "MakeVector", "Join", "Sum", "DimShuffle"), slice(None)),
    **dict.fromkeys(("TrueDiv", "Reshape", "SpecifyShape", "Alloc", "ExtractDiag"), slice(1)),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "JoinDims", "SplitDims"), slice(1)),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), slice(2)),
    **dict.fromkeys(("Switch", "Second", "SolveTriangular", "Solve", "CholeskySolve"), slice(1, None)),
}


def is_affine(output: Variable, inputs: Sequence[Variable]) -> bool:
    """Whether the graph itself shows that ``output`` is affine in ``inputs``.

    A constant gradient would not be proof: steps have one too.
    """
    varying = set(inputs)
    for node in toposort([output]):
        positions = [index for index, each in enumerate(node.inputs) if each in varying]
        if positions and type(node.op).__name__ not in ("Shape", "Shape_i"):
            if not _is_linear(node, positions):
                return False
            varying.update(node.outputs)
    return True


def _is_linear(node: Apply, positions: list[int]) -> bool:
    op = getattr(node.op, "core_op", node.op)
    kind = type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__
    if kind in ("Mul", "Dot"):
        return len(positions) == 1
    if kind == "CumOp":
        return op.mode == "add"
    return set(positions) <= set(range(len(node.inputs))[_LINEAR.get(kind, slice(0))])
