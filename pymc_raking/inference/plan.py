"""The plan for one question: which correction answers it, and why.

A density that the user named answers. Otherwise the default's family answers if it fits the data,
is cheap, and agrees with `Empirical` in every contrast; and else `Empirical` does. Every kind of
inference starts from a plan, so all give one question the same correction.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress
from typing import Any

import numpy as np

from pymc_raking import __version__, thresholds
from pymc_raking.checks.agreement import ANSWER, Agreement
from pymc_raking.checks.samples import cluster_checks, lone_stayer_checks, unmoved_checks
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check, failure, note
from pymc_raking.correction.attrition import step_assumption
from pymc_raking.correction.empirical import EmpiricalCorrection, usable_data
from pymc_raking.correction.family import FamilyCorrection, FamilySolution
from pymc_raking.correction.interface import Correction, Posterior, Solution
from pymc_raking.correction.plug_in import PlugIn
from pymc_raking.errors import ConvergenceError, DataError, RakingError, SupportError, listing, warn
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.estimands.estimand import Target, as_estimands, bind
from pymc_raking.inference.scope import Scope
from pymc_raking.reading.units import data_notes
from pymc_raking.survey.data import SurveyData, degrees_of_freedom, respondents
from pymc_raking.survey.sources import Stayers, all_sources


@dataclass(frozen=True)
class Answer:
    """One imputation's correction, with the target bound to its data and solved."""

    correction: Correction
    target: BoundTarget
    #: `None` if there is no plug-in estimate; a posterior may exist without one.
    solved: Solution | None
    #: The verdicts on a family's answer, with its comparison to `Empirical`'s solution if any.
    checks: Sequence[Check] = ()
    agreement: Agreement | None = None
    empirical: Solution | None = None
    #: Whether the estimate leans on a prior, so that resampling shows too little variance.
    partially_pooled: bool = False
    #: Whether a shape, or such a prior, lends a lone stayer the variance of the others.
    borrows_strength: bool = False

    @property
    def solution(self) -> Solution:
        assert self.solved is not None
        return self.solved

    @property
    def estimate(self) -> PlugIn:
        return self.solution.estimate

    def posterior(self, units: SurveyData, groups: Mapping[str, Any] | None = None) -> Posterior:
        influence = self.solved.estimate.influence if self.solved else None
        return self.correction.posterior(units, influence, groups)

    @property
    def is_stepwise(self) -> Array:
        """Which parameters jump as the masses change, as quantiles do."""
        return self.target.on(self.solution.cells).stepwise(len(self.target.names))

    @property
    def agrees(self) -> bool:
        """Whether a family's estimates were checked against `Empirical`, and passed."""
        return self.agreement is not None and all(check.ok for check in self.checks)

    @property
    def lone_checks(self) -> list[Check]:
        """The verdicts on estimates that have no variance, though no shape is assumed."""
        if self.borrows_strength:
            return []
        unmoved = self.forced if self.solved else []
        return [*lone_stayer_checks(self.target.lone), *unmoved_checks(unmoved)]

    def warn_of_missing_variance(self, *, of_clusters: bool = True) -> None:
        """Warn of a lone stayer or cluster even without the checks, lest an error be silently 0."""
        for check in self.lone_checks:
            warn(check.advice)
        if of_clusters and self.solved:
            survey, influence = self.correction.survey, self.estimate.influence.rows
            for check in cluster_checks(survey, influence, self.target.names):
                if check.value < thresholds.ONE_CLUSTER:
                    warn(check.advice)

    @property
    def shares_at_an_end(self) -> dict[str, int]:
        """The shares that are zero or one among the stayers, which only a prior could rule out."""
        survey, target = self.correction.survey, self.target
        masses = survey.stayers.weight / survey.stayers.weight.sum()
        seen = target.on(respondents(survey)).solve(masses[None, :, None, None])[0].round(9)
        pairs = zip(target.names, seen, strict=True)
        return {name: int(x) for name, x in pairs if name in target.shares and x in (0, 1)}

    @property
    def forced(self) -> list[str]:
        """The names of the parameters that a family fixes whatever the data."""
        return list(compress(self.target.names, self.estimate.forced))


