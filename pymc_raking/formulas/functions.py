"""The functions that expressions and formulas may call, and what other languages call them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array, difference_as_written, rounded


def ifelse(condition: Any, if_true: Any, if_false: Any) -> Any:
    """R's ``ifelse``. On a grid a condition is smoothed, and gives a mixture of the two values."""
    chosen = np.where(condition != 0, if_true, if_false)
    if chosen.dtype.kind not in "biuf":
        return pd.Series(chosen, dtype=object)
    if np.isin(condition, (0, 1)).all():
        return chosen
    mixed = condition * if_true + (1 - condition) * if_false
    return np.where(np.isin(condition, (0, 1)), chosen, mixed)


_NUMPY_FUNCTIONS = ("log", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
#: The functions of expressions and formulas alike, each with the number of its arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), getattr(np, name).nin) for name in _NUMPY_FUNCTIONS},
    "ifelse": (ifelse, 3),
}
#: R's and Stata's names for those.
SYNONYMS = {
    "ln": "log",
    "pmin": "minimum",
    "pmax": "maximum",
    "min": "minimum",
    "max": "maximum",
    "cond": "ifelse",
}
#: What to write in place of a function that a formula cannot call.
INSTEAD = {
    "offset": "Only a term by itself in Regression, FixedEffects or RandomEffects is an offset.",
    "exposure": "Write offset(log(x)).",
    "cut": "Make the bands a column of the data, with pd.cut.",
    "interaction": "Write a:b.",
    "ordered": "Write C(x, contr.poly).",
    "relevel": "Write C(x, contr.treatment(level)).",
    "as_numeric": "Write I(x) for a number or a condition, and code(x) for a label's code.",
    **dict.fromkeys(("s", "rcs", "mkspline"), "For a spline write ns(x, df=4) or bs(x, df=4)."),
}


def natural_spline(
    x: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    intercept: bool = False,
    boundary_knots: Sequence[float] | None = None,
    _state: Any = None,
) -> dict[int, Array]:
    """R's ``ns``: cubic B-splines without curvature at the boundary knots, and linear beyond."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    if "knots" not in _state:
        low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
        if knots is None:
            levels = np.linspace(0, 1, max((df or 1) + 1 - intercept, 2))[1:-1]
            knots = np.quantile(x[(low <= x) & (x <= high)], levels).tolist()
        if not all(low < knot < high for knot in np.ravel(knots)):
            raise ValueError("a knot of ns lies on its boundary. Lower df, or give knots=")
        _state["knots"] = [*[low] * 4, *np.sort(np.ravel(knots)), *[high] * 4]
    all_knots = np.array(_state["knots"], float)
    splines = BSpline(all_knots, np.eye(len(all_knots) - 4)[:, 1 - intercept :], 3)
    ends = all_knots[[0, -1]]
    inside = np.clip(x, *ends)
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    without_curvature = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    return dict(enumerate((basis @ without_curvature).T, 1))


@cache
def namespace(extrapolating: bool = False) -> dict[str, Any]:
    """All that a formula's Python may name, apart from columns. Private names are for mending."""
    from formulaic.transforms import TRANSFORMS, basis_spline
    from formulaic.utils.stateful_transforms import stateful_transform

    def extended(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        options.setdefault("extrapolation", "extend")
        return basis_spline(x, *arguments, _state=_state, **options)

    return {
        **TRANSFORMS,
        **{name: function for name, (function, _) in FUNCTIONS.items()},
        **({"bs": stateful_transform(extended)} if extrapolating else {}),
        "exp10": lambda x: 10.0**x,  # formulaic's is x ** 10
        "floor": np.floor,
        "ceil": np.ceil,
        "ceiling": np.ceil,
        "mean": np.mean,
        "median": np.median,
        "sd": lambda x: np.std(x, ddof=1),
        "ns": stateful_transform(natural_spline),
        "_difference": difference_as_written,
        "_rounded": rounded,
        "_step": lambda _, values: values,
    }
