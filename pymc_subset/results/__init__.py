"""The result, its ArviZ data, files and plots. Private; knows xarray and ArviZ."""

from pymc_subset.results.readout import Readout
from pymc_subset.results.result import SubsetResult, build_result

__all__ = ["Readout", "SubsetResult", "build_result"]
