"""Means, covariances and transition probabilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_raking._types import Array
from pymc_raking.data.cells import Cells, respondents
from pymc_raking.data.frames import as_names
from pymc_raking.data.sample import Sample, group_rows
from pymc_raking.errors import DataError, listing
from pymc_raking.estimands.closed_form import ONE, ClosedForm
from pymc_raking.estimands.conditions import BoundTarget, Conditions, Estimand
from pymc_raking.estimands.expression import Expression

MAX_TRANSITION_LEVELS = 40


class Mean(Estimand):
    """The mean of an expression, overall or in subgroups.

    Parameters
    ----------
    expr : str
        Such as ``"y_2 - y_1"``. The mean of a comparison, such as ``"y_2 > y_1"``, is a share.
    by : str or list of str, optional
        Discrete columns, or conditions such as ``"age >= 65"``.

    Examples
    --------
    >>> pr.Mean("y_2 - y_1", by="female")
    Mean('y_2 - y_1', by='female')
    """

    def __init__(self, expr: str, *, by: str | Sequence[str] = ()) -> None:
        self._expr, self._by = expr, [name for name in as_names(by) if name]

    def _bind(self, sample: Sample) -> BoundTarget:
        value = Expression(self._expr, sample.columns)
        groups = _Groups(self._by, sample)

        def on(cells: Cells) -> Conditions:
            return ClosedForm(
                groups.indicators(cells), [ONE, value(cells)], lambda m, _: m[..., 1] / m[..., 0]
            )

        return BoundTarget([f"mean({self._expr}{label})" for label in groups.labels], on)


class _Groups:
    """The combinations of some columns and conditions that occur among the stayers."""

    def __init__(self, by: Sequence[str], sample: Sample) -> None:
        discrete = {name: column for name, column in sample.columns.items() if column.discrete}
        self._keys = [discrete.get(text) or Expression(text, sample.columns) for text in by]
        stayers, codes = respondents(sample), []
        for text, key in zip(by, self._keys, strict=True):
            values = key(stayers) if isinstance(key, Expression) else stayers.values[text]
            if isinstance(key, Expression) and not np.isin(values, (0, 1)).all():
                raise DataError(
                    f"by={text!r} is continuous. Give a condition, such as '{text} > 0'."
                )
            codes.append(np.broadcast_to(values, stayers.shape).ravel().astype(int))
        self._groups = [[code[row] for code in codes] for row in group_rows(codes)[1]]
        self.labels = []
        for group in self._groups:
            parts = [
                (key.text if code else f"not {key.text}")
                if isinstance(key, Expression)
                else f"{key.name}={key.labels[code]}"
                for key, code in zip(self._keys, group, strict=True)
            ]
            self.labels.append(f" | {', '.join(parts)}" if parts else "")

    def indicators(self, cells: Cells) -> list[Array]:
        found = [ONE] * len(self._groups)
        for k, key in enumerate(self._keys):
            if isinstance(key, Expression):
                holds = key(cells)
                own = [1 - holds, holds]
            else:
                own = [cells.values[key.name] == level for level in range(key.size)]
            found = [x * own[group[k]] for x, group in zip(found, self._groups, strict=True)]
        return found


class Covariance(Estimand):
    """The covariance of two expressions.

    Parameters
    ----------
    a, b : str
        Expressions, as in `Mean`.

    Examples
    --------
    >>> pr.Covariance("y_1", "y_2")
    Covariance('y_1', 'y_2')
    """

    def __init__(self, a: str, b: str) -> None:
        self._texts = a, b

    def _bind(self, sample: Sample) -> BoundTarget:
        expressions = [Expression(text, sample.columns) for text in self._texts]
        centres = [expression(respondents(sample)).mean() for expression in expressions]

        def root(m: Any, _: Any) -> Any:
            return m[..., 1, 1:] - m[..., 0, 1:] * m[..., 1, :1]

        def on(cells: Cells) -> Conditions:
            a, b = (x(cells) - centre for x, centre in zip(expressions, centres, strict=True))
            return ClosedForm([ONE, a], [ONE, b], root)

        return BoundTarget([f"cov({', '.join(self._texts)})"], on)


class Transition(Estimand):
    """The probability of each wave-2 level given each wave-1 level, row by row.

    Parameters
    ----------
    var : str
        A discrete time-varying variable. A level that nobody has in wave 1 has no row.

    Examples
    --------
    >>> pr.Transition("happy")
    Transition('happy')
    """

    def __init__(self, var: str) -> None:
        self._var = var

    def _bind(self, sample: Sample) -> BoundTarget:
        known = [column.variable for column in sample.in_waves(1) if column.discrete]
        if self._var not in known:
            raise DataError(
                "Transition needs a discrete time-varying variable "
                f"({listing(known) or 'there is none'}), "
                f"not {self._var!r}. List a numeric one in discrete=."
            )
        first, second = (sample.columns[f"{self._var}_{wave}"] for wave in sample.waves)
        if first.size > MAX_TRANSITION_LEVELS:
            raise DataError(
                f"{self._var!r} has {first.size} levels, and a Transition takes at most "
                f"{MAX_TRANSITION_LEVELS}. Merge levels, or ask for single cells with Mean."
            )
        origins = np.unique(sample.sources["wave1"].values[first.name])

        def root(m: Any, _: Any) -> Any:
            return (m / m.sum(axis=-1, keepdims=True)).reshape((*tuple(m.shape)[:-2], -1))

        def on(cells: Cells) -> Conditions:
            before = [cells.values[first.name] == level for level in origins]
            after = [cells.values[second.name] == level for level in range(second.size)]
            return ClosedForm(before, after, root)

        return BoundTarget(
            [f"{self._var}: {first.labels[k]} -> {to}" for k in origins for to in second.labels], on
        )
