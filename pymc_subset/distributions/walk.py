"""The walk over one random variable's graph, which replaces every draw by a function of normals."""

from collections.abc import Callable, Collection

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.scan.op import Scan
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pymc_subset.distributions import multivariate, series
from pymc_subset.distributions.context import Context, arguments_of, kind_of
from pymc_subset.distributions.laws.base import Domain
from pymc_subset.distributions.laws.transcendental import VonMises
from pymc_subset.distributions.ops import INVALID_INTEGER
from pymc_subset.distributions.univariate import describe, logcdf_error
from pymc_subset.graphs.shapes import has_named_dims, inline, is_random, lower_random, shape_of


def from_normals(
    rv: Variable, normals: Callable[[tuple[int, ...]], Variable], parents: Collection[Variable]
) -> Variable:
    """Write a random variable as a deterministic function of standard normals and of its parents.

    Parameters
    ----------
    rv : Variable
        A random variable of a model, or an unnamed one. Its transform is not looked at.
    normals : callable
        Given a shape, returns a new tensor of independent standard normals with that static shape.
    parents : set of Variable
        The random variables to leave in the graph as they are. Data stay too, but their current shapes
        are built in. Every other random variable is mapped, anew in each call.

    Returns
    -------
    Variable
        A graph with the distribution of `rv` given its parents. Where a parameter is invalid it holds NaN,
        or `INVALID_INTEGER` if its type has no NaN.

    Raises
    ------
    NoNormalMap
        If there is no exact map.
    ValueError
        If a constant parameter is invalid, or a shape is random.
    """
    return _Walk(rv, normals, parents).run()


def _censored(context: Context, variable: Variable) -> Variable:
    value, lower, upper = map(context.parameter, variable.owner.inputs)
    ordered = context.parameter(pt.where(lower <= upper, 0.0, np.nan))
    context.checked(ordered, Domain.REAL, "the gap from lower up to upper")
    return pt.where(value < lower, lower, pt.where(value > upper, upper, value)) + ordered


def _von_mises(context: Context, variable: Variable) -> Variable:
    mu, kappa = arguments_of(variable.owner)
    angle = context.parameter(mu) + context.draw(VonMises(), [kappa], shape_of(variable))
    return angle - 2 * np.pi * pt.round(angle / (2 * np.pi))


_BUILDERS: dict[str | None, Callable[[Context, Variable], Variable]] = {
    "CensoredRV": _censored,
    "VonMisesRV": _von_mises,
    "MvNormalRV": multivariate.multivariate_normal,
    "MatrixNormalRV": multivariate.matrix_normal,
    "CARRV": multivariate.conditional_autoregression,
    "DirichletRV": multivariate.dirichlet,
    "StickBreakingWeightsRV": multivariate.stick_breaking_weights,
    "MultinomialRV": multivariate.multinomial,
    "LKJCorrRV": multivariate.lkj_correlation,
    "_LKJCholeskyCovRV": multivariate.lkj_covariance,
    "WishartRV": multivariate.wishart,
    "AutoRegressiveRV": series.autoregression,
}
_REFUSALS: dict[str | None, str] = {
    "FlatRV": "a Flat distribution is improper",
    "HalfFlatRV": "a HalfFlat distribution is improper",
    "ICARRV": "an ICAR distribution has no generative form",
    "TruncatedRV": "the quantile function of the distribution that it truncates is not known",
}


