"""The range of a target under no assumption about attrition, by optimal transport.

Any feasible dual of a transport problem gives a bound that is linear in the margins, and valid for
the true ones. So an interval need only allow for the noise of the dual that was picked, including
that it was picked to suit the noise. Both are measured on perturbed samples.

Every population that the samples allow: the stayers, plus any table with the dropouts' margins.

Within strata of the invariant variables, the dropouts' wave 1 is observed. Their wave 2 is the
refreshment sample's margin less the stayers' part, which noise can make negative. A published
table can stand for that sample. In a variable that neither has, dropouts are free to have any
answer that was seen.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from pymc_raking import thresholds
from pymc_raking.checks.samples import cluster_checks, dropout_checks
from pymc_raking.common.arrays import Array, standard_errors
from pymc_raking.common.display import as_table, warn_of_failures
from pymc_raking.common.running import progress
from pymc_raking.errors import ConvergenceError, DataError, SupportError, listing
from pymc_raking.estimands.estimand import Estimand, as_estimands, bind
from pymc_raking.formulas.expression import Expression
from pymc_raking.inference.plan import Plan
from pymc_raking.refusals import refuse
from pymc_raking.results.bounds import Bounds
from pymc_raking.results.intervals import (
    missing_information,
    pooled_degrees_of_freedom,
    rubins_rules,
)
from pymc_raking.survey.bayesian_bootstrap import perturbations
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.data import Cells, SurveyData, degrees_of_freedom, group_rows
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
            self._side(names, index, members) for names, index in zip(by_wave, members, strict=True)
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
            _line(names, values) for names, values in zip(by_wave, (rows, columns), strict=True)
        ]
        on_tables = {
            x.name: survey.values[x.name][examples][:, None, None, None]
            for x in survey.in_waves(INVARIANT)
        }
        on_tables |= {name: x[:, None, None] for name, x in rows.items()}
        on_tables |= {name: x[:, None] for name, x in columns.items()}
        on_tables |= {
            x.name: levels.ravel() for x, levels in zip(self.free, np.meshgrid(*seen), strict=True)
        }
        values = {
            name: np.r_[
                answers, np.broadcast_to(on_tables.get(name, answers[0]), self.shape).ravel()
            ][:, None, None]
            for name, answers in survey.stayers.values.items()
        }
        size = len(self._stayers) + int(np.prod(self.shape))
        self.cells = Cells(survey.columns, values, {}, (size, 1, 1), empirical=True)

    def _listed(self, columns: Sequence[Column]) -> list[Column]:
        """As many of these columns as one published table has, within the strata."""
        tables = self.survey.published.tables if self.survey.published else ()
        usable = (x for x in tables if set(self.strata_of) <= set(x.names) and not x.is_mean)
        return max(
            ([x for x in columns if x in table.columns] for table in usable), key=len, default=[]
        )

    def _both_waves(self, column: Column, members: Sequence[Array]) -> Array:
        """A variable's answers among some members of each wave."""
        survey, answers = self.survey, []
        for in_wave in (x for x in survey.in_waves(1, 2) if x.variable == column.variable):
            index = members[in_wave.wave - 1]
            answers.append(survey.values[in_wave.name][self._stayers if in_wave.carried else index])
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

        def numbered(by_name: Mapping[str, Array]) -> tuple[Array, Array]:
            stratum, examples = group_rows([np.zeros(len(survey)), *by_name.values()])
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
        """For one wave, each row's position along the tables' axis, and the values there."""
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
                [
                    _non_negative(masses, total, line)
                    for masses, total in zip(side, totals, strict=True)
                ]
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
    """The nearest masses that are not negative: by isotonic regression, or by clipping."""
    if gaps is not None and masses.min() < 0:
        below = isotonic_regression(masses.cumsum()[:-1], weights=gaps).x
        masses = np.diff(np.clip(below, 0, total), prepend=0, append=total)
    masses = np.maximum(masses, 0)
    return masses * total / (masses.sum() or 1)


_PERTURBATIONS = 400
#: A dual is picked under this multiple of a perturbation. At one, the sample's own noise would
#: hide a part of the picking where several duals are best.
_REACH = 2
#: Perturbations are taken at this size and scaled up, so that all weights stay positive.
_SMALL = 0.05
_SIGNS = (1, -1)
#: POT's code for success, and how long it may try.
_OPTIMAL, _MOST_PIVOTS = 1, 10**8
#: Beyond this many problems, there is a wait.
_QUICK = 4


class _Ends(NamedTuple):
    """The lower bounds and the upper, in two rows with a column for each parameter."""

    estimate: Array
    #: Where an interval starts from, and the standard error from there.
    centre: Array
    error: Array
    #: The stayers' influence, and zero for the other rows of the survey data.
    influence: Array


