"""The result, its ArviZ data, files and plots. Private; knows xarray and ArviZ."""
