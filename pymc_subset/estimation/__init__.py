"""From levels to a probability and its error. Private; knows NumPy, SciPy and the kernels."""