@dataclass(frozen=True)
class Plan:
    """One question with its answer in each imputation."""

    #: With the densities that answer.
    scope: Scope
    target: Target
    #: One for each imputation. Bounds assume no correction, and have none.
    answers: Sequence[Answer] = ()
    #: Why the model's own family does not answer.
    reason: str = ""

    def __post_init__(self) -> None:
        names = [set(answer.target.names) for answer in self.answers]
        if names and (unshared := set.union(*names) - set.intersection(*names)):
            raise DataError(
                f"{listing(sorted(unshared))} exists in only some imputations, so it cannot be "
                "pooled. Merge that level with another."
            )

    @property
    def names(self) -> list[str]:
        return self.answers[0].target.names

    @property
    def assumed(self) -> list[str]:
        """The coefficients of `Staying` that the assumption fixes."""
        first = self.answers[0]
        return [self.names[k] for k in first.estimate.assumed] if first.solved else []

    def forced_attrs(self) -> dict[str, Any]:
        """The parameters that a family fixes; and what tells which contrasts it fixes, if any."""
        forced = [name for name in self.names if any(name in x.forced for x in self.answers)]
        attrs: dict[str, Any] = {"forced": [*forced, *self.assumed]}
        for found in (answer.agreement for answer in self.answers):
            if found and len(found.fixed_contrasts):
                covariances = found.family.cov, found.empirical.cov
                attrs["family_and_empirical_cov"] = [x.tolist() for x in covariances]
        return attrs

    @property
    def degrees_of_freedom(self) -> Array:
        """Each parameter's degrees of freedom, if nothing were imputed."""
        by_imputation = [
            degrees_of_freedom(x.correction.survey, x.estimate.influence.rows) for x in self.answers
        ]
        return np.mean(by_imputation, axis=0)

    def interval_attrs(self) -> dict[str, Any]:
        """What intervals need beside standard errors: degrees of freedom, and which are shares."""
        attrs: dict[str, Any] = {"shares": dict(self.answers[0].target.shares)}
        if attrs["shares"] and self.answers[0].partially_pooled:
            attrs["shares_at_an_end"] = self.answers[0].shares_at_an_end
        if np.isfinite(self.scope.degrees_of_freedom):
            attrs["parameter_degrees_of_freedom"] = self.degrees_of_freedom.tolist()
        return attrs

    def attrs(self, method: str) -> dict[str, Any]:
        """What a result says of how it was made."""
        scope, staying, survey = self.scope, self.scope.staying, self.scope.survey
        shown = [x for x in all_sources(scope.horizon) if x in survey.sources or scope.horizon == 2]
        families = {source.label: scope.describe(source) for source in shown}
        densities = ", ".join(f"{label}: {family}" for label, family in families.items())
        steps = [step_assumption(scope.informed_waves, wave) for wave in survey.waves[1:]]
        return {
            "method": method,
            "assumption": staying.assumption,
            "link": staying.link,
            "interaction": staying.describe(),
            "deltas": staying.identify(),
            "density": families["stayers"] if len(set(families.values())) == 1 else densities,
            "densities": densities,
            "density_choice": self.reason,
            "outcomes": json.dumps(self.answers[0].target.outcomes),
            "steps": ", ".join(steps),
            **self.data_attrs(
                *scope.assumption_notes(), *self._staying_notes(), *self._returner_notes()
            ),
            **({"assumed": json.dumps(self.assumed)} if self.assumed else {}),
        }

    def _returner_notes(self) -> Iterator[str]:
        """Those who missed only waves that the target does not use, and how to use them."""
        units, survey = self.scope.panel._units, self.scope.survey
        waves = sorted({1}.union(*(x._waves_used(survey) for x in as_estimands(self.target))))
        if 1 < len(waves) < waves[-1] and (count := units.who.returned_for(waves)):
            labels = [units.labels[wave - 1] for wave in waves]
            yield (
                f"{count} dropouts came back, and answered in every wave that this question uses. "
                f"To count them as stayers, build the panel with waves={labels!r}, and write wave "
                f"{waves[-1]} as _{len(waves)}. The assumption then holds for that longer step."
            )

    def _staying_notes(self) -> Iterator[str]:
        if self.answers[0].target.steps:
            index = "odds" if self.scope.staying.link == "logit" else "probability"
            yield f"The coefficients of staying are those of its log {index}."
        if self.assumed:
            yield f"Assumed, and not estimated: {listing(self.assumed, 12)}."

    def data_attrs(self, *notes: str) -> dict[str, Any]:
        """The attributes of a result that hold under any assumption."""
        scope = self.scope
        return {
            "target": repr(self.target),
            **scope.panel._counts(scope.horizon),
            "waves": scope.horizon,
            "imputations": len(scope.imputations),
            "data_notes": " ".join([*notes, *data_notes(scope.panel._units, scope.survey)]),
            "degrees_of_freedom": scope.degrees_of_freedom,
            "pymc_raking_version": __version__,
        }


