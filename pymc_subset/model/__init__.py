"""A PyMC model as functions on batches of points. Private; knows PyMC and PyTensor."""
