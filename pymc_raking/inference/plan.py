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
from pymc_raking.checks.agreement import Agreement
from pymc_raking.checks.spread import cluster_checks
from pymc_raking.common.types import Array
from pymc_raking.common.verdicts import Check, failure, note
from pymc_raking.correction.assumptions import step_assumption
from pymc_raking.correction.interface import Correction, GammaPosterior
from pymc_raking.data.cells import respondents
from pymc_raking.data.design.freedom import degrees_of_freedom
from pymc_raking.data.people.reports import data_notes
from pymc_raking.data.sources import Stayers, all_sources
from pymc_raking.errors import ConvergenceError, DataError, RakingError, SupportError, listing, warn
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.estimands.estimand import Target, bind
from pymc_raking.grid.refinement import Refined
from pymc_raking.inference.plugin import plug_in_at, weighted_gmm
from pymc_raking.inference.scope import Scope
from pymc_raking.results.plug_in import PlugIn

#: The check of a family's answer, on which the verdicts on its misfit depend.
_ANSWER = "agreement with Empirical"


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

    def posterior(self) -> GammaPosterior:
        return self.correction.posterior(self.refined.result.influence if self.refined else None)

    @property
    def agrees(self) -> bool:
        """Whether a family's estimates were checked against `Empirical`, and passed."""
        return self.agreement is not None and all(check.ok for check in self.checks)

    def warn_of_single_clusters(self) -> None:
        """Also without the checks, since a standard error would silently be zero."""
        if self.influence is not None:
            for check in cluster_checks(self.correction.sample, self.influence, self.target.names):
                if check.value < thresholds.ONE_CLUSTER:
                    warn(check.advice)

    @property
    def shares_at_an_end(self) -> dict[str, int]:
        """Those that are zero or one among the stayers, which only a prior could rule out."""
        sample, target = self.correction.sample, self.target
        masses = sample.stayers.weight / sample.stayers.weight.sum()
        seen = target.on(respondents(sample)).solve(masses[None, :, None, None])[0].round(9)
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

    @property
    def forced(self) -> list[str]:
        return [name for name in self.names if any(name in x.forced for x in self.answers)]

    def interval_attrs(self) -> dict[str, Any]:
        """What intervals need beside standard errors: degrees of freedom, and which are shares."""
        freedom = [
            degrees_of_freedom(x.correction.sample, x.estimate.result.influence.rows)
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
        scope, specification, sample = self.scope, self.scope.specification, self.scope.sample
        shown = [x for x in all_sources(scope.horizon) if x in sample.sources or scope.horizon == 2]
        families = {source.label: specification.describe(source) for source in shown}
        densities = ", ".join(f"{label}: {family}" for label, family in families.items())
        steps = [step_assumption(scope.informed_waves, wave) for wave in sample.waves[1:]]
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
            "imputations": len(scope.copies),
            "data_notes": " ".join([*notes, *data_notes(scope.panel._units, scope.sample)]),
            "degrees_of_freedom": scope.degrees_of_freedom,
            "pymc_raking_version": __version__,
        }


#: Gives `Empirical`'s answer for an imputation, or why it has none.
_Reference = Callable[[int], Answer | RakingError]


def make_plan(scope: Scope, target: Target, method: str = "integrate") -> Plan:
    """A named density answers. The default's family does unless it has a fault in any copy."""
    copies = range(len(scope.copies))
    if not scope.specification.has_family:
        return Plan(scope, target, [_by_empirical(scope, target, copy) for copy in copies])
    reference = cache(partial(_reference, scope, target))
    if not scope.default:
        named = [_by_named_family(scope, target, method, copy, reference) for copy in copies]
        return Plan(scope, target, named)
    answers = list[Answer]()
    fault = scope.specification.why_unwieldy(scope.sample)
    while not fault and len(answers) < len(copies):
        try:
            answer, fault = _by_default_family(scope, target, method, len(answers), reference)
            answers.append(answer)
        except RakingError as error:
            fault = f"It fails here: {_first_sentence(error)}"
    if not fault:
        return Plan(scope, target, answers)
    reason = f"Empirical() answers in place of {scope.specification.describe(Stayers(2))}. {fault}"
    return Plan(scope.on_respondents(), target, [_solved(reference(x)) for x in copies], reason)


def plan_for_posterior(scope: Scope, target: Target, check: bool) -> Plan:
    """As `make_plan`, but a family's prior may give draws where there is no plug-in estimate.

    Only its check needs the plug-in of a named family.
    """
    specification = scope.specification
    if check or scope.default or not specification.has_family:
        try:
            return make_plan(scope, target)
        except (SupportError, ConvergenceError):
            unwieldy = scope.default and specification.why_unwieldy(scope.sample)
            if unwieldy or not specification.has_family:
                raise
    checks = [note(_ANSWER, "Without a plug-in, the answer is not checked against Empirical().")]
    bound = [bind(target, copy.sample) for copy in scope.copies]
    answers = [Answer(scope.correction(k), own, None, checks) for k, own in enumerate(bound)]
    return Plan(scope, target, answers)


