"""Every population that the samples allow: the stayers, plus any table with the dropouts' margins.

Within strata of the invariant variables, the dropouts' wave 1 is observed. Their wave 2 is the
refreshment sample's margin less the stayers' part, which noise can make negative. A published
table can stand for that sample. In a variable that neither has, dropouts are free to have any
answer that was seen.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError, SupportError, listing
from pymc_raking.formulas.expression import Expression
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.data import Cells, SurveyData, group_rows
from pymc_raking.survey.sources import PUBLISHED, Newcomers, Stayers

#: What a variable with too many values is rounded to.
_QUANTILES, _EXTREMES = 400, 50
_MOST_CELLS = 5_000_000


class DropoutMargins(NamedTuple):
    """Masses in the population: each stayer's, and by stratum the dropouts' in each wave."""

    stayers: Array
    rows: Array
    columns: Array


class Couplings:
    """The joint distributions that fit the data, on cells: the stayers, then the dropouts' tables.

    Each stratum has a table, with an axis for wave 1, one for what is known of wave 2, and one for
    what is free.
    """

    def __init__(
        self, survey: SurveyData, used: Sequence[Column], groups: Sequence[Expression]
    ) -> None:
        self.survey = survey
        self._panel, self._stayers = (survey.sources[x].index for x in (Newcomers(1), Stayers(2)))
        self._fresh = survey.sources[Newcomers(2)].index if survey.refreshed else self._panel[:0]
        self._drops = survey.last_asked[self._panel] == 1
        self._stratum, examples, self.strata_of = self._strata(used, groups)
        later, self._examples = [x for x in used if x.wave == 2], examples
        self._known = (
            [x for x in later if not x.carried] if survey.refreshed else self._listed(later)
        )
        #: The variables of wave 2 whose margin is not known.
        self.free = [x for x in later if x not in self._known]
        by_wave = [[x for x in used if x.wave == 1], self._known]
        if len(by_wave[1]) > 1 and not all(self._has_few_values(x) for x in by_wave[1]):
            raise DataError(
                f"Bounds take one continuous variable of wave 2, or several discrete ones, and not "
                f"{listing(x.name for x in by_wave[1])} together. Ask for fewer at once."
            )
        # Everyone in wave 1 is a row if nobody drops out, so that there is a table at all.
        dropouts = self._panel[self._drops] if self._drops.any() else self._panel
        members = dropouts, np.r_[self._stayers, self._fresh]
        (self._row, rows), (self._column, columns) = (
            self._side(own, index, members) for own, index in zip(by_wave, members, strict=True)
        )
        self._known_values, seen = columns, [self._seen(x) for x in self.free]
        sides = int(self._row.max()) + 1, int(self._column.max()) + 1, prod(map(len, seen))
        self.shape = len(examples), *sides
        if np.prod(self.shape, dtype=float) > _MOST_CELLS:
            raise DataError(
                f"The dropouts' tables would have {' x '.join(map(str, self.shape))} cells, and "
                f"the limit is {_MOST_CELLS:,}. Use fewer variables or groups."
            )
        self._lines = [
            _line(own, values) for own, values in zip(by_wave, (rows, columns), strict=True)
        ]
        on_tables = {
            x.name: survey.values[x.name][examples][:, None, None, None]
            for x in survey.in_waves(INVARIANT)
        }
        on_tables |= {name: x[:, None, None] for name, x in rows.items()}
        on_tables |= {name: x[:, None] for name, x in columns.items()}
        on_tables |= {
            x.name: own.ravel() for x, own in zip(self.free, np.meshgrid(*seen), strict=True)
        }
        values = {
            name: np.r_[own, np.broadcast_to(on_tables.get(name, own[0]), self.shape).ravel()][
                :, None, None
            ]
            for name, own in survey.stayers.values.items()
        }
        size = len(self._stayers) + int(np.prod(self.shape))
        self.cells = Cells(survey.columns, values, {}, (size, 1, 1), empirical=True)

    def _listed(self, columns: Sequence[Column]) -> list[Column]:
        """As many of these columns as one published table has, within the strata."""
        tables = self.survey.published.tables if self.survey.published else ()
        usable = (x for x in tables if set(self.strata_of) <= set(x.names) and not x.is_mean)
        return max(
            ([x for x in columns if x in own.columns] for own in usable), key=len, default=[]
        )

    def _both_waves(self, column: Column, members: Sequence[Array]) -> Array:
        """A variable's answers among some members of each wave."""
        survey, answers = self.survey, []
        for own in (x for x in survey.in_waves(1, 2) if x.variable == column.variable):
            index = members[own.wave - 1]
            answers.append(survey.values[own.name][self._stayers if own.carried else index])
        return np.concatenate(answers)

    def _seen(self, column: Column) -> Array:
        answers = self._both_waves(column, [self._panel, np.r_[self._stayers, self._fresh]])
        return np.unique(_rounded(answers, answers))

    def _has_few_values(self, column: Column) -> bool:
        return (
            column.discrete
            or len(np.unique(self.survey.stayers.values[column.name])) <= thresholds.FEW_VALUES
        )

    def _strata(
        self, used: Sequence[Column], groups: Sequence[Expression]
    ) -> tuple[Array, Array, list[str]]:
        """Each row's stratum, a row of each, and what they are made of."""
        survey = self.survey
        values = {name: x[:, None, None] for name, x in survey.values.items()}
        everyone = Cells(survey.columns, values, {}, (len(survey), 1, 1), empirical=True)
        keys = {x.text: np.broadcast_to(x(everyone), everyone.shape).ravel() for x in groups}
        for column in (x for x in used if x.wave == INVARIANT):
            if not self._has_few_values(column):
                raise DataError(
                    f"Bounds hold within groups, so {column.name!r} can enter only through a "
                    f"condition of its own, as in by='{column.name} > 50'."
                )
            keys[column.name] = survey.values[column.name]

        def numbered(own: Mapping[str, Array]) -> tuple[Array, Array]:
            stratum, examples = group_rows([np.zeros(len(survey)), *own.values()])
            in_panel = np.unique(stratum[self._panel])
            return np.where(
                np.isin(stratum, in_panel), np.searchsorted(in_panel, stratum), -1
            ), examples[in_panel]

        narrowing = survey.in_waves(INVARIANT) if survey.refreshed else []
        for column in filter(self._has_few_values, narrowing):
            finer = keys | {column.name: survey.values[column.name]}
            stratum, examples = numbered(finer)
            dropouts = np.bincount(stratum[self._panel], self._drops * survey.count[self._panel])
            if (
                dropouts.min() >= thresholds.DROPOUTS_A_STRATUM
                and np.isin(range(len(examples)), stratum[self._fresh]).all()
            ):
                keys = finer
        stratum, examples = numbered(keys)
        if survey.refreshed and not np.isin(range(len(examples)), stratum[self._fresh]).all():
            raise SupportError(
                f"Some group of {listing(keys)} is in wave 1 but not in the refreshment sample. "
                "Merge it with another, or drop those units."
            )
        return stratum, examples, list(keys)

    def _side(
        self, columns: Sequence[Column], index: Array, members: Sequence[Array]
    ) -> tuple[Array, dict[str, Array]]:
        """For one wave, each row's position along the tables' axis, and the values at each
        position.
        """
        values = {
            x.name: _rounded(self.survey.values[x.name][index], self._both_waves(x, members))
            for x in columns
        }
        position, examples = group_rows([np.zeros(len(index)), *values.values()])
        on_sample = np.zeros(len(self.survey), int)
        on_sample[index] = position
        return on_sample, {name: x[examples] for name, x in values.items()}

    def margins(self, multipliers: Array) -> DropoutMargins:
        """The stayers' masses and the dropouts' margins, under multipliers on the weights."""
        survey, (strata, rows, columns, _) = self.survey, self.shape
        redrawn = dict(survey.redrawn(multipliers[None]))
        normals = redrawn.pop(PUBLISHED, np.zeros(0)).ravel()
        weights = {name: x[0] / survey.sources[name].scale for name, x in redrawn.items()}
        total = weights[Newcomers(1)].sum()

        def table(index: Array, weight: Array, position: Array, size: int) -> Array:
            known = self._stratum[index] >= 0
            cell = self._stratum[index] * size + position[index]
            return np.bincount(cell[known], weight[known], strata * size).reshape(strata, size)

        stayers = weights[Stayers(2)] / total
        first = table(self._panel, weights[Newcomers(1)] * self._drops / total, self._row, rows)
        staying = table(self._stayers, stayers, self._column, columns)
        if survey.refreshed:
            fresh = table(self._fresh, weights[Newcomers(2)], self._column, columns)
        else:
            fresh = self._published(normals)
        shares = first.sum(axis=1) + staying.sum(axis=1)
        return DropoutMargins(
            stayers, first, fresh * (shares / fresh.sum(axis=1))[:, None] - staying
        )

    def _published(self, normals: Array) -> Array:
        """By stratum, the shares of the values that are known of wave 2."""
        if not (self._known and (published := self.survey.published)):
            return np.ones((self.shape[0], 1))
        shares = published.shares(2, [*self.strata_of, *self._known_values], normals)
        assert shares is not None
        strata = [self.survey.values[name][self._examples, None] for name in self.strata_of]
        return np.atleast_2d(shares[*strata, *self._known_values.values()])

    def possible(self, margins: DropoutMargins) -> DropoutMargins:
        """The nearest margins without negative masses."""
        totals = np.maximum(margins.rows.sum(axis=1), 0)
        rows, columns = (
            np.array(
                [_non_negative(own, total, line) for own, total in zip(side, totals, strict=True)]
            )
            for side, line in zip(margins[1:], self._lines, strict=True)
        )
        return DropoutMargins(margins.stayers, rows, columns)

    def masses(self, margins: DropoutMargins, tables: Array) -> Array:
        return np.r_[margins.stayers, tables.ravel()][:, None, None]

    def split(self, on_cells: Array) -> tuple[Array, Array]:
        """A function of the cells: on the stayers, and on the tables."""
        values = np.broadcast_to(on_cells, self.cells.shape).ravel()
        return values[: len(self._stayers)], values[len(self._stayers) :].reshape(self.shape)


