"""Resample clusters within strata, and refit everything."""

from functools import partial

import numpy as np

from pymc_raking._parallel import replicate
from pymc_raking._progress import progress
from pymc_raking._types import Array
from pymc_raking.data.sample import Sample
from pymc_raking.errors import RakingError
from pymc_raking.estimands.conditions import Target, bind
from pymc_raking.grid.placement import Level
from pymc_raking.inference.correction import Correction, Specification
from pymc_raking.inference.plugin import point_estimate


def run_bootstrap(
    units: Sample,
    specification: Specification,
    target: Target,
    level: Level,
    size: int,
    *,
    replications: int,
    seed: int,
    n_jobs: int | None,
    progressbar: bool,
) -> tuple[Array, dict[int, str]]:
    """Each replicate's theta, NaN where it failed; and why those failed."""
    theta, failures = np.full((replications, size), np.nan), {}
    refit = partial(_refit, units, specification, target, level)
    with progress("Bootstrap", replications, progressbar) as advance:
        for index, outcome in replicate(refit, seed, range(replications), n_jobs):
            if isinstance(outcome, str):
                failures[index] = outcome
            else:
                theta[index] = outcome
            advance(1)
    return theta, dict(sorted(failures.items()))


def _refit(
    units: Sample,
    specification: Specification,
    target: Target,
    level: Level,
    rng: np.random.Generator,
) -> Array | str:
    try:
        correction = Correction(units.resample(rng).collapse()[0], specification)
        # Bound to the full sample, the parameters mean the same in every replicate.
        return point_estimate(correction, bind(target, units), level)
    except RakingError as error:
        return f"{type(error).__name__}: {error}"