class _Transport(NamedTuple):
    """The solution of each stratum's transport problem."""

    tables: Array
    row_duals: Array
    column_duals: Array

    def value(self, on_stayers: Array, margins: DropoutMargins) -> float:
        """The bound that these duals give under some margins."""
        dropouts_part = np.vdot(self.row_duals, margins.rows) + np.vdot(
            self.column_duals, margins.columns
        )
        return float(on_stayers @ margins.stayers + dropouts_part)


def _cheapest(costs: Array, margins: DropoutMargins) -> _Transport:
    """Each stratum's cheapest table, with duals that are feasible also where a margin is zero."""
    import ot

    found = _Transport(
        np.zeros(costs.shape), np.empty(margins.rows.shape), np.empty(margins.columns.shape)
    )
    least, choice = costs.min(axis=-1), costs.argmin(axis=-1)  # in what no margin constrains
    for stratum, (cost, rows, columns) in enumerate(zip(least, *margins[1:], strict=True)):
        total = rows.sum() * columns.any()
        if not total:
            rows, columns = np.ones(len(rows)), np.ones(len(columns))
        used = np.ix_(rows > 0, columns > 0)
        lowest, spread = cost.min(), np.ptp(cost) or 1
        shares = (x[x > 0] / x.sum() for x in (rows, columns))
        table, log = ot.emd(
            *shares, (cost[used] - lowest) / spread, numItermax=_MOST_PIVOTS, log=True
        )
        if log["result_code"] != _OPTIMAL:
            raise ConvergenceError(
                f"The transport problem of a bound was not solved ({log['warning']}). Round the "
                "variables to fewer values, or merge levels."
            )
        found.tables[stratum][*used, choice[stratum][used]] = total * table
        found.row_duals[stratum] = (cost[:, columns > 0] - spread * log["v"]).min(axis=1)
        found.column_duals[stratum] = (cost - found.row_duals[stratum, :, None]).min(axis=0)
    return found


def _is_additive(costs: Array, scale: float) -> bool:
    """Whether a function is one of the row plus one of the column, in each stratum."""
    first = costs[..., :1]
    rest = costs - first[:, :1] - first[:, :, :1] + first[:, :1, :1]
    return bool(np.abs(rest).max() <= 1e-9 * scale)


def _perturbations(couplings: Couplings, margins: DropoutMargins) -> Iterator[DropoutMargins]:
    """Changes of the margins that vary as their estimates do, from a fixed seed."""
    for noise in islice(perturbations(couplings.survey, np.random.default_rng(0)), _PERTURBATIONS):
        moved = couplings.margins(1 + _SMALL * noise)
        yield DropoutMargins(
            *((new - old) / _SMALL for new, old in zip(moved, margins, strict=True))
        )


def _couplings(estimand: Estimand, survey: SurveyData) -> Couplings:
    """The populations that the data allow, on the columns that an estimand uses."""
    if (texts := estimand._bounded()) is None:
        refuse("bounds", "an estimand without bounds", estimand=repr(estimand))
    values, groups = ([Expression(text, survey.columns) for text in part] for part in texts)
    conditions = [x for x in groups if all(c.wave == INVARIANT and not c.discrete for c in x.used)]
    used = [column for x in (*values, *groups) if x not in conditions for column in x.used]
    return Couplings(survey, list(dict.fromkeys(used)), conditions)


def _ends(estimand: Estimand, couplings: Couplings, advance: Callable[[int], None]) -> _Ends:
    """An estimand's bounds in one imputation, with their standard errors."""
    target = bind(estimand, couplings.survey)
    conditions, raw = target.on(couplings.cells), couplings.margins(np.ones(len(couplings.survey)))
    margins = couplings.possible(raw)
    shares = margins.columns / np.maximum(margins.columns.sum(axis=1, keepdims=True), 1e-300)

    def linearised(tables: Array) -> tuple[Array, Array]:
        masses = couplings.masses(raw, tables)
        theta = conditions.solve(masses[None])[0]
        return theta, conditions.influence(masses, theta)

    independent = (margins.rows[..., None] * shares[:, None])[..., None]
    slopes = linearised(np.broadcast_to(independent / couplings.shape[-1], couplings.shape))[1]
    estimate, centre = np.empty((2, 2, len(target.names)))
    problems = {}
    for end, k in np.ndindex(estimate.shape):
        sign, costs = _SIGNS[end], couplings.split(slopes[k])[1]
        scale, basis = np.abs(slopes[k]).max(), margins
        tables = _cheapest(sign * costs, margins).tables
        if _is_additive(costs, scale):  # the margins decide it, so they need not be possible
            tables[:, 0, :, 0] += raw.columns - margins.columns
            basis = raw
        theta, at_end = linearised(tables)
        on_stayers, own_costs = couplings.split(sign * at_end[k])
        if not _is_additive(own_costs - sign * costs, scale):
            if couplings.free:
                raise DataError(
                    f"{listing([target.names[k]])} has no bounds without the margin of "
                    f"{listing(x.name for x in couplings.free)}. Take a mean, a transition or a "
                    "covariance with wave 1, and group by wave 1; or use model.sensitivity."
                )
            raise DataError(
                f"{listing([target.names[k]])} has a group or a mean that depends on both waves at "
                "once, or an empty group, so its bounds are no transport problem. Group by one "
                "wave, and take a covariance of one wave with the other."
            )
        best = _cheapest(own_costs, margins)
        estimate[end, k] = theta[k]
        centre[end, k] = theta[k] + sign * (
            best.value(on_stayers, raw) - best.value(on_stayers, basis)
        )
        problems[end, k] = on_stayers, own_costs.min(axis=-1, keepdims=True), best
    errors, optimism = np.empty((_PERTURBATIONS, *estimate.shape)), np.zeros(estimate.shape)
    for error, change in zip(errors, _perturbations(couplings, raw), strict=True):
        further = couplings.possible(
            DropoutMargins(*(x + _REACH * step for x, step in zip(raw, change, strict=True)))
        )
        for (end, k), (on_stayers, costs, best) in problems.items():
            error[end, k] = _SIGNS[end] * _cheapest(costs, further).value(on_stayers, change)
            # The estimate's own dual has an error of mean zero, and takes noise out of this mean.
            optimism[end, k] += error[end, k] - _SIGNS[end] * best.value(on_stayers, change)
        advance(1)
    influence = np.zeros((len(couplings.survey), len(slopes)))
    influence[couplings.survey.stayers.index] = np.transpose(
        [couplings.split(x)[0] for x in slopes]
    )
    return _Ends(
        estimate, centre - optimism / _PERTURBATIONS, errors.std(axis=0, ddof=1), influence
    )


