"""Densities that are PyMC models of the user's own."""
