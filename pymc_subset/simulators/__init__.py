"""External solvers as batched PyTensor Ops. Private; knows PyTensor."""