def _by_empirical(scope: Scope, target: Target, copy: int) -> Answer:
    specification, sample = scope.specification, scope.copies[copy].sample
    bound = bind(target, specification.usable(sample)[0])
    correction = specification.correct(sample, bound)
    return Answer(
        correction,
        bound,
        correction.refine(partial(plug_in_at, correction, bound), thresholds.PLUG_IN_AIM),
    )


def _reference(scope: Scope, target: Target, copy: int) -> Answer | RakingError:
    try:
        return _by_empirical(scope.on_respondents(), target, copy)
    except RakingError as error:
        return error


def _solved(reference: Answer | RakingError) -> Answer:
    if isinstance(reference, RakingError):
        raise reference
    return reference


def _by_named_family(
    scope: Scope, target: Target, method: str, copy: int, reference: _Reference
) -> Answer:
    scope.correction(copy)  # a family that cannot even be built names the option at fault
    try:
        return _by_family(scope, target, method, copy, reference)
    except RakingError as error:
        if isinstance(reference(copy), RakingError):
            raise
        raise type(error)(f"{error} Or use density=Empirical(), which has an answer.") from None


def _by_family(
    scope: Scope, target: Target, method: str, copy: int, reference: _Reference
) -> Answer:
    """The family's answer, compared with `Empirical`'s unless every cell's mass is free."""
    bound, correction = bind(target, scope.copies[copy].sample), scope.correction(copy)
    correction.require_estimate()
    evaluate = cache(partial(plug_in_at, correction, bound))

    def estimate(aim: float) -> Refined[PlugIn]:
        refined = correction.refine(evaluate, aim)
        if method == "integrate":
            return refined
        weights = correction.weights(refined.adequate)
        return replace(refined, result=weighted_gmm(weights, bound, refined.result))

    if correction.shapeless:
        return Answer(correction, bound, estimate(thresholds.PLUG_IN_AIM))
    other = reference(copy)
    if scope.default and isinstance(other, DataError):
        raise other  # the target is undefined for some respondents
    if isinstance(other, RakingError):
        advice = f"The answer is not checked against Empirical(), which has none. {other}"
        return Answer(correction, bound, estimate(thresholds.PLUG_IN_AIM), [note(_ANSWER, advice)])
    # Clusters and strata are about standard errors, and must not choose the default's estimate.
    sample = correction.sample.unclustered() if scope.default else correction.sample
    # Fine grids can take seconds, and are wasted on a family that fails on a rough one.
    for aim in (
        (thresholds.ROUGH_GRID_ERROR, thresholds.PLUG_IN_AIM)
        if scope.default and correction.rejected
        else (thresholds.PLUG_IN_AIM,)
    ):
        refined = estimate(aim)
        agreement = Agreement(
            correction, other.correction, bound.names, refined.result, other.estimate.result, sample
        )
        if fault := agreement.estimates():
            break
    checks = [failure(_ANSWER, fault, "Use density=Empirical().")]
    return Answer(correction, bound, refined, checks, agreement)


def _by_default_family(
    scope: Scope, target: Target, method: str, copy: int, reference: _Reference
) -> tuple[Answer, str]:
    """With why it should not answer, if it should not. Another method only adds to the reasons."""
    answer = _by_family(scope, target, "integrate", copy, reference)
    if (fault := _fault_of_default(answer)) or method == "integrate":
        return answer, fault
    if answer.agreement and answer.agreement.any_part_rejected:
        return answer, "The family does not fit, so its weights are not used."
    answer = _by_family(scope, target, method, copy, reference)
    return answer, answer.agreement.estimates() if answer.agreement else ""


def _fault_of_default(answer: Answer) -> str:
    if (agreement := answer.agreement) is None:
        return ""
    if fault := agreement.estimates() or agreement.shift():
        return fault
    # With weights no posterior goes unadjusted.
    if not agreement.sample.is_complex and (fault := agreement.posterior_spread()):
        return fault
    refined, quality = answer.estimate, answer.estimate.result.quality
    if refined.error > thresholds.GROSS_GRID_ERROR or quality.mass_error > quality.mass_tolerance:
        return "A grid that is fine enough would be too large."
    return ""


def _first_sentence(error: RakingError) -> str:
    """An error's cause, without the remedies that follow it."""
    return re.split(r"(?<=[^.][.]) (?=[A-Z])", str(error))[0]
