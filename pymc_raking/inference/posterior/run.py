"""One posterior run: draw or read gamma, adjust it, push it, check it and pack it for ArviZ."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_raking.checks.cells import grid_checks
from pymc_raking.checks.draws import draw_checks, pooling_checks
from pymc_raking.checks.samples import sample_checks
from pymc_raking.checks.spread import cluster_checks, pooled_row_checks, standard_error_checks
from pymc_raking.checks.stayers import concentration_checks
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check, as_table, failure, note, warn_of_failures, worst_of
from pymc_raking.correction.attrition import DELTA
from pymc_raking.correction.interface import (
    Correction,
    Drawn,
    Draws,
    GammaPosterior,
    SamplerOptions,
    count_draws,
)
from pymc_raking.correction.support import unseen_levels
from pymc_raking.errors import listing, warn
from pymc_raking.graphs.compat import inference_data
from pymc_raking.graphs.draws import SAMPLE_DIMS, Variable, draws_dataset
from pymc_raking.inference.plan import Answer
from pymc_raking.inference.posterior.imputed import interleaved
from pymc_raking.inference.posterior.pushing import choose_cells, push_draws
from pymc_raking.inference.replication import spread_as_the_replicates
from pymc_raking.results.groups import merged, posterior_groups, with_theta
from pymc_raking.survey.sample import Sample

_ADJUSTED = "weighted pseudo-posterior, rescaled to the design-based sandwich variance"
_BOOTSTRAPPED = "Bayesian bootstrap over the design's sampling units"


class Outcome(NamedTuple):
    """The posterior under one imputation, or under the only copy of the data."""

    groups: dict[str, Any]
    attrs: dict[str, Any]
    checks: list[Check]


def packed(
    outcomes: Sequence[Outcome], attrs: Mapping[str, Any], check: bool, draws: int | None = None
) -> Any:
    """The object that ArviZ reads, with warnings of what is wrong with it."""
    groups, attrs = outcomes[0].groups, {**attrs, **outcomes[0].attrs}
    if len(outcomes) > 1:
        groups = interleaved([outcome.groups for outcome in outcomes], draws)
    posteriors = (with_theta(x.groups["posterior"]) for x in outcomes)
    by_copy = [x["theta"].stack(all=SAMPLE_DIMS).values.T for x in posteriors]
    of_draws = [
        *draw_checks(
            groups, chains_matter=check and attrs["sampler"] != "exact", link=attrs["link"]
        ),
        *(pooling_checks(by_copy) if check else ()),
    ]
    checks = worst_of([as_table([*outcome.checks, *of_draws]) for outcome in outcomes])
    attrs["grid_error"] = max(outcome.attrs["grid_error"] for outcome in outcomes)
    attrs["failed_draws"] = int(groups["sample_stats"]["failed"].sum())
    if attrs["link"] == "logit":
        attrs["ruled_out"] = float(groups["sample_stats"]["failed"].mean())
    attrs["notes"] = " ".join(filter(None, checks.loc[checks["ok"].astype(bool), "advice"]))
    groups["posterior"].attrs = attrs
    warn_of_failures(checks)
    return inference_data(groups, attrs)


def _adjusted(
    posterior: GammaPosterior, draws: Draws, groups: Mapping[str, Any], units: Sample
) -> tuple[Draws, Mapping[str, Any]]:
    draws = posterior.adjusted(draws)
    return draws, posterior.brought_along(draws, groups, units) if "posterior" in groups else groups


class PosteriorRun:
    """Takes one target from draws of gamma, new or the user's, to draws of theta."""

    def __init__(
        self,
        answer: Answer,
        units: Sample,
        adjust: bool | None,
        check: bool,
        progressbar: bool,
    ) -> None:
        correction, self._answer = answer.correction, answer
        self._posterior, self._units = answer.posterior(), units
        self._asked_to_adjust = adjust
        self._adjust = correction.sample.is_complex if adjust is None else adjust
        self._check, self._progressbar = check, bool(progressbar)
        left_to_prior = correction.waves if self._posterior.has_prior else ()
        for cause in unseen_levels(correction.sample, left_to_prior):
            warn(
                f"{cause} The prior decides the result there. Consider merging that level "
                "with another."
            )

    def sample(self, options: SamplerOptions) -> Outcome:
        drawn = self._posterior.draw(options, self._units)
        if not options.nuts.get("return_inferencedata", True):  # NUTS would have refused it
            warn("return_inferencedata=False is ignored: sample always returns ArviZ's groups.")
        return self._finish(drawn, options.chains, "none", options)

    def sample_beside(self, family: Correction, options: SamplerOptions) -> Outcome:
        """Theta as without any option, and with it all that the options ask of a `family`."""
        masses = self._posterior.draw(options._replace(sampler="auto"), self._units)
        posterior = family.posterior()
        draws, sampler, groups = posterior.draw(options, self._units)
        if self._adjust:
            draws, groups = _adjusted(posterior, draws, groups, self._units)
        gamma = posterior.variables(draws, groups)
        own = {"posterior": draws_dataset(gamma, options.chains), **masses.groups}
        groups = merged(own, groups) | posterior.pointwise(draws, options, self._units)
        return self._finish(Drawn(masses.draws, sampler, groups), options.chains, "none", options)

    def push(self, groups: dict[str, Any]) -> Outcome:
        posterior, self._posterior = groups["posterior"], self._posterior.as_drawn(groups)
        from_joint_model = "theta" in posterior and "design_adjustment" not in posterior.attrs
        if from_joint_model and self._adjust and self._posterior.has_prior:
            warn("The design adjustment ignores any prior on theta. Pass adjust=False to keep it.")
        # That is about the grid of `to_pymc`, and these draws get their own.
        groups["posterior"] = posterior.drop_vars("mass_off_grid", errors="ignore")
        drawn = Drawn(self._posterior.read(groups), posterior.attrs.get("sampler", "user"), groups)
        adjustment = posterior.attrs.get("design_adjustment", "none")
        return self._finish(drawn, posterior.sizes["chain"], adjustment, None)

    def _finish(
        self, drawn: Drawn, chains: int, adjustment: str, options: SamplerOptions | None
    ) -> Outcome:
        correction, target = self._posterior.correction, self._answer.target
        draws, given = drawn.draws, drawn.groups
        if not self._posterior.has_prior:
            adjustment = _BOOTSTRAPPED if correction.sample.is_complex else "none"
        elif self._adjust and adjustment == "none":
            draws, given = _adjusted(self._posterior, draws, given, self._units)
            adjustment = _ADJUSTED
        gamma, staying = self._posterior.variables(draws, given), correction.specification.staying
        pushed = dict(draws)
        if staying.has_prior:
            pushed[DELTA] = self._deltas(count_draws(draws), drawn.groups, options)
            gamma[DELTA] = Variable({"interaction": list(staying.interactions)}, pushed[DELTA])
        refined = choose_cells(correction, target, pushed)
        raker = correction.raker(refined.adequate)
        theta = push_draws(raker, target, pushed, self._progressbar)
        theta = spread_as_the_replicates(self._answer, theta)
        if not staying.has_prior and "posterior" in given:  # another model's, which did not count
            given = {**given, "posterior": given["posterior"].drop_vars(DELTA, errors="ignore")}
        groups = posterior_groups(theta, target.names, gamma, chains, given)
        if options is not None and (options.log_likelihood or options.predictive):
            groups |= self._posterior.pointwise(draws, options, self._units)
        attrs = {
            "sampler": drawn.sampler,
            "design_adjustment": adjustment,
            "grid": raker.description,
            "grid_error": refined.adequate_error,
        }
        checks = list(grid_checks(refined.result.quality, refined.error, refined.tolerance))
        if self._check:
            checks += self._model_checks(theta, adjustment)
        elif self._adjust or not self._posterior.has_prior:
            self._answer.warn_of_lone_stayers()
            self._answer.warn_of_single_clusters()
        if stale := [name for name in given if name not in drawn.groups]:
            advice = f"What could not follow the design adjustment is in {listing(stale)}."
            checks.append(note("unadjusted variables", advice))
        return Outcome(groups, attrs, checks)

    def _deltas(
        self, count: int, groups: Mapping[str, Any], options: SamplerOptions | None
    ) -> Array:
        """New draws of the prior, unless pushed draws came with their own for this model."""
        staying = self._posterior.correction.specification.staying
        posterior: Any = groups.get("posterior")
        if options is None and DELTA in posterior and "interaction" in posterior[DELTA].coords:
            own = posterior[DELTA].transpose(*SAMPLE_DIMS, "interaction")
            # The user's own draws say nothing of their prior, and are taken at their word.
            drawn_by_us = "interaction" in posterior.attrs
            same_prior = not drawn_by_us or posterior.attrs.get("deltas") == staying.identify()
            if same_prior and list(own["interaction"].values) == list(staying.interactions):
                return own.values.reshape(count, -1)
        return staying.draw(count, options.rng if options else np.random.default_rng(0))

    def _model_checks(self, theta: Array, adjustment: str) -> Iterator[Check]:
        correction, answer = self._posterior.correction, self._answer
        checks, agreement = list(answer.checks), answer.agreement
        if agreement and self._asked_to_adjust is None and adjustment == "none":
            checks.append(agreement.spread_check())
        yield from checks
        if agreement and all(check.ok for check in checks):
            remedy = "Check that the priors are what you mean, or use density=Empirical()."
            follow_design = bool(self._adjust or not correction.sample.is_complex)
            yield failure("priors", agreement.draws(theta, follow_design), remedy)
        yield from correction.checks(correction.density_fit(), answer.agrees)
        yield from sample_checks(correction)
        yield from answer.lone_checks
        yield from correction.prior_checks()
        yield from pooled_row_checks(answer.target.shares) if correction.pools else ()
        names = answer.target.names
        if not self._posterior.has_prior:  # nothing but the respondents stands behind the spread
            yield from standard_error_checks(
                correction.sample, answer.estimate.result, names, answer.target.is_opaque
            )
            yield from concentration_checks(correction.weights(answer.estimate.adequate))
        elif self._adjust and answer.influence is not None:  # the spread is the design's
            yield from cluster_checks(correction.sample, answer.influence, names)
