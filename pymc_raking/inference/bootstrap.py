"""Resample clusters within strata, and refit everything."""

from dataclasses import dataclass

import numpy as np

from pymc_raking.common.types import Array
from pymc_raking.common.verdicts import warn_of_failures
from pymc_raking.correction.interface import Specification
from pymc_raking.data.design.replicates import ReplicateDesign
from pymc_raking.data.sample import Sample
from pymc_raking.errors import ConvergenceError, RakingError, warn
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.grid.placement import Level
from pymc_raking.inference.evidence import evidence_of
from pymc_raking.inference.fitting import doubt_about_deltas, imputation_attrs
from pymc_raking.inference.plan import Plan
from pymc_raking.inference.plugin import point_estimate
from pymc_raking.inference.replication import replicate_deviations
from pymc_raking.results.estimates import Bootstrap
from pymc_raking.results.pooling import pooled
from pymc_raking.running.parallel import replicate
from pymc_raking.running.progress import progress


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
    if check:
        warn_of_failures(evidence_of(plan).table("checks"))
    answers = plan.answers
    estimates = [answer.estimate.result.theta for answer in answers]
    attrs = plan.attrs("bootstrap") | {"forced": plan.forced, **imputation_attrs(estimates)}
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
    refits = [
        Refit(copy.units, plan.scope.specification, answer.target, answer.estimate.adequate)
        for answer, copy in zip(plan.answers, plan.scope.copies, strict=True)
    ]
    theta, failures = np.full((replications, len(plan.names)), np.nan), {}
    with progress("Bootstrap", replications, progressbar) as advance:
        for copy, refit in enumerate(refits):
            own = range(copy, replications, len(refits))
            for index, outcome in replicate(refit, seed, own, n_jobs):
                if isinstance(outcome, str):
                    failures[index] = outcome
                else:
                    theta[index] = outcome
                advance(1)
    if failures:
        message = (
            f"{len(failures)} of {replications} replicates failed. The first: "
            f"{failures[min(failures)]}"
        )
        if len(failures) > replications - 2:
            raise ConvergenceError(message)
        warn(f"{message} The spread of the rest understates the uncertainty.")
    return theta, dict(sorted(failures.items()))
