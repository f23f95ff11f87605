"""Formulas and expressions of the panel's variables."""
