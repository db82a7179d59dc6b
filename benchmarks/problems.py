"""22 public reliability problems, as PyMC models. Failure is ``g <= 0``.

The problems come from otbenchmark (after RPrepo), UQTestFuns, and Breitung (arXiv 1705.04453) as defined in
WellMet. In problems.json, ``source`` credits each one, and ``pf_method`` says how its ``pf`` was recomputed.
"""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

PROBLEMS = {row["name"]: row for row in json.loads(Path(__file__).with_suffix(".json").read_text())}

_DISTRIBUTIONS = {
    "normal": pm.Normal,
    "lognormal": pm.LogNormal,
    "uniform": pm.Uniform,
    "gumbel": pm.Gumbel,
    "exponential": pm.Exponential,
}
_FROM_NORMALS = {
    "normal": lambda u, mu, sigma: mu + sigma * u,
    "lognormal": lambda u, mu, sigma: np.exp(mu + sigma * u),
    "uniform": lambda u, lower, upper: lower + (upper - lower) * special.ndtr(u),
    "gumbel": lambda u, mu, beta: mu - beta * np.log(-special.log_ndtr(u)),
    "exponential": lambda u, lam: -special.log_ndtr(-u) / lam,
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


def on_standard_normals(name):
    """The limit state of the problem with this name, as a NumPy function of ``(n, dim)`` standard normals."""
    problem = PROBLEMS[name]
    expression = compile(problem["g"], name, "eval")

    def g(u):
        names = {function: getattr(np, function) for function in _FUNCTIONS} | {"sum": lambda x: x.sum(axis=-1)}
        start = 0
        for variable in problem["variables"]:
            size = variable.get("size")
            columns = u[:, start : start + size] if size else u[:, start]
            names[variable["name"]] = _FROM_NORMALS[variable["dist"]](columns, **parameters(variable))
            start += size or 1
        return eval(expression, {"__builtins__": {}}, names)

    return g
