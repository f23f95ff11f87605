"""Wald tests of linear restrictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from pymc_raking.common.types import Array
from pymc_raking.errors import DataError, first_line, listing
from pymc_raking.raking.alignment import aligned
from pymc_raking.results.pooling import missing_information, pooled_degrees_of_freedom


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
        Graubard, which allows for their number. Imputations lower its degrees of freedom too.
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

    `by_copy` has each imputation's own gap.
    """
    size = np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(cov / np.outer(size, size))
    random, projected = values > 1e-10, vectors.T @ (gap / size)
    df = int(random.sum())
    if not df or (np.abs(projected[~random]) > 1e-5).any() or df > design_df:
        raise DataError(
            f"Cannot test that {hypothesis}: some combination of the restrictions has no sampling "
            "variance, or there are more restrictions than clusters. Test fewer."
        )
    statistic = float((projected[random] ** 2 / values[random]).sum())
    if len(by_copy) > 1:
        # Whitened, the imputations' share of the variance is alike in all directions.
        whitened = by_copy / size @ vectors[:, random] / np.sqrt(values[random])
        share = missing_information(whitened, np.eye(df)).mean(keepdims=True)
        design_df = df - 1 + pooled_degrees_of_freedom(share, len(by_copy), design_df - df + 1)[0]
    if np.isinf(design_df):
        return WaldTest(hypothesis, statistic, df, float(chdtrc(df, statistic)))
    rest = design_df - df + 1
    return WaldTest(
        hypothesis, statistic, df, float(fdtrc(df, rest, statistic * rest / (design_df * df)))
    )


def restriction_matrix(restrictions: Any, value: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """`R` and `r` of ``R @ theta = r``."""
    rows = [restrictions] if isinstance(restrictions, str | Mapping) else restrictions
    try:
        if (
            isinstance(rows, list | tuple)
            and rows
            and all(isinstance(x, str | Mapping) for x in rows)
        ):
            parsed = [_row(row, list(names)) for row in rows]
            matrix, own = np.vstack([x[0] for x in parsed]), np.concatenate([x[1] for x in parsed])
        else:
            rows = aligned("restrictions", rows, pd.Index(names), "the parameters")
            matrix = np.array(rows, float, ndmin=2)
            own = np.zeros(len(matrix))
        if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all():
            raise ValueError(f"a matrix needs {len(names)} columns of numbers")
        return matrix, own + np.broadcast_to(np.asarray(value, float), len(matrix))
    except Exception as error:
        raise DataError(
            f"Cannot read the restrictions ({first_line(error)}). Write them like "
            f'"`{names[0]}` = 0", with backticks around the names, which are {listing(names, 20)}.'
        ) from error


def _row(restriction: str | Mapping[str, float], names: list[str]) -> tuple[Array, Array]:
    from formulaic.utils.constraints import LinearConstraints

    if isinstance(restriction, str) and restriction not in names:
        parsed = LinearConstraints.from_spec(restriction, variable_names=names)
        return parsed.constraint_matrix, parsed.constraint_values
    row = np.zeros((1, len(names)))
    for name, coefficient in (
        {restriction: 1} if isinstance(restriction, str) else restriction
    ).items():
        row[0, names.index(name)] = coefficient
    return row, np.zeros(1)
