"""22 public reliability problems, as PyMC models. Failure is ``g <= 0``.

The problems come from otbenchmark (after RPrepo), UQTestFuns, and Breitung (arXiv 1705.04453) as defined in
WellMet. In problems.json, ``source`` credits each one, and ``pf_method`` says how its ``pf`` was recomputed.
"""

import json
from pathlib import Path

import pymc as pm
import pytensor.tensor as pt

PROBLEMS = {row["name"]: row for row in json.loads(Path(__file__).with_suffix(".json").read_text())}

_DISTRIBUTIONS = {
    "normal": pm.Normal,
    "lognormal": pm.LogNormal,
    "uniform": pm.Uniform,
    "gumbel": pm.Gumbel,
    "exponential": pm.Exponential,
}
_FUNCTIONS = ("abs", "exp", "maximum", "minimum", "sin", "sqrt", "sum", "where")


def parameters(variable):
    """The parameters of a variable's distribution, by PyMC's names."""
    return {key: value for key, value in variable.items() if key not in ("name", "dist", "size")}


def build(name):
    """The model of the problem with this name, and its limit state."""
    problem = PROBLEMS[name]
    names = {function: getattr(pt, function) for function in _FUNCTIONS}
    # PyTensor would take the root of a small integer in single precision.
    names["sqrt"] = lambda x: x**0.5 if isinstance(x, int) else pt.sqrt(x)
    with pm.Model() as model:
        for variable in problem["variables"]:
            distribution = _DISTRIBUTIONS[variable["dist"]]
            names[variable["name"]] = distribution(
                variable["name"], **parameters(variable), shape=variable.get("size", ())
            )
        g = pm.Deterministic("g", eval(problem["g"], {"__builtins__": {}}, names))
    return model, g
