"""`solve_raking`: raking on NumPy arrays, and on labelled ones, which are matched by label."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError, listing, warn
from pymc_raking.raking import status
from pymc_raking.raking.batches import Settings, run


def labels_of(value: Any, axis: int) -> pd.Index | None:
    """The labels along an axis of a pandas or xarray object."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.axes[axis] if value.ndim >= -axis else None
    if hasattr(value, "indexes") and len(value.dims) >= -axis:
        return value.indexes.get(value.dims[axis])
    return None


def aligned(name: str, value: Any, wanted: pd.Index | None, owner: str) -> Any:
    """`value` with its last axis in the order of `wanted`, which are the labels of `owner`."""
    value = pd.Series(value) if isinstance(value, Mapping) else value
    labels = labels_of(value, -1)
    if labels is None or (wanted is not None and list(labels) == list(wanted)):
        return value
    if wanted is not None and labels.is_unique and wanted.is_unique and set(labels) == set(wanted):
        order = labels.get_indexer(wanted)
        return (
            value[..., order]
            if hasattr(value, "indexes")
            else value.take(order, axis=value.ndim - 1)
        )
    if wanted is None or _is_positional(wanted) or _is_positional(labels):
        by_frequency = getattr(value, "name", None) in ("count", "proportion")
        if by_frequency and not labels.is_monotonic_increasing:
            warn(
                f"{name} comes from value_counts() in the order {listing(labels)}, and {owner} "
                "have no such labels to match. Pass a DataFrame for those, or sort the counts."
            )
        return value
    if len(labels) == len(wanted) and not labels.isin(wanted).any():
        warn(
            f"{name} is labelled {listing(labels)} and {owner} {listing(wanted)}, so they are "
            "matched by position. Give them the same labels, or pass arrays."
        )
        return value
    odd = [*labels[~labels.isin(wanted)], *wanted[~wanted.isin(labels)]] or [
        *labels[labels.duplicated()],
        *wanted[wanted.duplicated()],
    ]
    raise DataError(
        f"{name} and {owner} must each have every label once, which fails for {listing(odd)}. "
        "Reindex one like the other, with fill_value=0, or pass arrays to match by position."
    )


def _is_positional(labels: pd.Index) -> bool:
    return labels.name is None and labels.equals(pd.RangeIndex(len(labels)))


def aligned_margins(seed: Any, margin1: Any, margin2: Any) -> tuple[Any, Any]:
    return (
        aligned("margin1", margin1, labels_of(seed, -2), "the seed's rows"),
        aligned("margin2", margin2, labels_of(seed, -1), "the seed's columns"),
    )


@dataclass(frozen=True)
class RakingSolution:
    """What `solve_raking` returns. Every attribute has the inputs' batch dimensions first.

    Attributes
    ----------
    joint : ndarray
        The raked table, ``seed * exp(k1[:, None] + k2)``.
    iterations : ndarray
        Passes over the table.
    error : ndarray
        L1 distance of the table's margins from the targets, as a share of the total.
    """

    joint: Array
    iterations: Array
    error: Array
    #: The kernels' potentials and the margins that they leave out, for rows and for columns.
    _sides: tuple[tuple[Array, Array], ...] = field(repr=False)

    @cached_property
    def k1(self) -> Array:
        """Log scalings of the rows, ``-inf`` where the margin is zero."""
        return _log_scalings(*self._sides[0])

    @cached_property
    def k2(self) -> Array:
        """Log scalings of the columns. A constant can move between them and `k1`."""
        return _log_scalings(*self._sides[1])


def _log_scalings(potential: Array, margin: Array) -> Array:
    with np.errstate(divide="ignore"):
        return potential + np.log(margin)


def solve_raking(
    seed: ArrayLike,
    margin1: ArrayLike,
    margin2: ArrayLike,
    *,
    log: bool = False,
    tol: float = 1e-10,
    max_iter: int = 10_000,
    iterations: int | None = None,
) -> RakingSolution:
    r"""Rake a table, or a batch of tables, to two margins.

    Parameters
    ----------
    seed : array_like, shape (..., n, m)
        Non-negative masses, or their logarithms if `log`.
    margin1, margin2 : array_like, shapes (..., n) and (..., m)
        Row and column sums to reach, with equal totals. Always masses. If they and the seed have
        labels, as pandas objects do, they are matched by label.
    log : bool
        Whether `seed` holds logarithms.
    tol : float
        Largest L1 error in the margins, as a share of the total.
    max_iter : int
        Most passes over the table.
    iterations : int, optional
        Return the paper's plain iterate after this many steps, whatever its error.

    Returns
    -------
    RakingSolution

    Raises
    ------
    DataError, SupportError, ConvergenceError
        With the index of the first batch member that failed.

    Notes
    -----
    A plain step scales the rows of the seed :math:`K` to the margin :math:`a`, and then its columns
    to :math:`b`:

    .. math::

        u_i = a_i / \sum_j K_{ij} v_j, \qquad v_j = b_j / \sum_i u_i K_{ij}.

    The result is their limit, :math:`u_i K_{ij} v_j`. Newton's method speeds it up.

    References
    ----------
    Deming and Stephan (1940). Annals of Mathematical Statistics 11, 427-444.

    Examples
    --------
    >>> pr.solve_raking([[1, 1], [1, 1]], [0.25, 0.75], [0.5, 0.5]).joint
    array([[0.125, 0.125],
           [0.375, 0.375]])
    """
    table = as_floats("seed", seed)
    margin1, margin2 = aligned_margins(seed, margin1, margin2)
    first, second = as_floats("margin1", margin1), as_floats("margin2", margin2)
    settings = Settings(log, tol, max_iter, iterations)
    joint, f, g, report = run("value", settings, (table, first, second), strict=True)
    sides = (f, first / report[..., status.TOTAL1, None]), (g, second.copy())
    passes, error = report[..., status.PASSES].astype(int), report[..., status.ERROR]
    return RakingSolution(joint, passes[()], error[()], sides)


def as_floats(name: str, values: ArrayLike) -> Array:
    """Convert an argument to float64, refusing anything but real numbers."""
    try:
        if not (np.iscomplexobj(values) or np.ma.is_masked(values)):
            return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise DataError(f"{name} must be a rectangular array of real numbers, with none masked.")
