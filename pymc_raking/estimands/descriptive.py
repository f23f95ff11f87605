"""Means, covariances and transition probabilities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_raking.data.cells import Cells, respondents
from pymc_raking.data.code import last_wave_named
from pymc_raking.data.frames import as_names
from pymc_raking.data.sample import Column, Sample
from pymc_raking.data.sources import stayers_to
from pymc_raking.errors import DataError, listing, require_count
from pymc_raking.estimands.closed_form import ONE, ClosedForm
from pymc_raking.estimands.conditions import BoundTarget, Conditions, Estimand
from pymc_raking.estimands.expression import Expression
from pymc_raking.estimands.groups import By, Groups, group_keys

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

    def __init__(self, expr: str, *, by: By = ()) -> None:
        self._expr, self._by = expr, group_keys(by)

    def _last_wave(self, columns: Mapping[str, Column]) -> int:
        return last_wave_named([self._expr, *self._by], columns)

    def _bounded(self) -> tuple[Sequence[str], Sequence[str]]:
        return [self._expr], self._by

    def _bind(self, sample: Sample) -> BoundTarget:
        value = Expression(self._expr, sample.columns)
        groups = Groups(self._by, sample)

        def on(cells: Cells) -> Conditions:
            return ClosedForm(
                groups.indicators(cells), [ONE, value(cells)], lambda m, _: m[..., 1] / m[..., 0]
            )

        return BoundTarget([f"mean({self._expr}{label})" for label in groups.labels], on)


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

    def _last_wave(self, columns: Mapping[str, Column]) -> int:
        return last_wave_named(self._texts, columns)

    def _bounded(self) -> tuple[Sequence[str], Sequence[str]]:
        return self._texts, []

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
    """The probability of each level in one wave given each level in another, row by row.

    Parameters
    ----------
    var : str
        A discrete time-varying variable. A level that nobody starts from has no row.
    waves : pair of int
        From which wave and to which, by position.

    Examples
    --------
    >>> pr.Transition("happy")
    Transition('happy')
    """

    def __init__(self, var: str, *, waves: Sequence[int] = (1, 2)) -> None:
        self._var, self._waves = var, tuple(as_names(waves))
        if len(self._waves) != 2 or self._waves[0] == self._waves[1]:
            raise DataError(f"waves= takes two positions, such as (1, 3), not {waves!r}.")
        for wave in self._waves:
            require_count("A wave's position", wave)

    def _last_wave(self, columns: Mapping[str, Column]) -> int:
        count = max(column.wave for column in columns.values())
        if max(self._waves) > count:
            raise DataError(
                f"The panel has {count} waves, so there is no wave {max(self._waves)}. Give "
                f"positions and not labels, as in waves=(1, {count})."
            )
        return max(self._waves)

    def _bounded(self) -> tuple[Sequence[str], Sequence[str]]:
        return [f"{self._var}_{wave}" for wave in self._waves], []

    def _bind(self, sample: Sample) -> BoundTarget:
        known = [column.variable for column in sample.in_waves(1) if column.discrete]
        if self._var not in known:
            raise DataError(
                "Transition needs a discrete time-varying variable "
                f"({listing(known) or 'there is none'}), "
                f"not {self._var!r}. List a numeric one in discrete=."
            )
        first, second = (sample.columns[f"{self._var}_{wave}"] for wave in self._waves)
        if first.size > MAX_TRANSITION_LEVELS:
            raise DataError(
                f"{self._var!r} has {first.size} levels, and a Transition takes at most "
                f"{MAX_TRANSITION_LEVELS}. Merge levels, or ask for single cells with Mean."
            )
        origins = np.unique(sample.sources[stayers_to(first.wave)].values[first.name])
        when = "" if self._waves == (1, 2) else f" (wave {first.wave} to {second.wave})"

        def root(m: Any, _: Any) -> Any:
            return (m / m.sum(axis=-1, keepdims=True)).reshape((*tuple(m.shape)[:-2], -1))

        def on(cells: Cells) -> Conditions:
            before = [cells.values[first.name] == level for level in origins]
            after = [cells.values[second.name] == level for level in range(second.size)]
            return ClosedForm(before, after, root)

        return BoundTarget(
            [
                f"{self._var}: {first.labels[k]} -> {to}{when}"
                for k in origins
                for to in second.labels
            ],
            on,
        )
