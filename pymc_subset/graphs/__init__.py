"""Graphs of one point, turned into functions of a batch of points."""

from pymc_subset.graphs.batched import Batched, Data
from pymc_subset.graphs.inspection import data_in, is_affine, is_ragged
from pymc_subset.graphs.program import Work
from pymc_subset.graphs.rewrites import gradient, plain, simplify

__all__ = ["Batched", "Data", "Work", "data_in", "gradient", "is_affine", "is_ragged", "plain", "simplify"]
