"""Ratios, whose intervals are symmetric on the log scale, and which are tested against equality."""

import ast
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array
from pymc_raking.errors import listing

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
        """Where the estimates get to, by what would be this distance if all scales were even."""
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
