"""Building and running PyTensor graphs, on PyMC 5 and 6 alike."""
