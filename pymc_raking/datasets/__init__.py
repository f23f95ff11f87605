"""Example panels: a real one, and a simulated one with known truth."""

from pymc_raking.datasets.cognition import simulate_cognition
from pymc_raking.datasets.gss import load_gss

__all__ = ["load_gss", "simulate_cognition"]
