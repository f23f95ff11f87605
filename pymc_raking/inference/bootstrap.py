"""Resample clusters within strata, and refit everything."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.common.display import warn_of_failures
from pymc_raking.common.running import progress, replicate
from pymc_raking.correction.interface import Specification
from pymc_raking.errors import ConvergenceError, RakingError, warn
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.grid.placement import Level
from pymc_raking.inference.evidence import evidence_of
from pymc_raking.inference.fitting import doubt_about_deltas, imputation_attrs
from pymc_raking.inference.plan import Plan
from pymc_raking.inference.plugin import point_estimate
from pymc_raking.inference.replication import replicate_deviations, resampled_deviations
from pymc_raking.refusals import refuse
from pymc_raking.results.estimates import Bootstrap
from pymc_raking.results.pooling import pooled
from pymc_raking.survey.design import ReplicateDesign
from pymc_raking.survey.sample import Sample


@dataclass(frozen=True)
class Refit:
    """One replicate: its theta, or why there is none."""

    #: One row per respondent.
    units: Sample
    specification: Specification
    #: Bound to the full sample, so that the parameters mean the same in every replicate.
    target: BoundTarget
    level: Level

    def __call__(self, rng: np.random.Generator) -> Array | str:
        try:
            sample, staying = self.units.resample(rng).collapse()[0], self.specification.staying
            if staying.has_prior:
                staying = staying.at(
                    dict(zip(staying.interactions, staying.draw(1, rng)[0], strict=True))
                )
            correction = self.specification.under(staying=staying).correct(sample, self.target)
            return point_estimate(correction, self.target, self.level)
        except RakingError as error:
            return f"{type(error).__name__}: {error}"


def bootstrapped(
    plan: Plan, replications: int, check: bool, n_jobs: int | None, seed: int, progressbar: bool
) -> Bootstrap:
    if plan.answers[0].correction.pools:
        refuse("density=Ordinal()", "bootstrap")
    if check:
        warn_of_failures(evidence_of(plan).table("checks"))
    else:
        plan.answers[0].warn_of_lone_stayers()
    answers = plan.answers
    estimates = [answer.estimate.result.theta for answer in answers]
    attrs = plan.attrs("bootstrap") | plan.forced_attrs() | imputation_attrs(estimates)
    attrs |= plan.interval_attrs()
    designs = [copy.sample.design for copy in plan.scope.copies]
    if supplied := [design for design in designs if isinstance(design, ReplicateDesign)]:
        if not check:
            answers[0].warn_of_single_clusters()
        deviations = [replicate_deviations(answer) for answer in answers]
        theta, cov = pooled(estimates, list(map(ReplicateDesign.variance, supplied, deviations)))
        replicates, cov = theta + np.mean(deviations, axis=0), cov + doubt_about_deltas(plan)
        return Bootstrap(plan.names, theta, replicates, {}, attrs, cov, supplied[0].variance)
    replicates, failures = _resampled(plan, replications, n_jobs, seed, progressbar)
    return Bootstrap(plan.names, np.mean(estimates, axis=0), replicates, failures, attrs)


def _resampled(
    plan: Plan, replications: int, n_jobs: int | None, seed: int, progressbar: bool
) -> tuple[Array, dict[int, str]]:
    """Each replicate's theta, NaN where it failed; and why those failed.

    The replicates take the imputations in turn.
    """
    theta, failures = np.full((replications, len(plan.names)), np.nan), {}
    with progress("Bootstrap", replications, progressbar) as advance:
        for copy in range(len(plan.answers)):
            own = range(copy, replications, len(plan.answers))
            for index, outcome in _outcomes(plan, copy, own, seed, n_jobs, advance):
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
    copy: int,
    indices: range,
    seed: int,
    n_jobs: int | None,
    advance: Callable[[float], None],
) -> Iterator[tuple[int, Array | str]]:
    answer, scope = plan.answers[copy], plan.scope
    if scope.by_unit:  # a user's code sees the same rows each time, under other weights
        workers = n_jobs if answer.target.opaque else 1  # a bambi model cannot be sent to one
        moves = resampled_deviations(answer, len(indices), seed + copy, advance, workers, True)
        for index, theta in zip(indices, answer.estimate.result.theta + moves, strict=True):
            yield index, theta if np.isfinite(theta).all() else "It has no root or maximum."
        return
    refit = Refit(
        scope.copies[copy].units, scope.specification, answer.target, answer.estimate.adequate
    )
    for outcome in replicate(refit, seed, indices, n_jobs):
        advance(1)
        yield outcome
