"""The plan for one question: its waves and samples, the correction that answers it, and why.

Every kind of inference starts from a plan, so all give one question the same correction.
"""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress
from typing import Any

import numpy as np

from pymc_raking import __version__, thresholds
from pymc_raking.checks.agreement import ANSWER, Agreement
from pymc_raking.checks.samples import cluster_checks, lone_stayer_checks
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check, failure, note
from pymc_raking.correction.attrition import step_assumption
from pymc_raking.correction.interface import Correction, Posterior
from pymc_raking.errors import ConvergenceError, DataError, RakingError, SupportError, listing, warn
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.estimands.estimand import Target, bind
from pymc_raking.grid.placement import Refined
from pymc_raking.inference.plugin import plug_in_at, weighted_gmm
from pymc_raking.inference.scope import Scope
from pymc_raking.reading.units import data_notes
from pymc_raking.results.plug_in import PlugIn
from pymc_raking.survey.data import degrees_of_freedom, respondents
from pymc_raking.survey.sources import Stayers, all_sources


@dataclass(frozen=True)
class Answer:
    """One imputation's correction, with the target bound to its data."""

    correction: Correction
    target: BoundTarget
    #: The plug-in estimate; a posterior may exist without one.
    refined: Refined[PlugIn] | None
    #: The verdicts on a family's answer, and its comparison with `Empirical`'s if there was one.
    checks: Sequence[Check] = ()
    agreement: Agreement | None = None

    @property
    def estimate(self) -> Refined[PlugIn]:
        assert self.refined is not None
        return self.refined

    @property
    def influence(self) -> Array | None:
        return None if self.refined is None else self.refined.result.influence.rows

    def posterior(self) -> Posterior:
        return self.correction.posterior(self.refined.result.influence if self.refined else None)

    @property
    def agrees(self) -> bool:
        """Whether a family's estimates were checked against `Empirical`, and passed."""
        return self.agreement is not None and all(check.ok for check in self.checks)

    @property
    def lone_checks(self) -> list[Check]:
        """A family's shape, or its pooling of levels, lends a lone stayer the others' variance."""
        lends = self.correction.pools or not self.correction.saturated
        return [] if lends else list(lone_stayer_checks(self.target.lone))

    def warn_of_lone_stayers(self) -> None:
        """Also without the checks, since a standard error would silently be zero."""
        for check in self.lone_checks:
            warn(check.advice)

    def warn_of_single_clusters(self) -> None:
        """Likewise."""
        if self.influence is not None:
            for check in cluster_checks(self.correction.survey, self.influence, self.target.names):
                if check.value < thresholds.ONE_CLUSTER:
                    warn(check.advice)

    @property
    def shares_at_an_end(self) -> dict[str, int]:
        """Those that are zero or one among the stayers, which only a prior could rule out."""
        survey, target = self.correction.survey, self.target
        masses = survey.stayers.weight / survey.stayers.weight.sum()
        seen = target.on(respondents(survey)).solve(masses[None, :, None, None])[0].round(9)
        pairs = zip(target.names, seen, strict=True)
        return {name: int(x) for name, x in pairs if name in target.shares and x in (0, 1)}

    @property
    def forced(self) -> list[str]:
        return list(compress(self.target.names, self.estimate.result.forced))


