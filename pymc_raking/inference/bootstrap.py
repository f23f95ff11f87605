"""The bootstrap of the whole correction, and replicate weights for other software.

`bootstrapped` resamples clusters within strata, and refits everything. `exported` gives the
stayers' weights under replicates, in whose columns every source of variance adds up.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array
from pymc_raking.common.display import warn_of_failures
from pymc_raking.common.running import progress, replicate
from pymc_raking.correction.attrition import StayingModel
from pymc_raking.correction.empirical import WEIGHTS_PER_CALL
from pymc_raking.errors import ConvergenceError, RakingError, warn
from pymc_raking.inference.fitting import evidence_of, imputation_attrs
from pymc_raking.inference.plan import Plan
from pymc_raking.inference.resampling import Reweighting, resampled_deviations
from pymc_raking.inference.variance import (
    delta_prior_covariance,
    replicate_deviations,
    supplied_design,
)
from pymc_raking.refusals import refuse
from pymc_raking.results.estimates import Bootstrap
from pymc_raking.results.intervals import rubins_rules
from pymc_raking.results.weights import ExportedNames, ReplicateWeights
from pymc_raking.survey.data import SurveyData
from pymc_raking.survey.design import ReplicateDesign


@dataclass(frozen=True)
class Refit:
    """Draws one bootstrap replicate, and gives its theta or the reason why it has none."""

    #: One row per respondent.
    units: SurveyData
    staying: StayingModel
    #: Its target is bound to the full sample, so the parameters mean the same in every replicate.
    estimator: Callable[[SurveyData, StayingModel], Array]

    def __call__(self, rng: np.random.Generator) -> Array | str:
        try:
            survey, staying = self.units.resample(rng).collapse()[0], self.staying
            if staying.has_prior:
                deltas = staying.draw(1, rng)[0]
                staying = staying.at(dict(zip(staying.interactions, deltas, strict=True)))
            return self.estimator(survey, staying)
        except RakingError as error:
            return f"{type(error).__name__}: {error}"


def bootstrapped(
    plan: Plan, replications: int, check: bool, n_jobs: int | None, seed: int, progressbar: bool
) -> Bootstrap:
    """The plan's `Bootstrap`, from the data's own replicates if it has any."""
    answers = plan.answers
    designs = list(filter(None, map(supplied_design, answers)))
    if answers[0].partially_pooled:
        refuse("density=Ordinal()", "bootstrap")
    if check:
        warn_of_failures(evidence_of(plan).table("checks"))
    else:
        answers[0].warn_of_missing_variance(of_clusters=bool(designs))
    estimates = [answer.estimate.theta for answer in answers]
    attrs = plan.attrs("bootstrap") | plan.forced_attrs() | imputation_attrs(estimates)
    attrs |= plan.interval_attrs()
    if not designs:
        replicates, failures = _resampled(plan, replications, n_jobs, seed, progressbar)
        return Bootstrap(plan.names, np.mean(estimates, axis=0), replicates, failures, attrs)
    deviations = list(map(replicate_deviations, answers, designs))
    theta, cov = rubins_rules(estimates, list(map(ReplicateDesign.variance, designs, deviations)))
    replicates, cov = theta + np.mean(deviations, axis=0), cov + delta_prior_covariance(answers)
    return Bootstrap(plan.names, theta, replicates, {}, attrs, cov, designs[0].variance)


def _resampled(
    plan: Plan, replications: int, n_jobs: int | None, seed: int, progressbar: bool
) -> tuple[Array, dict[int, str]]:
    """Each replicate's theta, NaN where it failed; and why those failed.

    The replicates take the imputations in turn.
    """
    theta, failures = np.full((replications, len(plan.names)), np.nan), {}
    with progress("Bootstrap", replications, progressbar) as advance:
        for imputation in range(len(plan.answers)):
            indices = range(imputation, replications, len(plan.answers))
            for index, outcome in _outcomes(plan, imputation, indices, seed, n_jobs, advance):
                if isinstance(outcome, str):
                    failures[index] = outcome
                else:
                    theta[index] = outcome
    if failures:
        message = (
            f"{len(failures)} of {replications} replicates failed. The first: "
            f"{failures[min(failures)]}"
        )
        if len(failures) > replications - 2:
            raise ConvergenceError(message)
        warn(f"{message} The spread of the rest understates the uncertainty.")
    return theta, dict(sorted(failures.items()))


def _outcomes(
    plan: Plan,
    imputation: int,
    indices: range,
    seed: int,
    n_jobs: int | None,
    advance: Callable[[float], None],
) -> Iterator[tuple[int, Array | str]]:
    """Each replicate's index with its theta or the reason for its failure, for one imputation."""
    answer, scope = plan.answers[imputation], plan.scope
    if scope.by_unit:  # a user's code sees the same rows each time, under other weights
        workers = n_jobs if answer.target.black_box else 1  # a bambi model cannot be sent to one
        moves = resampled_deviations(
            answer, len(indices), seed + imputation, advance, workers, True
        )
        for index, theta in zip(indices, answer.estimate.theta + moves, strict=True):
            yield index, theta if np.isfinite(theta).all() else "It has no root or maximum."
        return
    estimator = answer.solution.estimator(answer.target)
    refit = Refit(scope.imputations[imputation].units, scope.staying, estimator)
    for outcome in replicate(refit, seed, indices, n_jobs):
        advance(1)
        yield outcome


