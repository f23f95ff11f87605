"""Draws of the factors whose prior is not conjugate."""
