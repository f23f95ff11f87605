"""The posterior of a `Likelihood`: draw under the corrected weights, and then adjust the draws.

With information H, the pseudo-posterior's variance S should be ``S + S (J - H) S``, where J is the
variance of the weighted score through the whole correction. Under flat priors that is the sandwich,
and what the priors decide stays as it is.

The map acts on coordinates in which the likelihood is nearly normal, and the parameters follow. A
map of the parameters themselves would bend the ridges of a non-centred hierarchy.
"""

import json
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_raking import thresholds
from pymc_raking.checks import stayers
from pymc_raking.checks.samples import sample_checks
from pymc_raking.common.arrays import Array, matrix_power
from pymc_raking.common.running import building_graphs, progress, waiting
from pymc_raking.correction.draws import SamplerOptions
from pymc_raking.correction.empirical import EmpiricalCorrection, usable_data
from pymc_raking.correction.plug_in import LeverageCorrection
from pymc_raking.densities.hmc import sample_nearly_normal
from pymc_raking.densities.sampling import sample_model, sampler_statistics, wants_nuts
from pymc_raking.errors import DataError
from pymc_raking.estimands.likelihood import Likelihood, WeightedModel
from pymc_raking.likelihood.user_model import UserModel
from pymc_raking.graphs.compat import groups_of, inference_data
from pymc_raking.graphs.draws import OWN_PARAMETERS, Variable, draws_dataset
from pymc_raking.inference.plan import Answer, Plan
from pymc_raking.inference.posterior import Outcome, options_per_imputation, packed
from pymc_raking.inference.resampling import Reweighting
from pymc_raking.inference.scope import Scope
from pymc_raking.refusals import refuse, require_compatible
from pymc_raking.results.groups import merged
from pymc_raking.survey.leverage import EstimandLeverage

#: Draws times stayers in one array.
_CHUNK = 2_000_000
#: The step of a finite difference, along a direction that is about a posterior sd long.
_STEP = 1e-3


