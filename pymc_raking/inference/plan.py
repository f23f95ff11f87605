"""Which correction answers a question: the family, checked against `Empirical`, or `Empirical`."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import compress
from typing import Any

from pymc_raking.checks.agreement import Agreement
from pymc_raking.common.types import Array
from pymc_raking.common.verdicts import ANSWER, Check, failure, note
from pymc_raking.correction.interface import Correction, Problem, Specification
from pymc_raking.correction.on_respondents.correction import RespondentSpecification
from pymc_raking.correction.staying import Staying
from pymc_raking.data.sample import Sample
from pymc_raking.data.sources import Stayers
from pymc_raking.errors import ConvergenceError, DataError, RakingError, SupportError
from pymc_raking.estimands.conditions import Target, bind
from pymc_raking.grid.refinement import Refined
from pymc_raking.inference.plugin import AIM, plug_in, plug_in_at, weighted_gmm
from pymc_raking.results.plug_in import PlugIn

#: Grid errors, in standard errors: enough to see that a family fails, and too much to keep it.
_ROUGH_ERROR, _GROSS_ERROR = 0.15, 0.25


@dataclass(frozen=True)
class Request:
    """What a call needs of its correction."""

    target: Target
    #: Whether it needs the family's own parameters, so that the default may not switch.
    pinned: bool = False
    #: Whether the spread of a posterior that trusts the family is at stake.
    trusts_spread: bool = False
    method: str = "integrate"
    variance: str = "sandwich"


@dataclass(frozen=True)
class Choice:
    problem: Problem
    #: The plug-in estimate; a posterior may exist without one.
    refined: Refined[PlugIn] | None
    #: Why the default is not the family that follows the column types.
    reason: str = ""
    #: The verdicts on a family's answer, and what it was checked against.
    checks: Sequence[Check] = ()
    agreement: Agreement | None = None
    reference: Correction | None = None

    @property
    def agrees(self) -> bool:
        """Whether a family's estimates were checked against `Empirical`, and passed."""
        return self.reference is not None and all(x.ok for x in self.checks if x.name == ANSWER)

    @property
    def forced(self) -> list[str]:
        return list(compress(self.problem.target.names, self.estimate.result.forced))

    @property
    def influence(self) -> Array | None:
        return None if self.refined is None else self.refined.result.influence.rows

    @property
    def estimate(self) -> Refined[PlugIn]:
        assert self.refined is not None
        return self.refined


