"""The public path of two classes that are defined in `pymc_raking.results`."""

from pymc_raking.results.estimates import Diagnostics, Summary

__all__ = ["Diagnostics", "Summary"]
