"""Wald tests of linear restrictions."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError
from pymc_raking.results.pooling import between_variance, joint_degrees_of_freedom


@dataclass(frozen=True)
class WaldTest:
    """The outcome of a test.

    Attributes
    ----------
    hypothesis : str
    statistic : float
        The Wald statistic.
    df : int
        The number of independent restrictions.
    p_value : float
        From the chi-squared distribution or, with clusters, from the F distribution of Korn and
        Graubard, which allows for their number. With imputations it is that of Li, Raghunathan and
        Rubin's D1, which is `statistic` over `df`.
    note : str
        Why the default density gave way to `Empirical`, if it did.
    """

    hypothesis: str
    statistic: float
    df: int
    p_value: float
    note: str = ""

    def __repr__(self) -> str:
        return (
            f"Wald test that {self.hypothesis}: statistic {self.statistic:.2f} on {self.df} "
            f"df, p = {self.p_value:.3g}\n{self.note}"
        ).rstrip()


def wald(
    hypothesis: str, gap: Array, cov: Array, size: Array, design_df: float, by_copy: Array
) -> WaldTest:
    """Test that `gap` is zero. A variance that is tiny against `size` squared counts as none.

    `by_copy` has each imputation's own gap. A few copies cannot estimate a covariance between
    them, so it is taken to be in proportion to that within.
    """
    size = np.where(size > 0, size, 1)
    between = between_variance(by_copy / size)
    values, vectors = np.linalg.eigh(cov / np.outer(size, size) - between)
    random, projected = values > 1e-10, vectors.T @ (gap / size)
    df = int(random.sum())
    if not df or (np.abs(projected[~random]) > 1e-5).any() or df > design_df:
        raise DataError(
            f"Cannot test that {hypothesis}: some combination of the restrictions has no sampling "
            "variance, or there are more restrictions than clusters. Test fewer."
        )
    whitening = vectors[:, random] / np.sqrt(values[random])
    # Korn and Graubard's factor: the inverse of a variance from few clusters is too large.
    shrinkage = 1 - (df - 1) / design_df
    increase = shrinkage * float(np.trace(whitening.T @ between @ whitening)) / df
    statistic = float((projected[random] ** 2 / values[random]).sum()) / (1 + increase)
    below = joint_degrees_of_freedom(increase, df, max(len(by_copy), 2), design_df - df + 1)
    if np.isinf(below):
        return WaldTest(hypothesis, statistic, df, float(chdtrc(df, statistic)))
    return WaldTest(hypothesis, statistic, df, float(fdtrc(df, below, shrinkage * statistic / df)))
