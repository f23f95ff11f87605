"""The range of a target under no assumption about attrition, by optimal transport.

Any feasible dual of a transport problem gives a bound that is linear in the margins, and valid for
the true ones. So an interval need only allow for the noise of the dual that was picked, including
that it was picked to suit the noise. Both are measured on perturbed samples.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_raking.checks.samples import cluster_checks, dropout_checks
from pymc_raking.common.arrays import Array, standard_errors
from pymc_raking.common.display import as_table, warn_of_failures
from pymc_raking.common.running import progress
from pymc_raking.errors import ConvergenceError, DataError, listing
from pymc_raking.estimands.estimand import Estimand, as_estimands, bind
from pymc_raking.formulas.expression import Expression
from pymc_raking.inference.couplings import Couplings, DropoutMargins
from pymc_raking.inference.plan import Plan
from pymc_raking.refusals import refuse
from pymc_raking.results.bounds import Bounds
from pymc_raking.results.intervals import (
    missing_information,
    pooled_degrees_of_freedom,
    rubins_rules,
)
from pymc_raking.survey.bayesian_bootstrap import perturbations
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.data import SurveyData, degrees_of_freedom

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
    """The bounds, with a row for the lower and one for the upper, and a column for each parameter."""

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
    values, groups = ([Expression(text, survey.columns) for text in own] for own in texts)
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
        for own in by_imputation:
            parts = [_ends(*pair, advance) for pair in zip(estimands, own, strict=True)]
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
        f"For {', '.join(own)}: {note}." for note, own in noted.items() if note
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
