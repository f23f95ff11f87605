"""Expressions of a result's parameters, such as the ratio of two."""

import ast
import re
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from pymc_raking.common.arrays import Array, flat
from pymc_raking.errors import DataError
from pymc_raking.formulas.expression import Expression
from pymc_raking.results.ratios import Ratios, as_ratio
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.sample import Cells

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
        """Those of the functions that are ratios, or that keep one of the `earlier` ones."""

        def value(expression: Expression, node: ast.expr, of_all: float) -> float:
            theta = np.full((1, len(self._parameters)), of_all)
            return expression.part(node, self._cells(theta)).item()

        found = {}
        for name, own, keeps, uses in zip(
            self.names, self._expressions, self.keeps, self.uses, strict=True
        ):
            kept = earlier.get(self._parameters[uses.argmax()]) if keeps else None
            found[name] = kept or as_ratio(own.tree, partial(value, own))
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
