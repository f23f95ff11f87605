"""The posterior of a `Likelihood`, in three steps.

The design effects are measured at the likelihood's maximum. The model is sampled under the
corrected weights, divided by the mean design effect. The draws are then moved to each parameter's
own, and the persons' effects are drawn given them.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor

from pymc_raking import thresholds
from pymc_raking.checks import stayers
from pymc_raking.checks.samples import sample_checks
from pymc_raking.common.arrays import Array
from pymc_raking.common.running import building_graphs, progress, waiting
from pymc_raking.correction.draws import SamplerOptions
from pymc_raking.correction.empirical import EmpiricalCorrection, usable_data
from pymc_raking.correction.family_groups import MAX_POINTWISE_VALUES
from pymc_raking.densities.hmc import Normal
from pymc_raking.densities.sampling import wants_nuts
from pymc_raking.errors import DataError, listing
from pymc_raking.estimands.likelihood import Likelihood, WeightedModel, unweighted_check
from pymc_raking.graphs.draws import OWN_PARAMETERS, Variable, draws_dataset
from pymc_raking.inference import user_groups
from pymc_raking.inference.imputed_draws import options_per_imputation
from pymc_raking.inference.plan import Answer, Plan
from pymc_raking.inference.posterior import Outcome, packed
from pymc_raking.inference.resampling import Reweighting
from pymc_raking.inference.scope import Scope
from pymc_raking.inference.user_adjustment import adjusted
from pymc_raking.inference.user_design_effects import DesignEffects
from pymc_raking.likelihood.expansion import Expansion, totals
from pymc_raking.likelihood.samplers import Sampled, Sampler, Settings
from pymc_raking.likelihood.surrogate import sample_integrated
from pymc_raking.likelihood.user_model import UserModel
from pymc_raking.refusals import refuse
from pymc_raking.results.groups import merged
from pymc_raking.survey.data import SurveyData

_ADJUSTED = "weighted pseudo-posterior, rescaled to the variance of the design and the raking"


@dataclass(frozen=True)
class _Imputation:
    """The user's model of one imputation's stayers, and the correction of their weights."""

    weighted: WeightedModel
    correction: EmpiricalCorrection
    #: Makes the correction that balances no model's own terms.
    without_target: Callable[[], EmpiricalCorrection]

    @classmethod
    def of(
        cls, survey: SurveyData, scope: Scope, likelihood: Likelihood, options: SamplerOptions
    ) -> "_Imputation":
        weighted = likelihood._prepared(usable_data(survey, scope.staying, scope.empirical)[0])
        _require_room(weighted.model, options)
        correct = partial(EmpiricalCorrection, survey, scope.staying, scope.empirical)
        return cls(weighted, correct(weighted.target()), correct)

    @cached_property
    def weights(self) -> Array:
        return self.weighted.model.persons * Reweighting(self.correction).full

    @cached_property
    def centre(self) -> Expansion:
        return self.weighted.maximum.centre(self.weights)


def sampled_likelihood(
    scope: Scope, likelihood: Likelihood, options: SamplerOptions, check: bool
) -> Any:
    """The posterior of the user's model, over any imputations."""
    if options.sampler == "exact":
        refuse("sampler='exact'", "a prior that is not conjugate", factor="a Likelihood")
    imputations = len(scope.imputations)
    per_imputation = options_per_imputation(options, imputations, in_chains=True)
    prepared = [_Imputation.of(x.survey, scope, likelihood, options) for x in scope.imputations]
    outcomes = [_outcome(x, prepared, per_imputation, check) for x in prepared]
    if imputations > 1:
        user_groups.across_imputations([x.groups for x in outcomes])
    answers = [Answer(x.correction, x.weighted.target(), None) for x in prepared]
    attrs = Plan(scope, likelihood, answers).attrs("posterior")
    return packed(outcomes, attrs, check, options.draws)


def _require_room(model: UserModel, options: SamplerOptions) -> None:
    size, most = len(model.space.start), thresholds.MOST_ADJUSTED_PARAMETERS
    if options.adjust is not False and size > most:
        raise DataError(
            f"The model has {size:,} parameters, and a posterior can be adjusted to the design for "
            f"{most:,}. Merge groups, or pass adjust=False for draws that leave out the noise of "
            "the design and of the correction."
        )
    effects = len(model.built.space.start) - size
    values = options.chains * options.draws * max(effects, model.likelihood.entries)
    if options.pointwise and values > MAX_POINTWISE_VALUES:
        raise DataError(
            f"{listing(options.pointwise)} would hold {values:,} values, and the limit is "
            f"{MAX_POINTWISE_VALUES:,}. Ask for fewer draws."
        )


