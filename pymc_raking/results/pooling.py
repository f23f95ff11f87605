"""Rubin's rules, for estimates from multiply imputed data."""

from collections.abc import Sequence

import numpy as np

from pymc_raking.common.types import Array


def between_variance(estimates: Array) -> Array:
    """What the spread of the imputations' estimates, one a row, adds to the variance."""
    copies, size = estimates.shape
    if copies == 1:
        return np.zeros((size, size))
    return (1 + 1 / copies) * np.atleast_2d(np.cov(estimates.T))


def pooled(estimates: Sequence[Array], covariances: Sequence[Array]) -> tuple[Array, Array]:
    total = np.mean(covariances, axis=0) + between_variance(np.array(estimates))
    return np.mean(estimates, axis=0), total


def missing_information(estimates: Array, total: Array) -> Array:
    """The share of each parameter's variance that is due to the imputing."""
    return np.diag(between_variance(estimates)) / np.maximum(np.diag(total), 1e-300)


def pooled_degrees_of_freedom(share: Array, copies: int, complete: float) -> Array:
    """Barnard and Rubin's, from the share of missing information and the design's own."""
    if copies == 1:
        return np.full(share.shape, complete)
    observed = complete * (1 - 2 / (complete + 3)) * np.maximum(1 - share, 1e-12)
    with np.errstate(divide="ignore"):
        return 1 / (share**2 / (copies - 1) + 1 / observed)