def bounded(plan: Plan, progressbar: bool) -> Bounds:
    """The plan's `Bounds`. Over imputations, the ends are pooled by Rubin's rules."""
    scope, target = plan.scope, plan.target
    estimands = as_estimands(target)
    by_imputation = [
        [_couplings(x, imputation.survey) for x in estimands] for imputation in scope.imputations
    ]
    names = bind(target, scope.survey).names
    rounds = _PERTURBATIONS * len(by_imputation) * len(estimands)
    slow = len(names) * len(by_imputation) * by_imputation[0][0].shape[0] > _QUICK
    slow |= any(np.prod(x.shape) > 10_000 for x in by_imputation[0])
    ends = []
    with progress("Bounds", rounds, progressbar and slow) as advance:
        for by_estimand in by_imputation:
            parts = [_ends(*pair, advance) for pair in zip(estimands, by_estimand, strict=True)]
            ends.append(_Ends(*map(np.hstack, zip(*parts, strict=True))))
    centre, cov = rubins_rules(
        [x.centre.ravel() for x in ends], [np.diag(x.error.ravel() ** 2) for x in ends]
    )
    estimate = np.mean([x.estimate for x in ends], axis=0)
    share = missing_information(np.array([x.centre.ravel() for x in ends]), cov)
    complete = np.tile(degrees_of_freedom(scope.survey, ends[0].influence), 2)
    freedom = pooled_degrees_of_freedom(share, len(ends), complete)
    cluster_verdicts = cluster_checks(by_imputation[0][0].survey, ends[0].influence, names)
    warn_of_failures(
        as_table([*dropout_checks(scope.survey, scope.survey.refreshed), *cluster_verdicts])
    )
    attrs = plan.data_attrs(*scope.margin_notes()) | {
        "method": "bounds",
        "assumption": "none",
        "density": "Empirical()",
        "density_choice": "Bounds use the respondents themselves, as Empirical() does.",
    }
    noted = defaultdict(list)
    for estimand, couplings in zip(estimands, by_imputation[0], strict=True):
        noted[_note(couplings)].append(repr(estimand))
    attrs["notes"] = " ".join(
        f"For {', '.join(targets)}: {note}." for note, targets in noted.items() if note
    )
    centre, errors, freedom = (x.reshape(2, -1) for x in (centre, standard_errors(cov), freedom))
    return Bounds(names, estimate, centre, errors, attrs, freedom)


def _note(couplings: Couplings) -> str:
    """What a reader should know of how these bounds were found."""
    parts, strata = [], couplings.strata_of
    if strata:
        parts.append(f"they hold within groups of {listing(strata, 12)}")
    if couplings.free:
        parts.append(
            f"no whole margin of {listing(x.name for x in couplings.free)} is used, so dropouts "
            "may have any answer to it that was seen"
        )
    unused = [x.name for x in couplings.survey.in_waves(INVARIANT) if x.name not in strata]
    if unused and couplings.survey.refreshed:
        parts.append(
            f"{listing(unused, 12)} might narrow them, but makes groups that are too small"
        )
    if couplings.margins(np.ones(len(couplings.survey))).columns.min() < -1e-12:
        parts.append(
            "the dropouts' wave-2 margin is negative in places, so the nearest possible is used"
        )
    return "; ".join(parts)
