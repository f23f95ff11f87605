"""Rubin's rules, for estimates from multiply imputed data."""

from collections.abc import Sequence

import numpy as np

from pymc_raking.common.arrays import Array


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


def pooled_degrees_of_freedom(share: Array, copies: int, complete: float | Array) -> Array:
    """Barnard and Rubin's, from the share of missing information and the design's own.

    What copies do not differ in was not imputed, and keeps the design's.
    """
    observed = complete * (1 - 2 / (complete + 3)) * np.maximum(1 - share, 1e-12)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(share > 1e-14, 1 / (share**2 / (copies - 1) + 1 / observed), complete)


def joint_degrees_of_freedom(
    increase: float, restrictions: int, copies: int, complete: float
) -> float:
    """For D1, from the average relative increase in variance. One restriction is a t test."""
    if restrictions == 1 or increase <= 1e-14:
        return float(
            pooled_degrees_of_freedom(np.array(increase / (1 + increase)), copies, complete)
        )
    total = restrictions * (copies - 1)  # Li, Raghunathan and Rubin's
    of_imputing = total * (1 + 1 / restrictions) * (1 + 1 / increase) ** 2 / 2
    if total > 4:
        of_imputing = 4 + (total - 4) * (1 + (1 - 2 / total) / increase) ** 2
    # Satterthwaite's sum. Barnard and Rubin's caution would leave a joint test hardly any power.
    return 1 / (1 / of_imputing + 1 / (complete * (1 + increase) ** 2))
