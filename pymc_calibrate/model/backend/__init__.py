"""From PyTensor graphs to compiled kernels."""
