"""Planning: the standard errors that a panel and a refreshment sample of other sizes would give.

The variance is a sum over the two samples, and each part falls as one over that sample's size.
Where the samples share their clusters, what people of one cluster have in common does not fall with
more of them. Nor does the error of published margins, or a prior on an interaction.

Before there is a refreshment sample, the stayers stand for it, weighted as if missing at random.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.correction.draws import BATCH
from pymc_raking.correction.empirical import EmpiricalCorrection
from pymc_raking.errors import DataError, is_real, listing
from pymc_raking.estimands.estimand import Target
from pymc_raking.inference.fitting import fitted
from pymc_raking.inference.plan import Answer, Plan, make_plan
from pymc_raking.inference.resampling import Deviations
from pymc_raking.inference.scope import Scope
from pymc_raking.inference.variance import delta_prior_covariance
from pymc_raking.results.precision import PANEL, REFRESHMENT, Precision
from pymc_raking.survey.data import Respondents, SurveyData
from pymc_raking.survey.design import Design

#: The sizes to show before there is a refreshment sample, as multiples of the panel's.
_USUAL_MULTIPLES = (0.25, 0.5, 1, 2)
#: For each part of the variance of a user's function. The parts are then scaled to `fit`'s total.
_REPLICATES = 200
#: A source with a smaller share of every variance is not listed.
_ROUNDING = 1e-9

#: Takes a design, and the rows whose weights it moves, to each parameter's variance.
_VarianceOf = Callable[[Design, Array], Array]


def precision_of(scope: Scope, target: Target, refreshment: Any, panel: Any) -> Precision:
    """The plan for a target. A last wave without a refreshment sample is the one to plan for."""
    asked = _sizes("panel", panel), _sizes("refreshment", refreshment)
    is_planned = scope.horizon not in scope.survey.refreshed
    originals: Sequence[Array | None] = [None] * len(scope.imputations)
    if is_planned:
        scope, originals = _with_stand_ins(scope)
    plan = make_plan(scope, target)
    errors = fitted(plan, check=True).std_errors
    counts, last = scope.panel._counts(scope.horizon), scope.horizon
    fresh = (scope.imputations[0].units.first == last).sum() if is_planned else counts[REFRESHMENT]
    reference = counts["stayers"] + counts["dropouts"], int(fresh)

    variances = _variances(plan, errors, originals)
    usual = [round(x * reference[0]) for x in _USUAL_MULTIPLES] if is_planned else [reference[1]]
    sizes = pd.MultiIndex.from_product(
        [asked[0] or [reference[0]], asked[1] or usual], names=[PANEL, REFRESHMENT]
    )
    attrs = plan.attrs("precision") | {"notes": " ".join(_notes(plan, is_planned))}
    shown = sizes[0] if is_planned else reference
    return Precision(variances, reference, sizes, shown, attrs)


def _sizes(option: str, given: Any) -> list[int]:
    if given is None:
        return []
    sizes = (
        list(given) if isinstance(given, Sequence | np.ndarray | pd.Series | pd.Index) else [given]
    )
    if not sizes or not all(is_real(x) and 2 <= x < np.inf for x in sizes):
        raise DataError(
            f"{option}= takes a number of people, or a list such as [500, 1000]; got {given!r}."
        )
    return list(dict.fromkeys(round(float(x)) for x in sizes))


def _with_stand_ins(scope: Scope) -> tuple[Scope, list[Array]]:
    """The scope under AN, with a refreshment sample of the stayers' copies in its last wave.

    With it comes, for each imputation, the person that each row is or is a copy of.
    """
    scope = scope.under(replace(scope.staying, assumption="an"))
    by_unit, panel = replace(scope, by_unit=True), copy(scope.panel)
    counts, imputations, originals = panel._counts(scope.horizon), [], []
    for given, weighted in zip(panel._up_to(scope.horizon), by_unit.imputations, strict=True):
        units, stayers = given.units, weighted.survey.stayers.index
        chain = EmpiricalCorrection(weighted.survey, scope.staying, scope.empirical).chain
        # A copy keeps its design weight, so the copies are as many as the raking factor says.
        passed = np.cumsum(chain.masses.ravel() / units.weight[stayers])
        size = counts["stayers"] + counts["dropouts"]
        copies = stayers[np.searchsorted(passed, (np.arange(size) + 0.5) / size * passed[-1])]
        originals.append(np.r_[np.arange(len(units)), copies])
        longer = _with_copies(units, copies)
        imputations.append(
            Respondents(given.ids[originals[-1]], longer, longer, np.arange(len(longer)))
        )
    panel._by_horizon = {scope.horizon: imputations}
    return replace(scope, panel=panel, _fitted={}), originals


def _with_copies(units: SurveyData, copies: Array) -> SurveyData:
    """The data with these rows once more, as a refreshment sample of the last wave."""
    longer, last = units.take(np.r_[np.arange(len(units)), copies]), units.waves[-1]
    design = longer.design
    if design.cluster is None:
        added = np.bincount(units.design.stratum[copies], minlength=len(design.sizes))
        design = replace(design, sizes=design.sizes + added)
    first = np.r_[units.first, np.full(len(copies), last)]
    return replace(longer, first=first, design=design, refreshed=(*units.refreshed, last))


def _variances(plan: Plan, errors: pd.Series, originals: Sequence[Array | None]) -> pd.DataFrame:
    """The variances behind a fit's standard `errors`: a row a source, and a column a parameter."""
    parts, total = [], np.zeros(len(errors))
    for answer, original in zip(plan.answers, originals, strict=True):
        survey, variance_of = answer.correction.survey, _variance_function(answer)
        parts.append(_by_source(survey, variance_of, original))
        total += variance_of(survey.design, survey.first >= 0)
    variances = sum(parts[1:], parts[0]).set_axis(errors.index, axis=1)
    # A planned sample's copies vary with their originals, which only this total and the fit share.
    total = total if originals[0] is not None else variances.sum().to_numpy()
    of_deltas = np.diag(delta_prior_covariance(plan.answers))
    # Imputations, pooling and refitted replicates add to each part in proportion.
    variances *= (errors**2 - of_deltas).clip(0) / np.where(total > 0, total, np.inf)
    variances.loc["interactions"] = of_deltas
    matters = (variances > _ROUNDING * variances.sum()).any(axis=1)
    return variances[matters | variances.index.isin([PANEL, REFRESHMENT])].rename_axis("source")