def _outcome(
    imputation: _Imputation,
    all_of_them: Sequence[_Imputation],
    options: SamplerOptions,
    check: bool,
) -> Outcome:
    """The user's model's posterior in one imputation."""
    weighted, correction, weights = imputation.weighted, imputation.correction, imputation.weights
    model, show, chains = weighted.model, options.nuts["progressbar"], options.chains
    effects = None
    if options.adjust is not False:
        with waiting("Measuring the design effects", show):
            effects = DesignEffects(imputation.centre, correction, weighted.is_hierarchical)
    (points, sampler, statistics), own = _draws(imputation, effects, options)
    by_draw = weights
    if effects:
        with waiting("Adjusting the draws", show):
            maxima = [x.centre.point for x in all_of_them]
            imputed = np.array([x for x in maxima if len(x) == points.shape[1]])
            points, changes = adjusted(model, effects, points, own, imputed, options.rng)
        if changes.size:
            by_draw = weights + changes @ effects.weight_basis

    whole_points = _with_effects(model, points, options)
    parameters = model.parameters(points, by_draw)
    failed = draws_dataset({"failed": Variable({}, np.zeros(len(points), bool))}, chains)
    posterior = model.as_posterior(parameters | model.by_person(whole_points), chains)
    groups = merged({"posterior": posterior, "sample_stats": failed}, {"sample_stats": statistics})
    groups |= user_groups.data_groups(model, weights)
    if options.log_likelihood:
        # Rival models must be judged under the same weights, so these balance no model's terms.
        common = model.persons * Reweighting(imputation.without_target()).full
        groups["log_likelihood"] = user_groups.log_likelihood(
            imputation.centre, common, points, weighted.long, options
        )
    if options.predictive:
        groups["posterior_predictive"] = user_groups.posterior_predictive(
            model, whole_points, groups, options
        )
    attrs = {
        **posterior.attrs,
        OWN_PARAMETERS: json.dumps([name for name in posterior.data_vars if name in parameters]),
        "sampler": sampler,
        "design_adjustment": _ADJUSTED if effects else "none",
        "design_effect": effects.mean if effects else 1.0,
        "grid": correction.chain.description,
        "grid_error": 0.0,
    }
    groups["posterior"].attrs = attrs
    remedy = "Take the weighted mean of the draws yourself, with the weights in constant_data."
    summaries = [name for name in model.unweighted_summaries if name in posterior]
    checks = [*weighted.checks(), unweighted_check(summaries, remedy)]
    if check:
        checks += [
            *(effects.checks() if effects else ()),
            *correction.checks(),
            *sample_checks(correction.roles),
            *stayers.concentration_checks(correction.weights),
        ]
    return Outcome(groups, attrs, checks)


def _draws(
    imputation: _Imputation, effects: DesignEffects | None, options: SamplerOptions
) -> tuple[Sampled, Array]:
    """Draws under the mean design effect, and their totals under the design effects' columns."""
    weighted, weights = imputation.weighted, imputation.weights
    model, is_hierarchical = weighted.model, weighted.is_hierarchical
    scale = effects.mean if effects else 1.0
    columns = effects.columns if effects else np.zeros((model.persons, 0))
    if is_hierarchical:  # its mode is no guide to its posterior
        start = weighted.maximum.mode.point if model.effects else model.space.start
        guess = Normal(start.astype(float), np.eye(len(start)))
    else:
        centre = weighted.maximum.point(weights / scale, with_priors=True)
        guess = Normal(centre, weighted.maximum.mode.directions * np.sqrt(scale))
    nuts = options.sampler == "nuts" or wants_nuts(options.nuts, model.built.rows)
    settings = Settings(
        options.chains, options.draws, options.rng, options.nuts, not (nuts or is_hierarchical)
    )
    if model.effects:
        return sample_integrated(imputation.centre, scale, guess, settings, columns)
    with building_graphs():
        log_likelihood = (pytensor.shared(weights / scale) * model.likelihood.graph).sum()
    sampled = Sampler(model.space, model.log_prior + log_likelihood, guess)(settings)
    return sampled, totals(model, sampled.points, columns) if effects else columns


def _with_effects(model: UserModel, points: Array, options: SamplerOptions) -> Array:
    """The points, each with one draw of the persons' effects if predictions are wanted."""
    if not (model.effects and options.predictive):
        return points
    drawn = []
    with progress(
        "Drawing the persons' effects", len(points), options.nuts["progressbar"]
    ) as advance:
        for point in points:
            drawn.append(model.likelihood.draw_effects(point, options.rng))
            advance(1)
    return model.with_effects(points, drawn)
