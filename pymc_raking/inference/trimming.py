"""The public path of a class that is defined in `pymc_raking.results`."""

from pymc_raking.results.weights import TrimmedWeights

__all__ = ["TrimmedWeights"]