@dataclass(frozen=True)
class Plan:
    #: Its specification is the one that answers.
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

    def forced_attrs(self) -> dict[str, Any]:
        """The parameters that a family fixes; and what tells which contrasts it fixes, if any."""
        forced = [name for name in self.names if any(name in x.forced for x in self.answers)]
        attrs: dict[str, Any] = {"forced": forced}
        for found in (answer.agreement for answer in self.answers):
            if found and len(found.fixed_contrasts):
                covariances = found.family.cov, found.empirical.cov
                attrs["family_and_empirical_cov"] = [x.tolist() for x in covariances]
        return attrs

    def interval_attrs(self) -> dict[str, Any]:
        """What intervals need beside standard errors: degrees of freedom, and which are shares."""
        freedom = [
            degrees_of_freedom(x.correction.survey, x.estimate.result.influence.rows)
            for x in self.answers
        ]
        attrs: dict[str, Any] = {"shares": dict(self.answers[0].target.shares)}
        if attrs["shares"] and self.answers[0].correction.pools:
            attrs["shares_at_an_end"] = self.answers[0].shares_at_an_end
        if np.isfinite(self.scope.degrees_of_freedom):
            attrs["parameter_degrees_of_freedom"] = np.mean(freedom, axis=0).tolist()
        return attrs

    def attrs(self, method: str) -> dict[str, Any]:
        """What a result says of how it was made."""
        scope, specification, survey = self.scope, self.scope.specification, self.scope.survey
        shown = [x for x in all_sources(scope.horizon) if x in survey.sources or scope.horizon == 2]
        families = {source.label: specification.describe(source) for source in shown}
        densities = ", ".join(f"{label}: {family}" for label, family in families.items())
        steps = [step_assumption(scope.informed_waves, wave) for wave in survey.waves[1:]]
        return {
            "method": method,
            "assumption": specification.assumption,
            "link": specification.staying.link,
            "interaction": specification.staying.describe(),
            "deltas": specification.staying.identify(),
            "density": families["stayers"] if len(set(families.values())) == 1 else densities,
            "densities": densities,
            "density_choice": self.reason,
            "outcomes": json.dumps(self.answers[0].target.outcomes),
            "steps": ", ".join(steps),
            **self.data_attrs(*scope.assumption_notes()),
        }

    def data_attrs(self, *notes: str) -> dict[str, Any]:
        """Those that hold under any assumption."""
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


#: Gives `Empirical`'s answer for an imputation, or why it has none.
_Reference = Callable[[int], Answer | RakingError]


def make_plan(scope: Scope, target: Target, method: str = "integrate") -> Plan:
    """A named density answers. The default's family does unless it has a fault in any copy."""
    imputations = range(len(scope.imputations))
    if not scope.specification.has_family:
        return Plan(
            scope, target, [_by_empirical(scope, target, imputation) for imputation in imputations]
        )
    reference = cache(partial(_reference, scope, target))
    if not scope.default:
        named = [
            _by_named_family(scope, target, method, imputation, reference)
            for imputation in imputations
        ]
        return Plan(scope, target, named)
    answers = list[Answer]()
    fault = scope.specification.why_unwieldy(scope.survey)
    while not fault and len(answers) < len(imputations):
        try:
            answers.append(_by_default_family(scope, target, method, len(answers), reference))
        except _GivesWay as cause:
            fault = str(cause)
        except RakingError as error:
            fault = f"It fails here: {_first_sentence(error)}"
    if not fault:
        return Plan(scope, target, answers)
    reason = f"Empirical() answers in place of {scope.specification.describe(Stayers(2))}. {fault}"
    return Plan(
        scope.on_respondents(), target, [_solved(reference(x)) for x in imputations], reason
    )


def plan_for_posterior(scope: Scope, target: Target, check: bool) -> Plan:
    """As `make_plan`, but a family's prior may give draws where there is no plug-in estimate.

    Only its check needs the plug-in of a named family.
    """
    specification = scope.specification
    if check or scope.default or not specification.has_family:
        try:
            return make_plan(scope, target)
        except (SupportError, ConvergenceError):
            unwieldy = scope.default and specification.why_unwieldy(scope.survey)
            if unwieldy or not specification.has_family:
                raise
            if scope.default and _is_rejected(scope.correction()):
                raise
    checks = [_unchecked(scope, scope.correction(), "There is no plug-in estimate.")]
    bound = [bind(target, imputation.survey) for imputation in scope.imputations]
    answers = [Answer(scope.correction(k), own, None, checks) for k, own in enumerate(bound)]
    return Plan(scope, target, answers)


def _unchecked(scope: Scope, correction: Correction, cause: str) -> Check:
    """A note for a family that the user named, and a warning for one that nobody chose."""
    advice = f"The answer is not checked against Empirical(). {cause}"
    if correction.saturated or not scope.default:
        return note(ANSWER, advice)
    family = scope.specification.describe(Stayers(2))
    remedy = f"It rests on the shape of {family}: pass that as density= if you mean to assume it."
    return failure(ANSWER, advice, remedy)


def _by_empirical(scope: Scope, target: Target, imputation: int) -> Answer:
    specification, survey = scope.specification, scope.imputations[imputation].survey
    bound = bind(target, specification.usable(survey)[0])
    correction = specification.correct(survey, bound)
    return Answer(
        correction,
        bound,
        correction.refine(partial(plug_in_at, correction, bound), thresholds.PLUG_IN_AIM),
    )


