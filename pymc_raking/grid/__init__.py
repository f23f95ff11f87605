"""Nodes and weights, and densities evaluated on them."""
