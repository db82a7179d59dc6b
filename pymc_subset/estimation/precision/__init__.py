"""Answers to a target c.o.v.: the search for failure regions, importance sampling, and pooled runs."""

from pymc_subset.estimation.precision.driver import run_to_precision

__all__ = ["run_to_precision"]
