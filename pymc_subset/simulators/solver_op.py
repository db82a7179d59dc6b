"""The PyTensor Op through which a solver sees whole batches."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.exceptions import ShapeError
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_subset.graphs.shapes import substitute
from pymc_subset.graphs.upstream import vectorizes
from pymc_subset.simulators.outside_runs import evaluate_alone
from pymc_subset.simulators.points import Points
from pymc_subset.simulators.session import current_session
from pymc_subset.simulators.solver import Solver, StaticShape


class SolverOp(Op):
    """A solver's values, or its Jacobians, with any axes left of `core_ndims` as batch axes.

    Every output is float64, so that it can be NaN.
    """

    __props__ = ("solver", "core_ndims", "gradient", "shapes")

    def __init__(self, solver: Solver, input_shapes: Sequence[StaticShape], gradient: bool = False) -> None:
        self.solver = solver
        self.core_ndims = tuple(len(shape) for shape in input_shapes)
        self.gradient = gradient
        self.shapes = tuple(solver.output_shapes(gradient, input_shapes))

    def __str__(self) -> str:
        return f"{'SolverGradient' if self.gradient else 'Solver'}{{{self.solver.name}}}"

    def make_node(self, *inputs: Variable) -> Apply:
        n_batch = max(x.type.ndim - ndim for x, ndim in zip(inputs, self.core_ndims, strict=True))
        padded = [pt.atleast_Nd(x, n=n_batch + ndim) for x, ndim in zip(inputs, self.core_ndims, strict=True)]
        batch = []
        for axis in range(n_batch):
            lengths = {x.type.shape[axis] for x in padded} - {1}
            batch.append(max(lengths - {None}, default=None) if lengths else 1)
        return Apply(self, padded, [pt.tensor(dtype="float64", shape=(*batch, *shape)) for shape in self.shapes])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list[list]) -> None:
        points = Points(inputs, self.core_ndims)
        if (session := current_session()) is None:
            answers = evaluate_alone(self.solver, self.gradient, points, node)
        else:
            answers = session.answer(self.solver, self.gradient, points)
        valid = [index for index, answer in enumerate(answers) if answer is not None]
        shapes: list[Any] = self.solver.output_shapes(self.gradient, points.shapes)
        for position, (storage, shape) in enumerate(zip(output_storage, shapes, strict=True)):
            values = [answer[position] for answer in answers if answer is not None]
            if None in shape:
                shape = self.solver.settle_shape(position, points.shapes, values)
            output = np.full((points.size, *shape), np.nan)
            if values:
                output[valid] = values
            storage[0] = output.reshape((*points.batch_shape, *shape))

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        # Compiling must not run the solver.
        return False

    def infer_shape(self, *arguments: Any) -> list[tuple]:
        # PyTensor 2 passes the function graph first, and PyTensor 3 does not.
        node, input_shapes = arguments[-2:]
        n_batch = node.inputs[0].type.ndim - self.core_ndims[0]
        batch = []
        for axis in range(n_batch):
            pairs = zip(node.inputs, input_shapes, strict=True)
            batch.append(next((shape[axis] for x, shape in pairs if x.type.shape[axis] != 1), 1))
        shapes = self.solver.output_shapes(self.gradient, [shape[n_batch:] for shape in input_shapes])
        if any(length is None for shape in shapes for length in shape):
            raise ShapeError(f"Only a call tells the shape of {self.solver.name}.")
        return [tuple(pt.as_tensor(n, dtype="int64") for n in (*batch, *shape)) for shape in shapes]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Variable]
    ) -> list[Variable]:
        if self.gradient or not self.solver.has_gradient:
            reason = "A solver has no second derivatives." if self.gradient else "Pass grad= to simulator()."
            return [grad_not_implemented(self, index, x, reason) for index, x in enumerate(inputs)]
        n_batch = inputs[0].type.ndim - self.core_ndims[0]
        op = SolverOp(self.solver, [x.type.shape[n_batch:] for x in inputs], gradient=True)
        (cotangent,) = cotangents
        gradients = []
        for x, ndim, jacobian in zip(inputs, self.core_ndims, op.make_node(*inputs).outputs, strict=True):
            if not x.type.dtype.startswith("float"):
                gradients.append(pt.zeros_like(x, dtype="float64"))
                continue
            weights = pt.shape_padright(cotangent, ndim) if ndim else cotangent
            # An output that is not used must not pass on an infinite or NaN derivative.
            terms = pt.switch(pt.eq(weights, 0), 0.0, weights * jacobian)
            total = terms.sum(axis=tuple(range(n_batch, cotangent.type.ndim)))
            shared = tuple(axis for axis in range(n_batch) if x.type.shape[axis] == 1)
            gradients.append(total.sum(axis=shared, keepdims=True) if shared else total)
        return gradients

    # The name in PyTensor 2.
    L_op = pullback


@vectorizes(SolverOp)
def _vectorize_solver(op: SolverOp, node: Apply, *inputs: Variable) -> list[Variable]:
    return op.make_node(*inputs).outputs


def solver_outputs(outputs: Sequence[Variable]) -> list[Variable]:
    """The values, not the gradients, that solvers contribute to a graph."""
    return [
        variable
        for variable in ancestors(outputs)
        if variable.owner and isinstance(variable.owner.op, SolverOp) and not variable.owner.op.gradient
    ]


def calls_in(outputs: Sequence[Variable]) -> int:
    """The solver calls that one evaluation of a graph takes, as far as its shapes tell."""
    firsts = {each.owner.outputs[0] for each in solver_outputs(outputs)}
    batches = (each.type.shape[: each.type.ndim - len(each.owner.op.shapes[0])] for each in firsts)
    return sum(math.prod(length or 1 for length in batch) for batch in batches)


def coarse_output(output: Variable) -> Variable | None:
    """What the coarse model gives in the place of a solver's output, if it has one. So do the solvers that feed it."""
    op = output.owner.op
    if not isinstance(op, SolverOp) or op.solver.coarse is None:
        return None
    name, (shape,) = op.solver.name, op.shapes
    pairs = list(zip(output.owner.inputs, op.core_ndims, strict=True))
    blanks = [x.type.clone(shape=x.type.shape[x.type.ndim - ndim :])() for x, ndim in pairs]
    try:
        coarse = pt.as_tensor_variable(op.solver.coarse(*blanks)).astype("float64")
    except Exception as error:
        raise TypeError(
            f"The coarse model of {name} could not be applied to its inputs, which are PyTensor tensors: {error}. "
            "If it is a Python or NumPy function, pass coarse=simulator(function)."
        ) from error
    if coarse.ndim != len(shape) or any(a not in (None, b) for a, b in zip(coarse.type.shape, shape, strict=False)):
        raise ValueError(f"The coarse model of {name} gives shape {coarse.type.shape}, but {name} gives {shape}.")
    if op.solver in solvers_in([coarse]) or any(
        x.owner and isinstance(x.owner.op, RNGConsumerOp) for x in ancestors([coarse])
    ):
        raise ValueError(
            f"The coarse model of {name} may use only its inputs and data: not {name}, nor a random variable."
        )
    feeders = {each: coarse_output(each) for each in solver_outputs(output.owner.inputs)}
    if None in feeders.values():
        raise ValueError(f"{name} has a coarse model, so each solver that gives it an input needs one too.")
    inputs = substitute(output.owner.inputs, feeders)
    return vectorize_graph(pt.specify_shape(coarse, shape) if shape else coarse, dict(zip(blanks, inputs, strict=True)))


def solvers_in(outputs: Sequence[Variable]) -> list[Solver]:
    """The distinct solvers of a graph, including those inside a Scan."""
    found = []
    for variable in ancestors(outputs):
        op = variable.owner.op if variable.owner else None
        op = getattr(op, "core_op", op)
        if isinstance(op, SolverOp):
            found.append(op.solver)
        elif isinstance(op, HasInnerGraph) and hasattr(op, "inner_outputs"):
            found.extend(solvers_in(op.inner_outputs))
    return list(dict.fromkeys(found))
