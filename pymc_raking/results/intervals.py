"""What intervals need beyond a standard error.

Rubin's rules pool estimates from multiply imputed data. Shares have intervals that stay within zero
and one, and have a width where nobody was seen. Ratios have intervals that are symmetric on the log
scale, and are tested against equality.
"""

import ast
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri, stdtrit

from pymc_raking.common.arrays import Array
from pymc_raking.errors import listing


def between_variance(estimates: Array) -> Array:
    """``(1 + 1 / m) B``, for the covariance B of the m imputations' estimates, one a row."""
    imputations, size = estimates.shape
    if imputations == 1:
        return np.zeros((size, size))
    return (1 + 1 / imputations) * np.atleast_2d(np.cov(estimates.T))


def rubins_rules(estimates: Sequence[Array], covariances: Sequence[Array]) -> tuple[Array, Array]:
    """The mean of the imputations' estimates, and their mean variance plus `between_variance`."""
    total = np.mean(covariances, axis=0) + between_variance(np.array(estimates))
    return np.mean(estimates, axis=0), total


def missing_information(estimates: Array, total: Array) -> Array:
    """The share of each parameter's variance that is due to the imputing."""
    return np.diag(between_variance(estimates)) / np.maximum(np.diag(total), 1e-300)


def pooled_degrees_of_freedom(share: Array, imputations: int, complete: float | Array) -> Array:
    """Barnard and Rubin's degrees of freedom, from the share of missing information.

    What the imputations do not differ in was not imputed, and keeps the design's.
    """
    observed = complete * (1 - 2 / (complete + 3)) * np.maximum(1 - share, 1e-12)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(share > 1e-14, 1 / (share**2 / (imputations - 1) + 1 / observed), complete)


def joint_degrees_of_freedom(
    increase: float, restrictions: int, imputations: int, complete: float
) -> float:
    """The D1 test's second degrees of freedom, from the relative increase in variance."""
    if restrictions == 1 or increase <= 1e-14:
        return float(
            pooled_degrees_of_freedom(np.array(increase / (1 + increase)), imputations, complete)
        )
    total = restrictions * (imputations - 1)  # Li, Raghunathan and Rubin's
    from_imputations = total * (1 + 1 / restrictions) * (1 + 1 / increase) ** 2 / 2
    if total > 4:
        from_imputations = 4 + (total - 4) * (1 + (1 - 2 / total) / increase) ** 2
    # Satterthwaite's sum. Barnard and Rubin's caution would leave a joint test hardly any power.
    return 1 / (1 / from_imputations + 1 / (complete * (1 + increase) ** 2))


#: Nearer to zero or one, a share is rounding.
NOBODY = 1e-9


def share_limits(share: Array, error: Array, size: Array, freedom: Array, prob: float) -> Array:
    """Korn and Graubard's interval: Clopper and Pearson's for the sample with this `error`.

    Where the count is zero there is no error, and the stayers' own effective `size` serves.
    """
    share, tail = np.clip(share, 0, 1), (1 - prob) / 2
    spread = share * (1 - share)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.where(spread < NOBODY, size, spread / error**2)
        size = size * (ndtri(tail) / stdtrit(freedom, tail)) ** 2
        count = size * share
        lower = np.where(share < NOBODY, 0, betaincinv(count, size - count + 1, tail))
        upper = np.where(share > 1 - NOBODY, 1, betaincinv(count + 1, size - count, 1 - tail))
    limits = np.where(
        size < 1 / NOBODY, [lower, upper], share + np.outer([1, -1], error * ndtri(tail))
    )
    return np.where(np.isnan(error), np.nan, limits).T


#: By name: a parameter's value where its ratio is zero, and where that ratio's sides are equal.
Ratios = Mapping[str, Sequence[float]]


class Scales(NamedTuple):
    """The scale on which each estimate is near normal."""

    estimate: pd.Series
    null: pd.Series
    #: From the zero of a positive ratio to the estimate; NaN for any other parameter.
    size: pd.Series
    ratios: Ratios

    @classmethod
    def of(cls, estimate: pd.Series, ratios: Ratios) -> "Scales":
        origin, null = np.transpose([ratios.get(name, (np.nan, 0.0)) for name in estimate.index])
        size = (estimate - origin).where((estimate - origin) * (null - origin) > 0)
        return cls(estimate, pd.Series(null, estimate.index), size, ratios)

    def moved(self, distance: pd.Series | Array) -> pd.Series:
        """The estimates moved by a distance, which for a ratio is taken on the log scale."""
        with np.errstate(over="ignore"):
            along_logs = self.size * np.expm1(distance / self.size)
        return self.estimate + along_logs.where(self.size.notna(), distance)

    @property
    def distance_from_null(self) -> pd.Series:
        gap = self.estimate - self.null
        return (-self.size * np.log1p(-gap / self.size)).fillna(gap)

    @property
    def note(self) -> str:
        by_null = self.null[list(self.ratios)].groupby(self.null, sort=False).groups
        tests = "; ".join(f"{listing(names)} against {x:g}" for x, names in by_null.items())
        return tests and f"Ratios are tested, with intervals on the log scale: {tests}."


def as_ratio(tree: ast.expr, value: Callable[[ast.expr, float], float]) -> list[float] | None:
    """An entry of `Ratios`, if the expression is a ratio, perhaps scaled and shifted.

    `value` evaluates a part of it with every parameter set to one number.
    """
    match tree:
        case ast.Call(args=[_]) if ast.unparse(tree.func) in ("exp", "np.exp"):
            return [0.0, 1.0]
        case ast.BinOp() if not _names(tree.left) or not _names(tree.right):
            on_left = bool(_names(tree.left))
            inner = as_ratio(tree.left if on_left else tree.right, value)
            if isinstance(tree.op, ast.Div) and not on_left:  # one over a ratio is one too
                return [0.0, value(tree.left, 0) / inner[1]] if inner and not inner[0] else None
            if inner and isinstance(tree.op, ast.Add | ast.Sub | ast.Mult | ast.Div):
                sides = [
                    (x, tree.right) if on_left else (tree.left, x) for x in map(ast.Constant, inner)
                ]
                return [value(ast.BinOp(left, tree.op, right), 0) for left, right in sides]
        case ast.BinOp(op=ast.Div() | ast.Mult()) if not _names(tree.left) < _names(tree.right):
            # Unlike a share or a relative change, it is one number wherever all parts are equal.
            equal, other = value(tree, 0.25), value(tree, 0.375)
            if equal and np.isclose(equal, other):
                return [0.0, float(f"{equal:.12g}")]
    return None


def _names(tree: ast.expr) -> set[str]:
    functions = {
        x for node in ast.walk(tree) if isinstance(node, ast.Call) for x in ast.walk(node.func)
    }
    return {x.id for x in ast.walk(tree) if isinstance(x, ast.Name) and x not in functions}
