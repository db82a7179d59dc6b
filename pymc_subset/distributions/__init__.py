"""Maps from independent standard normals to PyMC's random variables, exact in both tails."""

from pymc_subset.distributions.context import NoNormalMap
from pymc_subset.distributions.ops import INVALID_INTEGER
from pymc_subset.distributions.walk import from_normals

__all__ = ["INVALID_INTEGER", "NoNormalMap", "from_normals"]
