"""Wald tests of linear restrictions, and expressions of a result's parameters.

`Functions` evaluates expressions such as the ratio of two parameters. `restriction_matrix` reads
restrictions however they are written, and `wald` tests them.
"""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from pymc_raking.common.arrays import Array, flat
from pymc_raking.errors import DataError, first_line, listing
from pymc_raking.formulas.expression import Expression
from pymc_raking.raking.arrays import aligned, labels_of
from pymc_raking.results.intervals import (
    Ratios,
    as_ratio,
    between_variance,
    joint_degrees_of_freedom,
)
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.data import Cells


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
    hypothesis: str, gap: Array, cov: Array, size: Array, design_df: float, by_imputation: Array
) -> WaldTest:
    """Test that `gap` is zero, by ``gap @ inv(cov) @ gap`` as a chi-squared or an F.

    A variance that is tiny against `size` squared counts as none. `by_imputation` has each one's
    own gap. A few imputations cannot estimate a covariance between them, so it is taken to be in
    proportion to that within.
    """
    size = np.where(size > 0, size, 1)
    between = between_variance(by_imputation / size)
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
    below = joint_degrees_of_freedom(increase, df, max(len(by_imputation), 2), design_df - df + 1)
    if np.isinf(below):
        return WaldTest(hypothesis, statistic, df, float(chdtrc(df, statistic)))
    return WaldTest(hypothesis, statistic, df, float(fdtrc(df, below, shrinkage * statistic / df)))


#: Stands for a backtick inside a name, as in mean(`net pay_2`), which would end the name early.
_INNER_BACKTICK = "\N{MODIFIER LETTER GRAVE ACCENT}"
#: A difference quotient's step, as a share of the standard error and at least of the estimate.
_STEP, _LEAST_STEP = 1e-4, 1e-7


class Functions:
    """Named expressions of the vector of `parameters`."""

    def __init__(self, texts: Mapping[str, str], parameters: Sequence[str]) -> None:
        self._parameters = list(parameters)
        given = isinstance(texts, Mapping) and [*texts, *texts.values()]
        if not given or not all(isinstance(x, str) for x in given):
            raise DataError(
                "derive takes a dict from new names to expressions, such as "
                f"{{'doubled': {f'2 * `{parameters[0]}`'!r}}}; got {texts!r}."
            )
        self.names, keys = list(texts), [x.replace("`", _INNER_BACKTICK) for x in parameters]
        self._columns = {key: Column(key, INVARIANT, None) for key in keys}
        self._expressions = [self._parsed(text) for text in texts.values()]
        #: Which parameters each function uses.
        self.uses = np.array(
            [np.isin(keys, [column.name for column in x.used]) for x in self._expressions]
        )
        #: Which merely keep a parameter.
        self.keeps = np.array(
            [not {x, x.strip("`")}.isdisjoint(parameters) for x in texts.values()]
        )
        self.compares = np.array([x.compares for x in self._expressions])
        for text, used in zip(texts.values(), self.uses, strict=True):
            if not used.any():
                self(np.zeros((1, len(keys))))  # an unknown name has a better error
                raise DataError(f"{text!r} uses no parameter. Name one, as in `{parameters[0]}`.")

    def _parsed(self, text: str) -> Expression:
        source, longest_first = text, sorted(self._parameters, key=len, reverse=True)
        if text in longest_first:
            source = f"`{text}`"
        for name in longest_first:
            source = source.replace(f"`{name}`", f"`{name.replace('`', _INNER_BACKTICK)}`")
        bare = re.sub("`[^`]*`", "", source)
        for name in (x for x in longest_first if not x.isidentifier() and x in bare):
            raise DataError(f"In {text!r}, put backticks around a parameter's name: `{name}`.")
        return Expression(source, self._columns)

    def _cells(self, theta: Array) -> Cells:
        values = {key: x[:, None, None] for key, x in zip(self._columns, theta.T, strict=True)}
        return Cells(self._columns, values, {}, (len(theta), 1, 1), empirical=True)

    def ratios(self, earlier: Ratios) -> Ratios:
        """The functions that are ratios, or that keep one of the `earlier` ratios."""

        def value(expression: Expression, node: ast.expr, every_parameter: float) -> float:
            theta = np.full((1, len(self._parameters)), every_parameter)
            return expression.part(node, self._cells(theta)).item()

        found = {}
        for name, parsed, keeps, uses in zip(
            self.names, self._expressions, self.keeps, self.uses, strict=True
        ):
            kept = earlier.get(self._parameters[uses.argmax()]) if keeps else None
            found[name] = kept or as_ratio(parsed.tree, partial(value, parsed))
        return {name: ratio for name, ratio in found.items() if ratio}

    def __call__(self, theta: Array) -> Array:
        """A row of values for each row of `theta`; NaN where one is undefined."""
        cells = self._cells(theta)
        found = np.column_stack(
            [flat(x.or_undefined(cells), cells.shape) for x in self._expressions]
        )
        return np.where(np.isfinite(found), found, np.nan)

    def jacobian(self, theta: Array, errors: Array) -> Array:
        steps = np.maximum(_STEP * errors, _LEAST_STEP * np.abs(theta))
        above, below = (self(theta + sign * np.diag(steps)) for sign in (1, -1))
        return (above - below).T / np.where(steps > 0, 2 * steps, 1)