def _rounded(values: Array, both_waves: Array) -> Array:
    """Values rounded to points that both waves share, so that ties between them stay ties."""
    distinct = np.unique(both_waves)
    if len(distinct) <= thresholds.MOST_TRANSPORTED_VALUES:
        return values
    quantiles = np.quantile(both_waves, np.linspace(0, 1, _QUANTILES), method="lower")
    points = np.unique(np.r_[quantiles, distinct[:_EXTREMES], distinct[-_EXTREMES:]])
    return points[np.searchsorted((points[1:] + points[:-1]) / 2, values)]


def _line(columns: Sequence[Column], values: Mapping[str, Array]) -> Array | None:
    """The gaps between a side's values, if those lie on a line."""
    if len(columns) != 1 or not columns[0].numeric:
        return None
    gaps = np.diff(columns[0].numbers(values[columns[0].name]))
    return gaps if len(gaps) and (gaps > 0).all() else None


def _non_negative(masses: Array, total: float, gaps: Array | None) -> Array:
    """The nearest masses that are not negative: by isotonic regression on a line, or by clipping."""
    if gaps is not None and masses.min() < 0:
        below = isotonic_regression(masses.cumsum()[:-1], weights=gaps).x
        masses = np.diff(np.clip(below, 0, total), prepend=0, append=total)
    masses = np.maximum(masses, 0)
    return masses * total / (masses.sum() or 1)
