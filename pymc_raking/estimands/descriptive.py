"""Means, covariances, correlations and transition probabilities."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError, listing, require_count
from pymc_raking.estimands.closed_form import ClosedForm
from pymc_raking.estimands.conditions import ONE, BoundTarget, By, Conditions, Groups
from pymc_raking.estimands.estimand import Estimand
from pymc_raking.files.frames import as_names
from pymc_raking.formulas.expression import Expression
from pymc_raking.formulas.syntax import last_wave_named
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Cells, SurveyData
from pymc_raking.survey.sources import panel_in

#: As in a formula, or as R writes it.
_FACTOR = re.compile(r"(?:C|factor|as\.factor)\(((?:[^()]|\([^()]*\))*)\)")


class Mean(Estimand):
    r"""The mean of an expression, overall or in subgroups.

    Parameters
    ----------
    expr : str
        Such as ``"y_2 - y_1"``. The mean of a comparison, such as ``"y_2 > y_1"``, is a share.
        ``"C(party_2)"`` gives the share of each level.
    by : str or list of str, optional
        Discrete columns, or conditions such as ``"age >= 65"``.

    Notes
    -----
    For the expression :math:`g`, it solves :math:`E[g(Z) - \theta] = 0` in each group. The mean of
    a condition is a share.

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> pr.AttritionModel(panel).fit(pr.Mean("y_2 > y_1")).params.round(2).to_dict()
    {'mean(y_2 > y_1)': 0.5}
    """

    def __init__(self, expr: str, *, by: By = ()) -> None:
        super().__init__(expr, by=by)

    @property
    def _factor(self) -> str | None:
        """What is inside ``C(...)``, if that is the whole expression."""
        found = isinstance(text := self._expressions[0], str) and _FACTOR.fullmatch(text.strip())
        return found[1].strip() if found else None

    def _bounded(self) -> tuple[Sequence[str], Sequence[str]] | None:
        return ([self._factor], self._by) if self._factor else super()._bounded()

    def _bind(self, survey: SurveyData) -> BoundTarget:
        groups = Groups(self._by, survey)
        if self._factor:
            return _shares_of_levels(self._factor, groups, survey)
        value = Expression(self._expressions[0], survey.columns)

        def on(cells: Cells) -> Conditions:
            values = value(cells)
            return ClosedForm(
                groups.indicators(cells),
                [ONE, values],
                lambda m, _: m[..., 1] / m[..., 0],
                limits=(values.min(), values.max()),
            )

        names = [f"mean({value.text}{label})" for label in groups.labels]
        shares = dict(zip(names, groups.sizes(survey), strict=True)) if value.is_zero_or_one else {}
        return BoundTarget(names, on, shares=shares, lone=groups.lone)


def _row_shares(m: Any, _: Any) -> Any:
    """A table of masses as shares of its rows, row after row."""
    return (m / m.sum(axis=-1, keepdims=True)).reshape((*tuple(m.shape)[:-2], -1))


def _shares_of_levels(text: str, groups: Groups, survey: SurveyData) -> BoundTarget:
    """The share of each of a column's levels, or of each value that an expression takes."""
    if (column := survey.columns.get(text.strip("`"))) and column.discrete:
        levels = list(column.labels)
    else:
        values = np.unique(Expression(text, survey.columns).on_stayers(survey))
        levels = list(dict.fromkeys(int(x) if x % 1 == 0 else float(f"{x:.12g}") for x in values))
    if len(levels) > thresholds.MOST_TRANSITION_LEVELS:
        raise DataError(
            f"{text!r} has {len(levels)} values, and C(...) in a Mean takes at most "
            f"{thresholds.MOST_TRANSITION_LEVELS}. Merge levels, or ask for quantiles."
        )
    subject = f"({text})" if not column else text if text.isidentifier() else f"`{column.name}`"
    conditions = [Expression(f"{subject} == {level!r}", survey.columns) for level in levels]

    def on(cells: Cells) -> Conditions:
        return ClosedForm(groups.indicators(cells), [x(cells) for x in conditions], _row_shares)

    partitions = [[f"mean({x.text}{label})" for x in conditions] for label in groups.labels]
    sizes = zip(partitions, groups.sizes(survey), strict=True)
    shares = {name: size for names, size in sizes for name in names}
    return BoundTarget(list(shares), on, shares=shares, lone=groups.lone, partitions=partitions)