class _Walk:
    def __init__(
        self, rv: Variable, normals: Callable[[tuple[int, ...]], Variable], parents: Collection[Variable]
    ) -> None:
        self._rv = rv
        self._parents = parents
        self._converted: dict[Variable, Variable] = {}
        self._context = Context(repr(rv.name) if rv.name else "An unnamed variable", normals, self._convert)

    def run(self) -> Variable:
        value = self._convert(self._rv)
        dims = getattr(value.type, "dims", None)
        tensor = original = value if dims is None else value.values
        if tensor.dtype.startswith("float"):
            tensor = tensor.astype("float64")
        # An invalid integer inside the graph may have been turned into a plausible value since.
        for integer in self._context.fallible_integers:
            if integer is not original:
                invalid = pt.eq(integer, INVALID_INTEGER)
                if shape_of(integer) != shape_of(self._rv):
                    invalid = invalid.any()
                tensor = pt.where(invalid, _missing(tensor), tensor)
        if dims is None:
            return tensor
        from pytensor.xtensor import as_xtensor

        return value if tensor is original else as_xtensor(tensor, dims=dims)

    def _convert(self, root: Variable) -> Variable:
        """Return a graph with no unnamed random variable. What holds none stays the very same object."""
        converted = self._converted
        stack = [root]
        while stack:
            variable = stack[-1]
            node = variable.owner
            if variable in converted:
                stack.pop()
            elif node is None or (variable in self._parents and variable is not self._rv):
                converted[variable] = variable
            elif is_random(node):
                self._map(variable)
            elif isinstance(node.op, Shape | Shape_i) and not self._is_leaf(node.inputs[0]):
                converted[variable] = self._known_shape(node)
            elif pending := [each for each in node.inputs if each not in converted]:
                stack.extend(reversed(pending))
            else:
                for old, new in zip(node.outputs, self._rebuild(node), strict=True):
                    converted.setdefault(old, new)
                    converted.setdefault(new, new)
        return converted[root]

    def _is_leaf(self, variable: Variable) -> bool:
        """Tell whether a variable's graph is free of the draws that asking for its shape must not map."""
        seen, stack = {variable}, [variable]
        while stack:
            each = stack.pop()
            if each.owner is None or each in self._parents or self._converted.get(each) is each:
                continue
            if is_random(each.owner):
                return False
            stack.extend(unseen := set(each.owner.inputs) - seen)
            seen |= unseen
        return True

    @staticmethod
    def _known_shape(node: Apply) -> Variable:
        shape = np.array(shape_of(node.inputs[0]), dtype="int64")
        return pt.constant(shape[node.op.i] if isinstance(node.op, Shape_i) else shape)

    def _rebuild(self, node: Apply) -> list[Variable]:
        inputs = [self._converted[each] for each in node.inputs]
        if isinstance(node.op, CheckParameterValue):  # it would raise for a whole batch
            value, *conditions = inputs
            valid = pt.all([pt.as_tensor(each) for each in conditions])
            return [pt.where(valid, value, np.nan)]
        if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
            return node.outputs
        return node.clone_with_new_inputs(inputs, strict=False).outputs

    def _map(self, variable: Variable) -> None:
        node = variable.owner
        if isinstance(variable.type, RandomType):
            raise self._context.refuse("it passes a random generator to an operation that is not known")
        if isinstance(node.op, Scan):
            for old, new in zip(node.outputs, series.unroll(self._context, node), strict=True):
                if not isinstance(old.type, RandomType):
                    self._converted[old] = self._convert(new)
            return
        known = len(self._context.fallible_integers)
        value = self._build(variable)
        if not variable.dtype.startswith("float") and isinstance(value.type, pt.TensorType):
            value = self._as_integer(value, variable, fallible=len(self._context.fallible_integers) > known)
        self._converted[variable] = self._converted[value] = value

    def _as_integer(self, value: Variable, variable: Variable, fallible: bool) -> Variable:
        if value.dtype.startswith("float"):
            value = pt.where(abs(value) < 2.0**62, value, float(INVALID_INTEGER)).astype("int64")
            self._context.fallible_integers.append(value)
            fallible = True
        if fallible and (variable is not self._rv or value.dtype != variable.dtype):
            # It may serve as an index before `run` marks the result as invalid.
            value = pt.where(pt.eq(value, INVALID_INTEGER), 0, value)
        return value.astype(variable.dtype)

    def _build(self, variable: Variable) -> Variable:
        node, context = variable.owner, self._context
        kind = kind_of(node)
        if kind in _BUILDERS:
            return _BUILDERS[kind](context, variable)
        if description := describe(variable):
            return context.draw(*description, shape_of(variable))
        if kind in _REFUSALS:
            raise context.refuse(_REFUSALS[kind])
        if has_named_dims(node) and hasattr(node.op, "core_op"):
            return self._convert(lower_random(node)[variable.index])
        if not isinstance(node.op, OpFromGraph):
            if (error := logcdf_error(variable)) is not None:
                raise context.refuse(f"its logcdf raised {error!r} when it was given scalar tensors") from error
            if any(base.__name__ == "CustomDistRV" for base in type(node.op).__mro__):
                raise context.refuse(
                    "a CustomDist needs `dist=`, a function that builds it from distributions, or, if it is scalar "
                    "and continuous, a `logcdf=` that uses only its arguments"
                )
            name = getattr(node.op, "name", None) or type(node.op).__name__
            raise context.refuse(f"the quantile function of the distribution {name!r} is not known")
        if sum(not isinstance(each.type, RandomType) for each in node.outputs) > 1:
            raise context.refuse("it is drawn jointly with another variable, as when data are partly missing")
        return self._convert(inline(node)[variable.index])


def _missing(like: Variable) -> Variable:
    if like.dtype.startswith("float"):
        return pt.constant(np.nan, dtype="float64")
    return pt.constant(np.array(INVALID_INTEGER))