#: Gives `Empirical`'s answer for an imputation, or the error that says why it has none.
_EmpiricalAnswers = Callable[[int], Answer | RakingError]


class _GivesWay(Exception):
    """The reason why the default's family does not answer."""


def make_plan(scope: Scope, target: Target, method: str = "integrate") -> Plan:
    """The plan for a plug-in estimate. The default's family must hold in every imputation."""
    imputations = range(len(scope.imputations))
    if scope.families is None:
        return Plan(scope, target, [_by_empirical(scope, target, k) for k in imputations])
    empirical = cache(partial(_by_empirical_if_possible, scope, target))
    if not scope.default:
        named = [_by_named_family(scope, target, method, k, empirical) for k in imputations]
        return Plan(scope, target, named)
    try:
        if fault := scope.families.why_unwieldy(scope.roles):
            raise _GivesWay(fault)
        answers = [_by_default_family(scope, target, method, k, empirical) for k in imputations]
    except _GivesWay as cause:
        fault = str(cause)
    except RakingError as error:
        fault = f"It fails here: {_first_sentence(error)}"
    else:
        return Plan(scope, target, answers)
    reason = f"Empirical() answers in place of {scope.describe(Stayers(2))}. {fault}"
    return Plan(
        scope.as_empirical(), target, [_or_raise(empirical(k)) for k in imputations], reason
    )


def plan_for_posterior(scope: Scope, target: Target, check: bool) -> Plan:
    """As `make_plan`, but a family's prior may give draws where there is no plug-in estimate.

    A family with the user's own priors needs its plug-in estimate only for the check.
    """
    if scope.families is None:
        return make_plan(scope, target)
    if check or scope.has_vague_priors:
        try:
            return make_plan(scope, target)
        except (SupportError, ConvergenceError):
            if scope.default and (
                scope.families.why_unwieldy(scope.roles) or _is_rejected(scope.family_correction())
            ):
                raise
    checks = [_unchecked(scope, scope.family_correction(), "There is no plug-in estimate.")]
    bound = [bind(target, imputation.survey) for imputation in scope.imputations]
    answers = [_family_answer(scope.family_correction(k), x, None) for k, x in enumerate(bound)]
    return Plan(scope, target, [replace(answer, checks=checks) for answer in answers])


def _by_empirical(scope: Scope, target: Target, imputation: int) -> Answer:
    survey = scope.imputations[imputation].survey
    bound = bind(target, usable_data(survey, scope.staying, scope.empirical)[0])
    correction = EmpiricalCorrection(survey, scope.staying, scope.empirical, bound)
    return Answer(correction, bound, correction.solve(bound))


def _by_empirical_if_possible(
    scope: Scope, target: Target, imputation: int
) -> Answer | RakingError:
    try:
        return _by_empirical(scope.as_empirical(), target, imputation)
    except RakingError as error:
        return error


def _or_raise(answer: Answer | RakingError) -> Answer:
    if isinstance(answer, RakingError):
        raise answer
    return answer


def _family_answer(
    correction: FamilyCorrection, bound: BoundTarget, solution: Solution | None
) -> Answer:
    pooled, saturated = correction.densities.partially_pooled, correction.densities.saturated
    return Answer(
        correction,
        bound,
        solution,
        partially_pooled=pooled,
        borrows_strength=pooled or not saturated,
    )