@dataclass(frozen=True)
class Chooser:
    """A model's sample and density. A `default` family gives way to `Empirical` where it fails."""

    sample: Sample
    specification: Specification
    default: bool

    @cached_property
    def correction(self) -> Correction:
        """The model's own, for no target in particular."""
        return self.specification.correct(self.sample)

    @property
    def empirical(self) -> RespondentSpecification:
        return RespondentSpecification.beside(self.specification)

    def under(self, assumption: str) -> "Chooser":
        """Another assumption, in its plain form."""
        specification: Any = self.specification.with_staying(Staying())
        return replace(self, specification=replace(specification, assumption=assumption))

    def choose(self, request: Request) -> Choice:
        """The correction with its plug-in estimate, or an error if there is none."""
        specification = self.specification
        if not specification.has_family:
            return self.by_empirical(request.target)
        may_switch = self.default and not request.pinned
        reference = cache(partial(self._attempt, request.target))
        if may_switch and (cause := specification.why_unwieldy(self.sample)):
            return self._switch(reference(), cause)
        target, problem = bind(request.target, self.sample), None
        try:
            problem = Problem(self.correction, target)
            choice, fault = self._try_family(problem, request, reference, may_switch)
        except RakingError as error:
            if may_switch:
                return self._switch(reference(), f"It fails here: {_first_sentence(error)}")
            # A family that could not even be built has named the option at fault.
            if problem is None or isinstance(reference(), RakingError):
                raise
            raise type(error)(f"{error} Or use density=Empirical(), which has an answer.") from None
        return self._switch(reference(), fault) if may_switch and fault else choice

    def for_posterior(self, request: Request, check: bool) -> Choice:
        """As `choose`, but where there is no estimate the family's prior may still give draws."""
        has_family = self.specification.has_family
        may_switch = self.default and not request.pinned
        if not has_family or may_switch or check:
            try:
                return self.choose(request)
            except (SupportError, ConvergenceError):
                if not has_family or (may_switch and self.specification.why_unwieldy(self.sample)):
                    raise
        target = bind(request.target, self.sample)
        unchecked = note(
            ANSWER, "Without a plug-in, the answer is not checked against Empirical()."
        )
        return Choice(Problem(self.correction, target), None, checks=[unchecked])

    def by_empirical(self, target: Target) -> Choice:
        problem = self.empirical.problem(self.sample, target)
        return Choice(problem, plug_in(problem))

    def _attempt(self, target: Target) -> Choice | RakingError:
        try:
            return self.by_empirical(target)
        except RakingError as error:
            return error

    def _switch(self, reference: Choice | RakingError, cause: str) -> Choice:
        if isinstance(reference, RakingError):
            raise reference from None
        family = self.specification.describe(Stayers(2))
        return replace(reference, reason=f"Empirical() answers in place of {family}. {cause}")

    def _try_family(
        self,
        problem: Problem,
        request: Request,
        attempt: Callable[[], Choice | RakingError],
        may_switch: bool,
    ) -> tuple[Choice, str]:
        """The family's answer with its verdicts, and any fault for which a default gives way."""
        correction, estimate = problem.correction, _estimator(problem, request)
        if correction.shapeless:
            return Choice(problem, estimate(AIM)), ""
        reference = attempt()
        if may_switch and isinstance(reference, DataError):
            raise reference  # the target is undefined for some respondents
        if isinstance(reference, RakingError):
            advice = f"The answer is not checked against Empirical(), which has none. {reference}"
            return Choice(problem, estimate(AIM), checks=[note(ANSWER, advice)]), ""
        # Fine grids can take seconds, and are wasted on a family that fails on a rough one.
        for aim in (_ROUGH_ERROR, AIM) if may_switch and correction.rejected else (AIM,):
            refined = estimate(aim)
            answers = refined.result, reference.estimate.result
            agreement = Agreement(correction, problem.target.names, *answers, correction.rejected)
            of_estimates = agreement.estimates()
            of_spread = agreement.posterior_spread() if request.trusts_spread else ""
            if fault := of_estimates or of_spread:
                break
        quality = refined.result.quality
        if not fault and (
            refined.error > _GROSS_ERROR or quality.mass_error > quality.mass_tolerance
        ):
            fault = "A grid that is fine enough would be too large."
        checks = [failure(ANSWER, of_estimates, "Use density=Empirical().")]
        if request.trusts_spread:
            remedy = "Pass adjust=True, or use density=Empirical()."
            checks.append(failure("posterior's spread", of_spread, remedy))
        return Choice(problem, refined, "", checks, agreement, reference.problem.correction), fault


def _estimator(problem: Problem, request: Request) -> Callable[[float], Refined[PlugIn]]:
    """The estimate for a given aim of refinement. No grid is evaluated twice."""
    correction = problem.correction
    correction.require_estimate()
    evaluate = cache(partial(plug_in_at, problem, variance=request.variance))

    def estimate(aim: float) -> Refined[PlugIn]:
        refined = correction.refine(evaluate, aim)
        if request.method == "integrate":
            return refined
        weights = correction.weights(refined.adequate)
        return replace(refined, result=weighted_gmm(weights, problem.target, refined.result))

    return estimate


def _first_sentence(error: RakingError) -> str:
    """An error's cause, without the remedies that follow it."""
    return re.split(r"(?<=[^.][.]) (?=[A-Z])", str(error))[0]
