"""The `pm.Data` that a user names, to differentiate by or to design."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable

from pymc_subset.graphs import data_in
from pymc_subset.model.reliability_model import ReliabilityModel
from pymc_subset.model.structure import is_discrete, names


def find_parameter(reliability: ReliabilityModel, given: Any) -> SharedVariable:
    """The real-valued `pm.Data` that is ``given``, or that it names, if pf can depend on it."""
    structure = reliability.structure
    known = {name: each for name, each in structure.model.named_vars.items() if isinstance(each, SharedVariable)}
    name = getattr(given, "name", given) if not isinstance(given, str) else given
    if not isinstance(name, str):
        raise TypeError(f"A parameter is a pm.Data of the model, or the name of one, not {given!r}.")
    if name not in known or not (isinstance(given, str) or given is known[name]):
        listed = f"It has {names(known.values())}." if known else "It has none."
        raise ValueError(f"{name!r} is not a pm.Data of the model. {listed} Make the number a pm.Data, and use that.")
    data = known[name]
    if np.dtype(data.dtype).kind != "f":
        raise ValueError(f"{name!r} holds whole numbers, which cannot vary smoothly. Write 25.0 instead of 25.")
    relevant = structure.with_ancestors(reliability.limit.variables)
    observed = [structure.observed[rv] for rv in structure.evidence if rv in structure.observed]
    if data not in data_in([reliability.limit.margins, *relevant, *structure.evidence, *observed]):
        raise ValueError(f"Neither the limit state nor the distribution of its inputs depends on {name!r}.")
    return data


def differentiable_parameters(reliability: ReliabilityModel, wrt: Any) -> list[SharedVariable]:
    """The parameters of ``wrt``, which is one or several, each once."""
    is_several = isinstance(wrt, Iterable) and not isinstance(wrt, str) and not hasattr(wrt, "owner")
    found = list(dict.fromkeys(find_parameter(reliability, each) for each in (wrt if is_several else [wrt])))
    if not found:
        raise ValueError("wrt is empty. Name a pm.Data, or leave wrt out.")
    for data in found:
        if fed := discrete_children(reliability, data):
            raise ValueError(
                f"There is no derivative by {data.name!r}, as it feeds the discrete variable {fed}, whose values "
                "jump. Compare runs at two of its values, or use pms.design, which needs no derivative."
            )
    return found


def discrete_children(reliability: ReliabilityModel, data: SharedVariable) -> str:
    """The names of the discrete variables that matter to pf, and whose distribution depends on the data."""
    structure = reliability.structure
    relevant = structure.with_ancestors(reliability.limit.variables) | structure.informed
    return names(rv for rv in relevant if is_discrete(rv) and data in data_in([rv]))