def _by_source(
    survey: SurveyData, variance_of: _VarianceOf, original: Array | None
) -> pd.DataFrame:
    """One imputation's variances. `original` has each row's person, if some rows are copies."""
    design, first = survey.design, survey.first
    fresh = first == survey.waves[-1] if original is not None else first > 1
    members = {PANEL: first == 1, REFRESHMENT: fresh, "earlier refreshment": (first > 1) & ~fresh}
    margins = {"published margins": variance_of(design, first == 0)}
    if not _shares_clusters(survey):
        return pd.DataFrame(
            {x: variance_of(design, rows) for x, rows in members.items()} | margins
        ).T

    unclustered = survey.unclustered().design
    within = pd.DataFrame({x: variance_of(unclustered, rows) for x, rows in members.items()}).T
    by_person = within.sum().to_numpy()
    if original is not None:  # a person and their copies are alike for another reason
        person = pd.Series(np.r_[original, np.zeros(design.noise_rows, int)])
        as_clusters = Design.from_labels(len(person), person, None, "error")
        by_person = variance_of(replace(as_clusters, noise_rows=design.noise_rows), first > 0)
    between = variance_of(design, first > 0) - by_person
    # Strata, or chance, can leave less variance than people alone would give.
    within *= (1 + np.minimum(between, 0) / within.sum().clip(1e-300)).clip(0)
    return pd.concat([within, pd.DataFrame({"clusters": np.maximum(between, 0)} | margins).T])


def _shares_clusters(survey: SurveyData) -> bool:
    """Whether most fresh people live in the panel's clusters."""
    cluster = survey.design.apparent_clusters
    if cluster is None:
        return False
    fresh = survey.first > 1
    shared = np.isin(cluster[fresh], cluster[survey.first == 1])
    return bool(np.average(shared, weights=survey.count[fresh]) > thresholds.SHARED_CLUSTERS)


def _variance_function(answer: Answer) -> _VarianceOf:
    survey, influence = answer.correction.survey, answer.estimate.influence
    scores = influence.rows
    if influence.jackknife is not None:
        scores = influence.jackknife * influence.floor_factor
    by_replicates = (
        partial(_by_replicates, answer, Deviations(answer)) if answer.target.black_box else None
    )

    def variance_of(design: Design, rows: Array) -> Array:
        if not rows.any():
            return np.zeros(scores.shape[1])
        cov = design.covariance(scores * rows[:, None], survey.weight, survey.squared_weight)
        known = np.maximum(np.diag(cov), 0)
        if by_replicates is None:
            return known
        return np.where(answer.target.is_black_box, by_replicates(design, rows), known)

    return variance_of


def _by_replicates(answer: Answer, deviations: Deviations, design: Design, rows: Array) -> Array:
    """The variances when the design's replicates move the weights of these rows alone."""
    coefficients, rng = design.replicate_coefficients(_REPLICATES), np.random.default_rng(0)
    total = np.zeros(len(answer.target.names))
    for start in range(0, len(coefficients), BATCH):
        turns = np.arange(start, min(start + BATCH, len(coefficients)))
        multipliers = design.replicates(turns, answer.correction.survey.first, rng)
        moves = deviations.under(deviations.reweighting.under(np.where(rows, multipliers, 1)))
        total += coefficients[turns] @ moves**2
    return total


def _notes(plan: Plan, is_planned: bool) -> Iterator[str]:
    """Sentences on what the plan assumes."""
    scope, survey = plan.scope, plan.answers[0].correction.survey
    if is_planned:
        yield (
            f"There is no refreshment sample in wave {scope.horizon} yet. The stayers, weighted as "
            "if missing at random (MAR), stand for the people who would be drawn, with the panel's "
            "design. The standard errors are those of AN with that sample."
        )
        if lacking := [x for x in survey.waves[1:] if x not in scope.informed_waves]:
            yield f"Wave {listing(lacking)} has none either, and its step stays MAR."
    elif not set(scope.roles.waves) - {1}:
        yield "This assumption does not use the refreshment sample. To plan one, use 'an'."
    elif len(survey.refreshed) > 1:
        yield "The size is that of all refreshment samples together, in their present proportions."
    if _shares_clusters(survey):
        yield "The samples share their clusters, so a larger one has more people in each of them."
    elif survey.design.apparent_clusters is not None and survey.design.has_sampling_units:
        yield "Each sample has clusters of its own, so a larger one has more clusters of that size."
    if survey.calibrated:
        yield "The published margins keep their present weight, so other sizes may do better."
    if survey.design.fraction.any():
        yield "The finite-population correction stays as it is now."
    if plan.answers[0].is_stepwise.any():
        yield "A quantile near a heap does not follow these curves."