class _Association(Estimand, ABC):
    """A function of two expressions' means and of the means of some of their products."""

    _symbol: str
    #: The positions of each product's two factors.
    _products: tuple[tuple[int, int], ...]

    def __init__(self, a: str, b: str, *, by: By = None) -> None:
        super().__init__(a, b, by=by)

    @property
    @abstractmethod
    def _limits(self) -> tuple[float, float]:
        """The range of the parameter."""

    @abstractmethod
    def _from_covariances(self, covariances: Sequence[Any], xp: Any) -> Any:
        """Given one for each of `_products`."""

    def _bind(self, survey: SurveyData) -> BoundTarget:
        expressions = [Expression(text, survey.columns) for text in self._expressions]
        observed = [expression.on_stayers(survey) for expression in expressions]
        centres, groups = [values.mean() for values in observed], Groups(self._by, survey)
        for i, j in self._products:
            if i == j:  # a variance, which divides
                _require_variation(self._expressions[i], observed[i], groups, survey.stayers.count)

        def root(m: Any, xp: Any) -> Any:
            means = [m[..., 1 + k] / m[..., 0] for k in range(2 + len(self._products))]
            covariances = []
            for (i, j), mean in zip(self._products, means[2:], strict=True):
                covariances.append(mean - means[i] * means[j])
                if i == j and xp is np:  # a replicate may have no variation left, only rounding
                    covariances[-1][covariances[-1].real <= 1e-12 * mean.real] = np.nan
            return self._from_covariances(covariances, xp)

        def product(centred: Sequence[Array], i: int, j: int) -> Array:
            # A condition is its own square. The smooth step that stands for it on a grid is not.
            if self._expressions[i] == self._expressions[j] and expressions[i].is_condition:
                return centred[i] * (1 - 2 * centres[i]) + centres[i] * (1 - centres[i])
            return centred[i] * centred[j]

        def on(cells: Cells) -> Conditions:
            centred = [x(cells) - centre for x, centre in zip(expressions, centres, strict=True)]
            products = [product(centred, *pair) for pair in self._products]
            return ClosedForm(
                groups.indicators(cells), [ONE, *centred, *products], root, limits=self._limits
            )

        names = [
            f"{self._symbol}({', '.join(self._expressions)}{label})" for label in groups.labels
        ]
        return BoundTarget(names, on, lone=groups.lone)


class Covariance(_Association):
    """The covariance of two expressions.

    Parameters
    ----------
    a, b : str
        Expressions, as in `Mean`.
    by : str or list of str, optional
        Subgroups, as in `Mean`.

    Notes
    -----
    It is :math:`E[ab] - E[a] E[b]` in the corrected population.

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> pr.AttritionModel(panel).fit(pr.Covariance("y_1", "y_2")).params.round(2).to_dict()
    {'cov(y_1, y_2)': 0.38}
    """

    _symbol, _products = "cov", ((0, 1),)

    @property
    def _limits(self) -> tuple[float, float]:
        is_variance = self._expressions[0] == self._expressions[1]
        return 0 if is_variance else -np.inf, np.inf

    def _from_covariances(self, covariances: Sequence[Any], xp: Any) -> Any:
        return covariances[0]


class Correlation(_Association):
    r"""Pearson's correlation of two expressions.

    Parameters
    ----------
    a, b : str
        Expressions, as in `Mean`.
    by : str or list of str, optional
        Subgroups, as in `Mean`.

    Notes
    -----
    It is :math:`\mathrm{cov}(a, b) / \sqrt{\mathrm{var}(a)\, \mathrm{var}(b)}` in the corrected
    population.

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> pr.AttritionModel(panel).fit(pr.Correlation("y_1", "y_2")).params.round(2).to_dict()
    {'corr(y_1, y_2)': 0.38}
    """

    _symbol, _products = "corr", ((0, 1), (0, 0), (1, 1))
    _limits = (-1, 1)

    def _from_covariances(self, covariances: Sequence[Any], xp: Any) -> Any:
        covariance, variance_a, variance_b = covariances
        return covariance / xp.sqrt(variance_a * variance_b)


