"""From a PyMC model to compiled arrays. The only code that imports PyMC or PyTensor."""
