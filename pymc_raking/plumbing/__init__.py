"""What we need of PyTensor, PyMC and ArviZ beyond their plain calls. Knows nothing of surveys."""
