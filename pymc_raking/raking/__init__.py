"""The solver, its derivatives and the PyTensor Op. Knows nothing of surveys."""
