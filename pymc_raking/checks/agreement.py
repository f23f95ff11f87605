"""Check a family's answer against that of `Empirical`, which assumes no shape."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, standard_errors
from pymc_raking.common.display import Check, failure, note
from pymc_raking.correction.family import FamilyCorrection
from pymc_raking.correction.plug_in import PlugIn
from pymc_raking.results.contrasts import as_text, error_ratios, simplest, standard_contrasts
from pymc_raking.survey.data import SurveyData, respondents_behind

_MOST_LISTED = 8
#: The check of a family's answer, on which the verdicts on its misfit depend.
ANSWER = "agreement with Empirical"


@dataclass(frozen=True)
class Agreement:
    """A family's estimate beside `Empirical`'s."""

    correction: FamilyCorrection
    names: Sequence[str]
    family: PlugIn
    empirical: PlugIn
    #: The data whose design says how much of a difference is noise.
    survey: SurveyData

    @property
    def rejected(self) -> bool:
        """Whether the data reject the family, which then gets no benefit of the doubt."""
        return self.correction.rejected

    def checks(self) -> Iterator[Check]:
        """What a family's user is told of its answer."""
        yield failure(ANSWER, fault := self.estimates, "Use density=Empirical().")
        if not fault and (precision := self._precision_from_shape()):
            yield note("precision from the family's shape", f"{precision} It assumes that shape.")

    @cached_property
    def estimates(self) -> str:
        """What is wrong with the family's estimates, if anything."""
        family, forced, differ = self.family, self.family.forced, self._differing()
        leaning = self._leaning() & self.rejected
        causes = {
            "The family fixes the answer whatever the data": forced,
            "The family differs from Empirical() by more than noise": differ & ~forced,
            "The family does not fit, and the answer leans on its shape": leaning
            & ~differ
            & ~forced,
        }
        zero = forced & (np.abs(family.theta) < 1e-3 * self.empirical.std_errors)
        shown = _with_errors(
            np.where(zero, 0, family.theta), np.where(forced, 0, family.std_errors)
        )
        sentences = [self._report(causes, shown)]
        if len(self.fixed_contrasts):
            fixed = ", ".join(map(self._describe, self.fixed_contrasts))
            sentences.append(f"The family fixes these contrasts whatever the data: {fixed}.")
        elif self.rejected and not sentences[0] and (precision := self._precision_from_shape()):
            sentences.append(f"The family does not fit. {precision}")
        return " ".join(filter(None, sentences))

    def shape_matters(self) -> str:
        """Why the family cannot stand in for `Empirical`, if in any contrast it cannot.

        An efficient family with a ratio r of standard errors differs from `Empirical` by noise of
        sqrt(1 - r**2) of them. The limit on that is the same rule, and holds for a quantile too,
        whose standard error is itself noisy.
        """
        if precision := self._precision_from_shape():
            return precision
        family, empirical, difference = self._covariances
        noise, contrasts = error_ratios(difference, empirical)
        unseen = (np.diag(empirical) == 0) & (standard_errors(family) > self._rounding)
        far = np.eye(len(unseen))[unseen][:1]
        basis = standard_contrasts(empirical)
        gaps = basis @ (self.family.theta - self.empirical.theta)
        if np.linalg.norm(gaps) > thresholds.FAR_FROM_EMPIRICAL:
            far = (gaps @ basis)[None]
        elif noise.max(initial=0) ** 2 > 1 - thresholds.UNEARNED_PRECISION**2:
            far = contrasts[-1:]
        if len(far):
            (contrast,) = simplest(far, standard_errors(family + empirical))
            return f"The family's shape has a say in {self._describe(contrast)}."
        return ""

    @cached_property
    def _covariances(self) -> list[Array]:
        """The covariances of both estimates and of their difference, without clusters' noise."""
        family, empirical, difference = map(self.survey.unclustered().covariance, self._influences)
        family = family + self.family.influence.prior_cov
        # Where no respondent has had a rare event, Empirical has nothing but rounding.
        varies = standard_errors(empirical) > np.maximum(
            1e-6 * standard_errors(family), self._rounding
        )
        return [family, empirical * np.outer(varies, varies), difference]

    @cached_property
    def _ratios(self) -> tuple[Array, Array]:
        """The family's standard errors over `Empirical`'s: the extremes, and their contrasts."""
        family, empirical, _ = self._covariances
        free = ~self.family.forced
        return error_ratios(family, empirical * np.outer(free, free))

    @cached_property
    def fixed_contrasts(self) -> Array:
        """The contrasts that the family fixes, such as the gap between two equal slopes."""
        ratios, contrasts = self._ratios
        fixed = contrasts[ratios < thresholds.DECIDED_BY_FAMILY]
        return simplest(fixed, standard_errors(self._covariances[1])) if len(fixed) else fixed

    def _precision_from_shape(self) -> str:
        """A sentence on the contrast whose precision owes most to the shape, if any owes much."""
        ratios, contrasts = self._ratios
        if not (ratios < thresholds.UNEARNED_PRECISION).any():
            return ""
        (contrast,) = simplest(contrasts[:1], standard_errors(self._covariances[1]))
        return (
            f"The family's shape leaves {ratios[0]:.0%} of the standard error of "
            f"{self._describe(contrast)}."
        )

    def _describe(self, contrast: Array) -> str:
        """A contrast with both of its estimates."""
        answers = self.family, self.empirical
        theta = np.array([contrast @ x.theta for x in answers])
        errors = np.sqrt(np.maximum([contrast @ x.cov @ contrast for x in answers], 0))
        theta, errors = (np.where(np.abs(x) > 1e-3 * errors[1], x, 0) for x in (theta, errors))
        family, empirical = _with_errors(theta, errors)
        return f"{as_text(contrast, self.names)} ({family}; Empirical: {empirical})"

    def spread_check(self) -> Check:
        remedy = "Pass adjust=True, or use density=Empirical()."
        return failure("posterior's spread", self.posterior_spread(), remedy)

    def posterior_spread(self) -> str:
        """What is wrong with an unadjusted posterior, whose spread is the inverse information's."""
        family, noise = self.family, 1 / np.sqrt(self.correction.roles.smallest[1])
        implied = standard_errors(family.influence.model_cov)
        varies = ~family.forced & (implied > self._rounding)
        sandwich = self._errors(family.influence.rows)
        ratio = np.divide(sandwich, implied, out=np.ones(len(varies)), where=varies)
        limit = max(
            thresholds.NARROW_POSTERIOR + thresholds.SPREAD_NOISE * noise,
            1 + thresholds.SPREAD_NOISE_IF_SMALL * noise,
        )
        if self.rejected:
            limit = thresholds.NARROW_POSTERIOR_IF_REJECTED + noise
        causes = {
            "The family's posterior is too narrow": ratio > limit,
            "The family's posterior is too wide": ratio * max(limit, thresholds.WIDE_POSTERIOR) < 1,
        }
        return self._report(causes, _with_errors(family.theta, implied))

    def draws(self, theta: Array, follow_design: bool) -> str:
        """What the priors have done to the draws, beyond all that the plug-in shows."""
        theta = theta[np.isfinite(theta).all(axis=1)]
        if len(theta) < thresholds.ENOUGH_DRAWS:
            return ""
        mean, sd, answers = theta.mean(axis=0), theta.std(axis=0), (self.family, self.empirical)
        gap = np.min([np.abs(mean - answer.theta) for answer in answers], axis=0)
        errors = np.array([answer.std_errors for answer in answers])
        measured = ~self.family.forced & (
            errors.min(axis=0) > thresholds.DECIDED_BY_FAMILY * errors.max(axis=0)
        )
        moved = gap > thresholds.MOVED_BY_PRIOR * np.maximum(errors.max(axis=0), sd)
        narrowed = follow_design & (sd < thresholds.NARROWED_BY_PRIOR * errors.min(axis=0))
        cause = "The posterior differs from Empirical(), and from the family's own plug-in"
        return self._report({cause: measured & (moved | narrowed)}, _with_errors(mean, sd))

    @property
    def _rounding(self) -> Array:
        """The difference that counts as rounding; infinite for what exact margins fix in both."""
        fixed = bool(self.survey.published) & (
            self.empirical.std_errors + self.family.std_errors == 0
        )
        return np.where(fixed, np.inf, 1e-12 * np.abs(self.empirical.theta))

    @property
    def _influences(self) -> tuple[Array, Array, Array]:
        """The influence functions of the family, of `Empirical` and of their difference."""
        family, empirical = self.family.influence.rows, self.empirical.influence.rows
        return family, empirical, family - empirical

    def _errors(self, influence: Array) -> Array:
        return standard_errors(self.survey.covariance(influence))

    def _differing(self) -> Array:
        """Which parameters differ by more than noise, and by enough to matter."""
        survey, influences = self.survey, self._influences
        family, empirical, noise = map(self._errors, influences)
        gap = np.abs(self.family.theta - self.empirical.theta)
        matters = gap > np.maximum(thresholds.SHIFT_THAT_MATTERS * empirical, self._rounding)
        if self.rejected:
            return matters & (
                gap > -ndtri(thresholds.FALSE_ALARMS_IF_REJECTED / 2 / len(gap)) * noise
            )
        # Student's t, since the noise may rest on a few respondents.
        behind = respondents_behind(survey, influences[-1])
        df = np.minimum(2 * behind, survey.design.degrees_of_freedom)
        beyond_noise = gap > -stdtrit(df, thresholds.FALSE_ALARMS / 2 / len(gap)) * noise
        # Where no respondent has had a rare event, Empirical's zero says nothing.
        informative = empirical > np.maximum(1e-6 * family, self._rounding)
        return informative & (
            (matters & beyond_noise) | (family < thresholds.DECIDED_BY_FAMILY * empirical)
        )

    def _leaning(self) -> Array:
        """Which parameters owe their precision or their value to the family's shape."""
        # Without clusters, which would make these ratios noisy and say nothing about the family.
        squared_weight = self.survey.squared_weight
        family, empirical, noise = (np.sqrt(squared_weight @ x**2) for x in self._influences)
        varies = np.maximum(family, empirical) > self._rounding
        return varies & (
            (family < thresholds.UNEARNED_PRECISION * empirical)
            | (noise > thresholds.NOISE_THAT_HIDES_BIAS * empirical)
        )

    def _report(self, causes: Mapping[str, Array], shown: Sequence[str]) -> str:
        """A sentence for each cause, with both numbers for the first parameters that it marks."""
        empirical, sentences = _with_errors(self.empirical.theta, self.empirical.std_errors), []
        for cause, marked in causes.items():
            failed = np.flatnonzero(marked).tolist()
            parts = [repr(self.names[k]) for k in failed]
            for position, k in enumerate(failed[:_MOST_LISTED]):
                parts[position] += f" ({shown[k]}; Empirical: {empirical[k]})"
            if parts:
                sentences.append(f"{cause}, for {', '.join(parts)}.")
        return " ".join(sentences)


def _with_errors(theta: Array, errors: Array) -> list[str]:
    return [f"{_short(x, 4)} ± {_short(error, 2)}" for x, error in zip(theta, errors, strict=True)]


def _short(number: float, digits: int) -> str:
    return f"{float(f'{number:.{digits}g}'):g}"
