"""Graphs of one point, turned into functions of a batch of points."""

from pymc_subset.graphs.function import Batched, Data
from pymc_subset.graphs.graphs import data_in, gradient, is_affine, is_ragged, simplify
from pymc_subset.graphs.program import Work

__all__ = ["Batched", "Data", "Work", "data_in", "gradient", "is_affine", "is_ragged", "simplify"]
