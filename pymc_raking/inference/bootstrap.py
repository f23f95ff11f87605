"""Resample clusters within strata, and refit everything."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_raking.common.types import Array
from pymc_raking.correction.interface import Problem, Specification
from pymc_raking.data.sample import Sample
from pymc_raking.errors import ConvergenceError, RakingError, warn
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.grid.placement import Level
from pymc_raking.inference.plugin import point_estimate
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
            correction = self.specification.with_staying(staying).correct(sample, self.target)
            return point_estimate(Problem(correction, self.target), self.level)
        except RakingError as error:
            return f"{type(error).__name__}: {error}"


def run_bootstrap(
    refits: Sequence[Refit],
    size: int,
    *,
    replications: int,
    seed: int,
    n_jobs: int | None,
    progressbar: bool,
) -> tuple[Array, dict[int, str]]:
    """Each replicate's theta, NaN where it failed; and why those failed.

    The replicates take the imputations in turn.
    """
    theta, failures = np.full((replications, size), np.nan), {}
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