def restriction_matrix(restrictions: Any, value: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """`R` and `r` of ``R @ theta = r``."""
    named = str | Mapping | pd.Series
    rows = [restrictions] if isinstance(restrictions, named) else restrictions
    try:
        if isinstance(rows, list | tuple) and rows and all(isinstance(x, named) for x in rows):
            table = np.array(
                [coefficients for row in rows for coefficients in _rows(row, list(names))]
            )
            matrix, sides = table[:, :-1], table[:, -1]
            labels = pd.Index(rows) if all(isinstance(x, str) for x in rows) else None
        else:
            labels = labels_of(rows, -2)
            rows = aligned("restrictions", rows, pd.Index(names), "the parameters")
            matrix = np.array(rows, float, ndmin=2)
            sides = np.zeros(len(matrix))
        if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all():
            raise ValueError(f"a matrix needs {len(names)} columns of numbers")
        if labels is None and ((matrix != 0).sum(axis=1) == 1).all():
            labels = pd.Index(names)[np.abs(matrix).argmax(axis=1)]
        value = aligned("value", value, labels, "the restrictions")
        return matrix, sides + np.broadcast_to(np.asarray(value, float), len(matrix))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"Cannot read the restrictions ({first_line(error)}). Write them like "
            f'"`{names[0]}` = 0", with backticks around the names, which are {listing(names, 20)}.'
        ) from error


def _rows(restriction: Any, names: list[str]) -> Iterator[Array]:
    """A restriction's rows, each with the coefficients and then the right-hand side."""
    if isinstance(restriction, str):
        for equation in _equations(restriction, names):
            yield _linear(equation, names)
        return
    if isinstance(restriction, pd.Series) and not restriction.index.isin(names).any():
        yield np.r_[aligned("restrictions", restriction, pd.Index(names), "the parameters"), 0]
        return
    row = np.zeros(len(names) + 1)
    for name, coefficient in restriction.items():
        row[names.index(name)] += coefficient
    yield row


def _equations(text: str, names: list[str]) -> Iterator[str]:
    """Equations as expressions that are zero. ``a = b = c`` is two, and commas part several."""
    if text in names:
        yield f"`{text}`"
        return
    # Names may hold commas, equals signs and even backticks, so they are set aside first.
    longest_first = [re.escape(x) for x in sorted(names, key=len, reverse=True)]
    known = "|".join(rf"`{x}`|(?<![\w`.]){x}(?![\w`(])" for x in longest_first)
    found = [x if x in names else x[1:-1] for x in re.findall(known, text)]
    outline = re.sub(known, "{}", text.replace("{", "{{").replace("}", "}}"))
    if re.search("[<>!~]", re.sub("`[^`]*`", "", outline)):
        raise ValueError("a Wald test is of equalities, and not of which is the larger")
    quoted = (f"`{name}`" for name in found)
    for chain in re.split(r"(?:,|;|&|\band\b)(?=(?:[^`]*`[^`]*`)*[^`]*$)", outline):
        sides = [
            side.format(*(next(quoted) for _ in range(side.count("{}"))))
            for side in re.split(r"==?(?=(?:[^`]*`[^`]*`)*[^`]*$)", chain)
        ]
        for left, right in pairwise([*sides, "0"] if len(sides) == 1 else sides):
            yield f"({left}) - ({right})"


def _linear(expression: str, names: list[str]) -> Array:
    function, size = Functions({"": expression}, names), len(names)
    elsewhere = np.random.default_rng(0).normal(size=(3, size))
    at_zero, *values = function(np.vstack([np.zeros(size), np.eye(size), elsewhere]))[:, 0]
    slopes = np.array(values[:size]) - at_zero
    if not np.allclose(values[size:], at_zero + elsewhere @ slopes, rtol=1e-9, atol=0):
        raise ValueError("one is not linear; derive that function first, and test the result")
    return np.r_[slopes, -at_zero]
