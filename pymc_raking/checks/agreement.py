"""Check a family's answer against that of `Empirical`, which assumes no shape."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from pymc_raking import thresholds
from pymc_raking.common.types import Array
from pymc_raking.common.verdicts import Check, failure
from pymc_raking.correction.interface import Correction
from pymc_raking.data.design.freedom import respondents_behind
from pymc_raking.data.sample import Sample
from pymc_raking.results.plug_in import PlugIn, standard_errors

_MOST_LISTED = 8


@dataclass(frozen=True)
class Agreement:
    """Two answers: from a family's `correction` and from `Empirical`'s `reference`."""

    correction: Correction
    reference: Correction
    names: Sequence[str]
    family: PlugIn
    empirical: PlugIn
    #: Its design says how much is noise.
    sample: Sample

    @property
    def rejected(self) -> bool:
        """If the data reject the family, it gets no benefit of the doubt."""
        return self.correction.rejected

    @property
    def any_part_rejected(self) -> bool:
        return self.rejected or self.correction.controls_rejected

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
        zero = forced & (np.abs(family.theta) < 1e-3 * self.empirical.scale)
        shown = _with_errors(np.where(zero, 0, family.theta), np.where(forced, 0, family.scale))
        return self._report(causes, shown)

    def shift(self) -> str:
        """Where a rejected family is so far from `Empirical` that it matters which one answers."""
        of_empirical = self.empirical.influence.rows
        by_design = standard_errors(self.correction.sample.covariance(of_empirical))
        allowed = thresholds.SHIFT_IF_REJECTED * np.minimum(by_design, self._errors(of_empirical))
        far = np.abs(self.family.theta - self.empirical.theta) > np.maximum(allowed, self._rounding)
        cause = (
            "The family does not fit, and differs from Empirical() by over "
            f"{thresholds.SHIFT_IF_REJECTED} standard errors"
        )
        shown = _with_errors(self.family.theta, self.family.scale)
        return self._report({cause: far & (far.any() and self.any_part_rejected)}, shown)

    def spread_check(self) -> Check:
        remedy = "Pass adjust=True, or use density=Empirical()."
        return failure("posterior's spread", self.posterior_spread(), remedy)

    def posterior_spread(self) -> str:
        """The same for an unadjusted posterior, whose spread is the inverse information's."""
        family, noise = self.family, 1 / np.sqrt(self.correction.smallest_source[1])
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
        errors = np.array([answer.scale for answer in answers])
        measured = ~self.family.forced & (
            errors.min(axis=0) > thresholds.DECIDED_BY_FAMILY * errors.max(axis=0)
        )
        moved = gap > thresholds.MOVED_BY_PRIOR * np.maximum(errors.max(axis=0), sd)
        narrowed = follow_design & (sd < thresholds.NARROWED_BY_PRIOR * errors.min(axis=0))
        cause = "The posterior differs from Empirical(), and from the family's own plug-in"
        return self._report({cause: measured & (moved | narrowed)}, _with_errors(mean, sd))

    @property
    def _rounding(self) -> Array:
        """What exact margins fix in both answers can differ by nothing else."""
        fixed = bool(self.sample.published) & (self.empirical.scale + self.family.scale == 0)
        return np.where(fixed, np.inf, 1e-12 * np.abs(self.empirical.theta))

    @property
    def _influences(self) -> tuple[Array, Array, Array]:
        """Each row's on the family's answer, on Empirical's and on their difference."""
        of_family, of_empirical = self.family.influence.rows, self.empirical.influence.rows
        return of_family, of_empirical, of_family - of_empirical

    def _errors(self, influence: Array) -> Array:
        return standard_errors(self.sample.covariance(influence))

    def _differing(self) -> Array:
        sample, influences = self.sample, self._influences
        of_family, of_empirical, noise = map(self._errors, influences)
        gap = np.abs(self.family.theta - self.empirical.theta)
        matters = gap > np.maximum(thresholds.SHIFT_THAT_MATTERS * of_empirical, self._rounding)
        if self.rejected:
            return matters & (
                gap > -ndtri(thresholds.FALSE_ALARMS_IF_REJECTED / 2 / len(gap)) * noise
            )
        # Student's t, since the noise may rest on a few respondents.
        behind = respondents_behind(sample, influences[-1])
        df = np.minimum(2 * behind, sample.design.degrees_of_freedom)
        beyond_noise = gap > -stdtrit(df, thresholds.FALSE_ALARMS / 2 / len(gap)) * noise
        # Where no respondent has had a rare event, Empirical's zero says nothing.
        informative = of_empirical > np.maximum(1e-6 * of_family, self._rounding)
        return informative & (
            (matters & beyond_noise) | (of_family < thresholds.DECIDED_BY_FAMILY * of_empirical)
        )

    def _leaning(self) -> Array:
        # Without clusters, which would make these ratios noisy and say nothing about the family.
        squared_weight = self.sample.squared_weight
        of_family, of_empirical, noise = (np.sqrt(squared_weight @ x**2) for x in self._influences)
        varies = np.maximum(of_family, of_empirical) > self._rounding
        return varies & (
            (of_family < thresholds.UNEARNED_PRECISION * of_empirical)
            | (noise > thresholds.NOISE_THAT_HIDES_BIAS * of_empirical)
        )

    def _report(self, causes: Mapping[str, Array], shown: Sequence[str]) -> str:
        """A sentence for each cause, with both numbers for the first parameters that it marks."""
        empirical, sentences = _with_errors(self.empirical.theta, self.empirical.scale), []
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