def _require_variation(text: str, values: Array, groups: Groups, count: Array) -> None:
    for label, members in zip(groups.labels, groups.among_stayers(), strict=True):
        if not np.ptp(values[members]) > 1e-12 * np.abs(values).max():
            where = label.replace(" | ", " with ", 1)
            raise DataError(
                f"{text!r} is the same for all {count[members].sum():.0f} stayers{where}, so it "
                "has no correlation. Merge any small group with another, or use Covariance."
            )


def transition_name(variable: str, origin: object, to: object, waves: Sequence[int]) -> str:
    when = "" if tuple(waves) == (1, 2) else f" (wave {waves[0]} to {waves[1]})"
    return f"{variable}: {origin} -> {to}{when}"


class Transition(Estimand):
    r"""The probability of each level in one wave given each level in another, row by row.

    Parameters
    ----------
    var : str
        A discrete time-varying variable. A level that nobody starts from has no row.
    waves : pair of int
        From which wave and to which, by position.
    by : str or list of str, optional
        Subgroups, as in `Mean`.

    Notes
    -----
    The parameters are :math:`\Pr(Y_2 = j \mid Y_1 = i)`. Their intervals are Korn and Graubard's.

    References
    ----------
    Korn and Graubard (1998). Survey Methodology 24, 193-201.

    Examples
    --------
    >>> data = pr.datasets.simulate_cognition()
    >>> panel = pr.Panel.from_long(data, unit="id", wave="wave", variables="depressed")
    >>> pr.AttritionModel(panel).fit(pr.Transition("depressed")).params.round(2).tolist()
    [0.8, 0.2, 0.35, 0.65]
    """

    def __init__(self, var: str, *, waves: Sequence[int] = (1, 2), by: By = None) -> None:
        self._var, self._waves = var, tuple(as_names(waves))
        super().__init__(*(f"{var}_{wave}" for wave in self._waves), by=by)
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
        return max(*self._waves, last_wave_named(self._by, columns))

    def _bind(self, survey: SurveyData) -> BoundTarget:
        earlier, later = (
            [x.variable for x in survey.in_waves(wave) if x.discrete] for wave in self._waves
        )
        if self._var not in (known := [name for name in earlier if name in later]):
            raise DataError(
                "Transition needs a discrete time-varying variable that both waves have "
                f"({listing(known) or 'there is none'}), "
                f"not {self._var!r}. List a numeric one in discrete=."
            )
        first, second = (survey.columns[f"{self._var}_{wave}"] for wave in self._waves)
        if first.size > thresholds.MOST_TRANSITION_LEVELS:
            raise DataError(
                f"{self._var!r} has {first.size} levels, and a Transition takes at most "
                f"{thresholds.MOST_TRANSITION_LEVELS}. Merge levels, or ask for single cells "
                "with Mean."
            )
        groups = Groups(self._by, survey)
        origins = [survey.sources[panel_in(first.wave)].values[first.name]]
        if self._by:
            origins = [
                survey.stayers.values[first.name][members] for members in groups.among_stayers()
            ]
        rows = [
            (group, origin)
            for group, in_group in enumerate(origins)
            for origin in np.unique(in_group)
        ]

        def on(cells: Cells) -> Conditions:
            in_group = groups.indicators(cells)
            before = [in_group[k] * (cells.values[first.name] == origin) for k, origin in rows]
            after = [cells.values[second.name] == level for level in range(second.size)]
            return ClosedForm(before, after, _row_shares)

        stayers = survey.stayers.values[first.name]
        sizes = [groups.sizes(survey, stayers == level) for level in range(first.size)]
        shares = {
            transition_name(self._var, first.labels[origin], to, self._waves)
            + groups.labels[group]: sizes[origin][group]
            for group, origin in rows
            for to in second.labels
        }
        names = list(shares)
        partitions = [names[k : k + second.size] for k in range(0, len(names), second.size)]
        return BoundTarget(names, on, shares=shares, lone=groups.lone, partitions=partitions)
