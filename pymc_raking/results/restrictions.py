"""Linear restrictions on named parameters, however they are written."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError, first_line, listing
from pymc_raking.raking.arrays import aligned, labels_of
from pymc_raking.results.functions import Functions


def restriction_matrix(restrictions: Any, value: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """`R` and `r` of ``R @ theta = r``."""
    named = str | Mapping | pd.Series
    rows = [restrictions] if isinstance(restrictions, named) else restrictions
    try:
        if isinstance(rows, list | tuple) and rows and all(isinstance(x, named) for x in rows):
            table = np.array([own for row in rows for own in _rows(row, list(names))])
            matrix, own = table[:, :-1], table[:, -1]
            labels = pd.Index(rows) if all(isinstance(x, str) for x in rows) else None
        else:
            labels = labels_of(rows, -2)
            rows = aligned("restrictions", rows, pd.Index(names), "the parameters")
            matrix = np.array(rows, float, ndmin=2)
            own = np.zeros(len(matrix))
        if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all():
            raise ValueError(f"a matrix needs {len(names)} columns of numbers")
        if labels is None and ((matrix != 0).sum(axis=1) == 1).all():
            labels = pd.Index(names)[np.abs(matrix).argmax(axis=1)]
        value = aligned("value", value, labels, "the restrictions")
        return matrix, own + np.broadcast_to(np.asarray(value, float), len(matrix))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"Cannot read the restrictions ({first_line(error)}). Write them like "
            f'"`{names[0]}` = 0", with backticks around the names, which are {listing(names, 20)}.'
        ) from error


def _rows(restriction: Any, names: list[str]) -> Iterator[Array]:
    """Each has the coefficients, and then the right-hand side."""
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
    """Each as an expression that is zero. ``a = b = c`` is two, and commas part several."""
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