def _reference(scope: Scope, target: Target, imputation: int) -> Answer | RakingError:
    try:
        return _by_empirical(scope.on_respondents(), target, imputation)
    except RakingError as error:
        return error


def _solved(reference: Answer | RakingError) -> Answer:
    if isinstance(reference, RakingError):
        raise reference
    return reference


def _estimate(
    correction: Correction, bound: BoundTarget, refined: Refined[PlugIn], method: str
) -> Refined[PlugIn]:
    if method == "integrate":
        return refined
    weights = correction.weights(refined.adequate)
    return replace(refined, result=weighted_gmm(weights, bound, refined.result))


def _checked(
    scope: Scope,
    correction: Correction,
    bound: BoundTarget,
    refined: Refined[PlugIn],
    other: Answer | RakingError,
) -> Answer:
    """A family's answer beside `Empirical`'s."""
    if isinstance(other, RakingError):
        unchecked = _unchecked(scope, correction, f"That has none. {other}")
        return Answer(correction, bound, refined, [unchecked])
    # Clusters and strata are about standard errors, and must not choose the default's estimate.
    survey = correction.survey.unclustered() if scope.default else correction.survey
    agreement = Agreement(
        correction, other.correction, bound.names, refined.result, other.estimate.result, survey
    )
    return Answer(correction, bound, refined, list(agreement.checks()), agreement)


def _by_named_family(
    scope: Scope, target: Target, method: str, imputation: int, reference: _Reference
) -> Answer:
    correction = scope.correction(
        imputation
    )  # a family that cannot be built names the option at fault
    try:
        bound = bind(target, scope.imputations[imputation].survey)
        correction.require_estimate()
        refined = correction.refine(partial(plug_in_at, correction, bound), thresholds.PLUG_IN_AIM)
        refined = _estimate(correction, bound, refined, method)
    except RakingError as error:
        if isinstance(reference(imputation), RakingError):
            raise
        raise type(error)(f"{error} Or use density=Empirical(), which has an answer.") from None
    if correction.saturated:
        return Answer(correction, bound, refined)
    return _checked(scope, correction, bound, refined, reference(imputation))


class _GivesWay(Exception):
    """Why the default's family does not answer."""


def _is_rejected(correction: Correction) -> bool:
    return not correction.saturated and (correction.rejected or correction.controls_rejected)


def _by_default_family(
    scope: Scope, target: Target, method: str, imputation: int, reference: _Reference
) -> Answer:
    """The family's answer, if it fits the data, is cheap, and its shape decides no contrast."""
    correction = scope.correction(imputation)
    correction.require_estimate()
    if _is_rejected(correction):
        raise _GivesWay("The data reject that family.")
    bound = bind(target, scope.imputations[imputation].survey)
    evaluate = cache(partial(plug_in_at, correction, bound))
    most_cells = min(thresholds.CHEAP_CELLS, thresholds.DEFAULT_WORK // len(bound.names))
    if correction.saturated:
        refined = correction.refine(evaluate, thresholds.PLUG_IN_AIM, most_cells)
        return Answer(correction, bound, _estimate(correction, bound, refined, method))
    if isinstance(other := reference(imputation), DataError | ConvergenceError):
        raise other  # the respondents leave the target undefined, and only a shape would not

    def agreeing(refined: Refined[PlugIn]) -> Answer:
        answer = _checked(scope, correction, bound, refined, other)
        if (found := answer.agreement) and (fault := found.estimates() or found.shape_matters()):
            raise _GivesWay(fault)
        return answer

    # Fine grids take time, and are wasted on a family that fails on a rough one.
    for aim in (thresholds.ROUGH_GRID_ERROR, thresholds.PLUG_IN_AIM):
        refined = correction.refine(evaluate, aim, most_cells)
        quality = refined.result.quality
        if refined.error > refined.tolerance or quality.mass_error > quality.mass_tolerance:
            raise _GivesWay("A grid that is fine enough would be too large.")
        answer = agreeing(refined)
    # With weights no posterior goes unadjusted.
    found = answer.agreement
    if found and not found.survey.is_complex and (fault := found.posterior_spread()):
        raise _GivesWay(fault)
    if method == "integrate":
        return answer
    return agreeing(_estimate(correction, bound, refined, method))


def _first_sentence(error: RakingError) -> str:
    """An error's cause, without the remedies that follow it."""
    return re.split(r"(?<=[^.][.]) (?=[A-Z])", str(error))[0]