def _compared(
    scope: Scope,
    correction: FamilyCorrection,
    bound: BoundTarget,
    solution: Solution,
    empirical: Answer | RakingError,
) -> Answer:
    """A family's answer, with the verdicts from comparing it to `Empirical`'s."""
    answer = _family_answer(correction, bound, solution)
    if isinstance(empirical, RakingError):
        return replace(
            answer, checks=[_unchecked(scope, correction, f"That has none. {empirical}")]
        )
    # Clusters and strata are about standard errors, and must not choose the default's estimate.
    survey = correction.survey.unclustered() if scope.default else correction.survey
    agreement = Agreement(correction, bound.names, solution.estimate, empirical.estimate, survey)
    checks = list(agreement.checks())
    return replace(answer, checks=checks, agreement=agreement, empirical=empirical.solution)


def _unchecked(scope: Scope, correction: FamilyCorrection, cause: str) -> Check:
    """That a family's answer was not compared: a note if it was named, and else a warning."""
    advice = f"The answer is not checked against Empirical(). {cause}"
    if correction.densities.saturated or not scope.default:
        return note(ANSWER, advice)
    family = scope.describe(Stayers(2))
    remedy = f"It rests on the shape of {family}: pass that as density= if you mean to assume it."
    return failure(ANSWER, advice, remedy)


def _by_method(solution: FamilySolution, bound: BoundTarget, method: str) -> Solution:
    return solution if method == "integrate" else solution.by_weights(bound)


def _by_named_family(
    scope: Scope, target: Target, method: str, imputation: int, empirical: _EmpiricalAnswers
) -> Answer:
    correction = scope.family_correction(imputation)  # its own errors name the option at fault
    try:
        bound = bind(target, correction.survey)
        solution = _by_method(correction.solve(bound), bound, method)
    except RakingError as error:
        if isinstance(empirical(imputation), RakingError):
            raise
        raise type(error)(f"{error} Or use density=Empirical(), which has an answer.") from None
    if correction.densities.saturated:
        return _family_answer(correction, bound, solution)
    return _compared(scope, correction, bound, solution, empirical(imputation))


def _is_rejected(correction: FamilyCorrection) -> bool:
    if correction.densities.saturated:
        return False
    return correction.rejected or correction.controls_rejected


def _by_default_family(
    scope: Scope, target: Target, method: str, imputation: int, empirical: _EmpiricalAnswers
) -> Answer:
    """The family's answer, if it fits the data, is cheap, and its shape decides no contrast."""
    correction = scope.family_correction(imputation)
    correction.require_estimate()
    if _is_rejected(correction):
        raise _GivesWay("The data reject that family.")
    bound = bind(target, correction.survey)
    most_cells = min(thresholds.CHEAP_CELLS, thresholds.DEFAULT_WORK // len(bound.names))
    if correction.densities.saturated:
        (solution,) = correction.refining(bound, [thresholds.PLUG_IN_AIM], most_cells)
        return _family_answer(correction, bound, _by_method(solution, bound, method))
    if isinstance(other := empirical(imputation), DataError | ConvergenceError):
        raise other  # the respondents leave the target undefined, and only a shape would not

    def agreeing(solution: Solution) -> Answer:
        answer = _compared(scope, correction, bound, solution, other)
        if (found := answer.agreement) and (fault := found.estimates or found.shape_matters()):
            raise _GivesWay(fault)
        return answer

    # Fine grids take time, and are wasted on a family that fails on a rough one.
    aims = thresholds.ROUGH_GRID_ERROR, thresholds.PLUG_IN_AIM
    for solution in correction.refining(bound, aims, most_cells):
        if not solution.is_accurate:
            raise _GivesWay("A grid that is fine enough would be too large.")
        answer = agreeing(solution)
    # With weights, no posterior goes unadjusted.
    found = answer.agreement
    if found and not found.survey.is_complex and (fault := found.posterior_spread()):
        raise _GivesWay(fault)
    return answer if method == "integrate" else agreeing(solution.by_weights(bound))


def _first_sentence(error: RakingError) -> str:
    """An error's cause, without the remedies that follow it."""
    return re.split(r"(?<=[^.][.]) (?=[A-Z])", str(error))[0]