class _Replicate(NamedTuple):
    #: The stayers' masses in the imputations where it differs from the full sample.
    masses: dict[int, Array]
    #: What its squared deviation is multiplied by.
    coefficient: float


def exported(plan: Plan, count: int, rng: np.random.Generator) -> ReplicateWeights:
    """The stayers' weights and replicates, with imputations stacked at the same total."""
    evidence, imputations = evidence_of(plan), [Reweighting(x.correction) for x in plan.answers]
    warn_of_failures(evidence.table("checks"))
    design_replicates = [
        x for k in range(len(imputations)) for x in _design_replicates(imputations, k, count, rng)
    ]
    replicates = [
        *design_replicates,
        *_delta_replicates(imputations),
        *_imputation_replicates(imputations),
    ]
    columns: dict[str, dict[int, Array]] = {"weight": {}}
    columns |= {f"replicate_{k}": x.masses for k, x in enumerate(replicates, 1)}
    size = np.mean([len(imputation.full) for imputation in imputations])
    table = {
        name: size * np.concatenate([masses.get(k, x.full) for k, x in enumerate(imputations)])
        for name, masses in columns.items()
    }
    coefficients = np.array([x.coefficient for x in replicates])
    scale = float(np.median(coefficients[coefficients > 0]))
    names = ExportedNames().avoiding(plan.scope.panel._units.roles.taken_names)
    return ReplicateWeights(
        pd.DataFrame(table, evidence.table("attrition").index),
        scale,
        coefficients / scale,
        min(plan.scope.degrees_of_freedom, len(design_replicates) - 1),
        plan.attrs("replicate weights") | {"names_in_file": list(names)},
    )


def _design_replicates(
    imputations: list[Reweighting], position: int, count: int, rng: np.random.Generator
) -> Iterator[_Replicate]:
    """The design's replicates in one imputation. In all at once, their noise would cancel.

    One that was shortened to the fraction `reach`, to keep its weights positive, counts for more.
    """
    reweighting, survey = imputations[position], imputations[position].survey
    coefficients = survey.design.replicate_coefficients(count)
    turns = np.arange(position, len(coefficients), len(imputations))
    for part in np.array_split(turns, 1 + len(turns) * len(survey) // WEIGHTS_PER_CALL):
        if len(part):
            found = reweighting.under(survey.design.replicates(part, survey.first, rng))
            for masses, reach, coefficient in zip(
                found.masses, found.reach, coefficients[part], strict=True
            ):
                yield _Replicate({position: masses}, coefficient * (len(imputations) / reach) ** 2)


def _delta_replicates(imputations: list[Reweighting]) -> Iterator[_Replicate]:
    """A replicate for each delta with a prior, which carries that prior's variance."""
    for moves in zip(*(x.delta_perturbations() for x in imputations), strict=True):
        pairs = list(zip(imputations, moves, strict=True))
        reach = min(imputation.perturbed(move).reach[0] for imputation, move in pairs)
        yield _Replicate({k: x.full + reach * move for k, (x, move) in enumerate(pairs)}, reach**-2)


def _imputation_replicates(imputations: list[Reweighting]) -> Iterator[_Replicate]:
    """A replicate for each imputation alone, which gives Rubin's variance between them."""
    count = len(imputations)
    if count == 1:
        return
    for alone in range(count):
        masses = {k: np.zeros_like(x.full) for k, x in enumerate(imputations)}
        masses[alone] = count * imputations[alone].full
        yield _Replicate(masses, (1 + 1 / count) / (count - 1))
