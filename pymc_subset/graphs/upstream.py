"""Every private name of PyMC or PyTensor that the package uses, and those that have moved.

Each is looked up with a fallback, so that a change upstream costs one feature and not the import.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from typing import Any

from pytensor.graph.basic import Variable

_DISPATCHERS = dict.fromkeys(("logprob", "logcdf", "logccdf", "icdf"), "pymc.logprob.abstract") | {
    "support_point": "pymc.distributions.distribution",
    "default_transform": "pymc.distributions.transforms",
}


def _find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def vectorizes(op_type: type) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator for the function that gives an Op's batched form. Without it the Op goes point by point."""
    dispatch = _find("pytensor.graph.replace:_vectorize_node")
    return dispatch.register(op_type) if hasattr(dispatch, "register") else lambda function: function


def log_determinant_op() -> Any:
    """The class of the Op that gives a determinant's sign and logarithm, or None."""
    return _find("pytensor.tensor.linalg:SLogDet") or _find("pytensor.tensor.nlinalg:SLogDet")


def default_transform(rv: Variable) -> Any:
    """The transform that PyMC gives a variable, or None. Without it every transform counts as the user's own."""
    find_transform = dispatcher("default_transform")
    return None if find_transform is None else find_transform(rv.owner.op, rv)


def dispatcher(method: str) -> Any:
    """The function through which PyMC finds a distribution's method, or None."""
    return _find(f"{_DISPATCHERS[method]}:_{method}")


def implements(method: str, op_type: type) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator that gives a distribution a method. One that PyMC lacks costs that method alone."""
    dispatch = dispatcher(method)
    return dispatch.register(op_type) if hasattr(dispatch, "register") else lambda function: function


def share_dim_lengths(model: Any, source: Any) -> None:
    """Give a model the very lengths of another's dims, which `add_coord` would copy."""
    if hasattr(model, "_dim_lengths"):
        model._dim_lengths = dict(source.dim_lengths)
