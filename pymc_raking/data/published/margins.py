"""Published figures as the user gives them, checked as far as they can be without a panel."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Configured
from pymc_raking.data.published.printed import ERRORS, FIGURES, by_cell, totals_in
from pymc_raking.data.reading.frames import as_mapping
from pymc_raking.errors import DataError, is_real, listing, require_count, warn
from pymc_raking.refusals import as_written, require_compatible

#: From counts in thousands to where figures differ only by floating point, which may be float32.
_DECIMALS = range(-3, 6)
_WEIGH_GROUPS = "Multiply each by its group's share of the population."


class Given(NamedTuple):
    """One target. A mean has a single cell without labels."""

    variables: tuple[str, ...]
    cells: list[tuple[Any, ...]]
    #: Shares that total one, or the mean; and how far printing may have moved each.
    values: Array
    rounding: float
    errors: Array | None


class Margins(Configured):
    r"""Published figures for one wave, in place of a refreshment sample or beside one.

    Parameters
    ----------
    wave : int
        The wave's position, as in ``y_2``.
    targets : dict
        A discrete variable with its counts or shares by label, as a dict, a Series or a tidy
        DataFrame. A tuple of variables with their cross-table, as a DataFrame or by tuples of
        labels. A numeric variable with its mean.
    size : float, optional
        The effective size of the sample that the figures come from.
    std_errors : dict, optional
        In place of `size`, their standard errors, in the form and the units of `targets`. With
        neither, the figures are exact.

    Notes
    -----
    The stayers' weights :math:`w_i` are calibrated so that :math:`\sum_i w_i b(z_{i2}) = m`, where
    :math:`m` holds the published figures and :math:`b` the matching indicators and variables.
    Staying may then depend on the later wave only through :math:`b`. With `size` or `std_errors`,
    the variance of :math:`m` enters every standard error, and a figure that another source has
    too is combined with it by their precision.

    References
    ----------
    Deville and Särndal (1992). Journal of the American Statistical Association 87, 376-382.

    Frazis, Robison, Evans and Duff (2005). Monthly Labor Review 128(9), 3-9.

    Examples
    --------
    >>> pr.Margins(2, {"working": {0: 0.38, 1: 0.62}, "hours": 24.1}, size=60_000)
    Margins(2, {'working': {0: 0.38, 1: 0.62}, 'hours': 24.1}, size=60000)
    """

    def __init__(
        self,
        wave: int,
        targets: Mapping[Any, Any],
        *,
        size: float | None = None,
        std_errors: Mapping[Any, Any] | None = None,
    ) -> None:
        require_count("A wave's position", wave)
        require_compatible(*as_written(size=size, std_errors=std_errors))
        targets, errors = as_mapping(targets), as_mapping(std_errors)
        if not (isinstance(targets, Mapping) and targets):
            raise DataError(
                "Margins takes each variable's name with its figures, as in "
                "{'working': {0: 0.38, 1: 0.62}}."
            )
        if not (size is None or (is_real(size) and size >= 1)):
            raise DataError(f"size is a number of respondents, at least 1; got {size!r}.")
        if errors is not None and (not isinstance(errors, Mapping) or set(errors) != set(targets)):
            raise _lacking_errors(listing(targets))
        self._wave, self._size = int(wave), np.inf if size is None else float(size)
        self._targets = [_given(key, x, errors and errors[key]) for key, x in targets.items()]


def _given(key: Any, table: Any, errors: Any) -> Given:
    variables = key if isinstance(key, tuple) else (key,)
    figures, name = by_cell(variables, table, FIGURES), listing(variables)
    totals = totals_in(figures, _rounding(np.array(list(figures.values()))))
    cells = [cell for cell in figures if cell not in totals]
    values = np.array([figures[cell] for cell in cells])
    rounding, total = _rounding(values), 1.0
    if cells != [()]:
        total = _total(name, cells, values, rounding)
    if errors is None:
        return Given(variables, cells, values / total, rounding / total, None)
    own = dict.fromkeys(cells, errors) if is_real(errors) else by_cell(variables, errors, ERRORS)
    if set(own) - totals != set(cells) or not all(0 <= x < np.inf for x in own.values()):
        raise _lacking_errors(name)
    errors = np.array([own[cell] for cell in cells]) / total
    return Given(variables, cells, values / total, rounding / total, errors)


def _rounding(values: Array) -> float:
    """Half of the last digit that was printed, on average. A round figure is seldom that rough."""
    halves = [
        next(
            (0.5 * 10.0**-k for k in _DECIMALS if np.isclose(x, round(x, k), 1e-7, 0)),
            1e-6 * abs(x),
        )
        for x in values
    ]
    roughest = thresholds.ROUGHEST_SHARE * values.sum()
    if len(values) == 1:
        roughest = max(thresholds.ROUGHEST_SHARE, thresholds.ROUGHEST_MEAN * abs(values[0]))
    return float(np.minimum(halves, roughest).mean())


def _total(name: str, cells: list[tuple[Any, ...]], values: Array, rounding: float) -> float:
    """Counts may total anything. A slip in shares or percentages shows, and is no rounding."""
    total, slack = values.sum(), 1.01 * len(values) * rounding
    if values.min() < 0 or (total < 2 and abs(total - 1) > slack):
        raise DataError(
            f"The figures for {name} total {total:.4g}, and the least is {values.min():.4g}. Give "
            "counts, or shares of all levels that total one."
        )
    if slack < abs(total - 100) <= thresholds.NEAR_A_HUNDRED and (values % 1).any():
        warn(
            f"The figures for {name} look like percentages, but total {total:.4g}. They were "
            "rescaled, which moves every one. Look for a mistyped figure or a level left out; if "
            "they are counts, divide them by their total."
        )
    for axis in range(len(cells[0])) if len(cells[0]) > 1 else ():
        sums = np.bincount(pd.factorize(pd.Series([x[axis] for x in cells]))[0], values)
        within = len(values) / len(sums) * rounding
        if len(sums) > 1 and np.allclose(sums, 1, 0, within):
            raise DataError(f"The table of {name} holds shares within groups. {_WEIGH_GROUPS}")
        if len(sums) > 1 and np.allclose(sums, 100, 0, within):
            warn(f"The table of {name} may hold percentages within groups. {_WEIGH_GROUPS}")
    return float(total)


def _lacking_errors(name: str) -> DataError:
    return DataError(
        f"Each figure for {name} needs a standard error of at least zero, under the same name and "
        "label. Give zero for one that is exact."
    )
