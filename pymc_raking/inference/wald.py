"""The public path of a class that is defined in `pymc_raking.results`."""

from pymc_raking.results.wald import WaldTest

__all__ = ["WaldTest"]