def to_sandwich(
    points: Array,
    model: UserModel,
    weights: Array,
    correction: EmpiricalCorrection,
    has_maximum: bool,
) -> Array:
    """Unconstrained draws under the correction's `weights`, moved to have the sandwich variance.

    A person's leverage in the model counts only if its likelihood alone `has_maximum`.
    """
    centre = points.mean(axis=0)
    directions = model.informed(centre, np.diag(points.std(axis=0)), weights)
    scores = model.scores(centre, directions)
    # Under these weights the score is zero, so the curvature is that of the likelihood alone.
    balanced = weights * (1 - scores @ (weights @ scores))
    information = model.curvature(centre, directions, balanced, with_priors=False)
    unseen = _within_one_cluster(scores, weights, correction)

    def columns() -> Iterator[tuple[Array, Array]]:
        for part, direction in zip(np.linalg.pinv(information), directions, strict=True):
            moved = model.scores(centre + _STEP * direction, directions)
            yield part, len(scores) * (scores - moved).T / _STEP

    def correct_leverage(moves: Array, units: EstimandLeverage) -> Array:
        return (
            units.of_roots(moves, columns)
            if has_maximum
            else units.of_means(moves, np.ones(scores.T.shape))
        )

    variance = _score_variance(scores, correction, correct_leverage) + unseen @ information @ unseen

    parts = np.array_split(points, 1 + points.shape[0] * model.rows // _CHUNK)
    coordinates = np.vstack([model.pointwise(x) @ (scores * weights[:, None]) for x in parts])
    coordinates -= coordinates.mean(axis=0)
    spread = coordinates.T @ coordinates / len(points)
    root = matrix_power(spread, 0.5)
    data_shares, axes = np.linalg.eigh(root @ information @ root)
    standard = coordinates @ matrix_power(spread, -0.5) @ axes
    # The data's share of the precision can pass one only by the noise of the draws.
    root = root @ axes / np.sqrt(np.maximum(data_shares, 1))
    wanted = np.eye(len(root)) + root.T @ (variance - information) @ root
    moves = standard @ matrix_power(wanted, 0.5) - standard
    return points + moves @ (standard.T @ (points - centre) / len(points))


def _score_variance(
    scores: Array, correction: EmpiricalCorrection, correct_leverage: LeverageCorrection
) -> Array:
    """J, the weighted score's variance through the design, raking and any prior on delta."""
    totals = len(scores) * scores.T
    influence = correction.chain.influence(totals[..., None, None], correct_leverage)
    variance = influence.covariance(correction.survey)
    for move in Reweighting(correction).delta_perturbations():
        variance = variance + np.outer(totals @ move, totals @ move)
    return variance


def _within_one_cluster(scores: Array, weights: Array, correction: EmpiricalCorrection) -> Array:
    """Nearly a projection on the directions that a single cluster informs, as its own effect is.

    The design gives those no variance at all, so they keep the model's.
    """
    survey, scaled = correction.survey, scores * np.sqrt(weights)[:, None]
    if (cluster := survey.design.apparent_clusters) is None:
        return (scaled.T * (scaled**2).sum(axis=1)) @ scaled
    cluster = cluster[survey.stayers.index]
    parts = np.split(scaled[cluster.argsort()], np.flatnonzero(np.diff(np.sort(cluster))) + 1)
    return np.asarray(sum(np.linalg.multi_dot([x.T, x, x.T, x]) for x in parts))


_ADJUSTED = "weighted pseudo-posterior, rescaled to the variance of the design and the raking"


def sampled_likelihood(
    scope: Scope, likelihood: Likelihood, options: SamplerOptions, check: bool
) -> Any:
    """The posterior of the user's model, over any imputations."""
    if options.sampler == "exact":
        refuse("sampler='exact'", "a prior that is not conjugate", factor="a Likelihood")
    imputations = len(scope.imputations)
    if imputations > 1:
        require_compatible(*options.pointwise, "imputation=", imputations=imputations)
    per_imputation = options_per_imputation(options, imputations, in_chains=True)
    answers, outcomes = [], []
    for imputation in scope.imputations:
        usable = usable_data(imputation.survey, scope.staying, scope.empirical)[0]
        weighted = likelihood._prepared(usable)
        target = weighted.target()
        correction = EmpiricalCorrection(imputation.survey, scope.staying, scope.empirical, target)
        answers.append(Answer(correction, target, None))
        outcomes.append(_outcome(weighted, correction, per_imputation, check))
    if imputations > 1:  # each imputation has its own
        del outcomes[0].groups["observed_data"]
    attrs = Plan(scope, likelihood, answers).attrs("posterior")
    return packed(outcomes, attrs, check, options.draws)


def _outcome(
    weighted: WeightedModel, correction: EmpiricalCorrection, options: SamplerOptions, check: bool
) -> Outcome:
    """The user's model's posterior in one imputation."""
    model, show = weighted.model, options.nuts["progressbar"]
    size, most = len(model.space.start), thresholds.MOST_ADJUSTED_PARAMETERS
    if options.adjust is not False and size > most:
        raise DataError(
            f"The model has {size:,} parameters, and a posterior can be adjusted to the design for "
            f"{most:,}. Merge groups, or pass adjust=False for draws that leave out the noise of "
            "the design and of the correction."
        )
    weights = model.rows * Reweighting(correction).full
    points, sampler, given = _draws(weighted, weights, options)
    with waiting("Adjusting the draws", show):
        if options.adjust is not False:
            points = to_sandwich(points, model, weights, correction, bool(weighted.unpenalised))
        parameters = model.parameters(points, options.chains)
        adjusted = {
            "posterior": parameters.merge(model.by_stayer(points, options.chains)),
            "sample_stats": draws_dataset(
                {"failed": Variable({}, np.zeros(len(points), bool))}, options.chains
            ),
        }
        groups = merged(adjusted, given) | _of_the_data(weighted, points, options)
    attrs = {
        **parameters.attrs,
        OWN_PARAMETERS: json.dumps(list(parameters.data_vars)),
        "sampler": sampler,
        "design_adjustment": "none" if options.adjust is False else _ADJUSTED,
        "grid": correction.chain.description,
        "grid_error": 0.0,
    }
    groups["posterior"].attrs = attrs
    if not check:
        return Outcome(groups, attrs, [])
    checks = [
        *correction.checks(),
        *sample_checks(correction.roles),
        *stayers.concentration_checks(correction.weights),
    ]
    return Outcome(groups, attrs, checks)


def _draws(
    weighted: WeightedModel, weights: Array, options: SamplerOptions
) -> tuple[Array, str, Mapping[str, Any]]:
    """Unconstrained points, the sampler that made them, and its statistics."""
    model, count = weighted.model, options.chains * options.draws
    quick = options.sampler == "auto" and not wants_nuts(options.nuts, model.rows)
    if quick and (peak := weighted.unpenalised) and model.is_quick:
        posterior = partial(model.objective, weights=weights, with_priors=True)
        with progress("Drawing", 1, options.nuts["progressbar"]) as advance:
            run = sample_nearly_normal(posterior, peak.normal.centre, count, options.rng, advance)
        if run is not None:
            return run.points, "hmc", {"sample_stats": sampler_statistics([run], options.chains)}
    nuts = {**options.nuts, "var_names": [x.name for x in model.model.free_RVs]}
    trace = sample_model(model.weighted(weights), options.chains, options.draws, options.rng, nuts)
    groups = groups_of(trace)
    return (
        model.space.points_of(groups["posterior"]),
        "nuts",
        {"sample_stats": groups["sample_stats"]},
    )


@building_graphs()
def _of_the_data(weighted: WeightedModel, points: Array, options: SamplerOptions) -> dict[str, Any]:
    """The observed data, and the groups that were asked for. None of them is weighted."""
    model = weighted.model
    groups = {"observed_data": model.observed_data()}
    if options.log_likelihood:
        groups["log_likelihood"] = model.log_likelihood(points, options.chains)
    if options.predictive:
        free = draws_dataset(model.space.variables(model.model.free_RVs)(points), options.chains)
        drawn = pm.sample_posterior_predictive(
            inference_data({"posterior": free}, {}),
            model.model,
            random_seed=options.rng,
            progressbar=False,
        )
        groups["posterior_predictive"] = groups_of(drawn)["posterior_predictive"]
    return groups
