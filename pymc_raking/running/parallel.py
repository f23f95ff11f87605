"""Independent replications through joblib, with results that do not depend on the workers."""

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from pymc_raking.common.arrays import random_generator
from pymc_raking.common.types import RandomSeed

Replicate = Callable[[np.random.Generator], Any]
_TASKS_PER_WORKER = 8
replicating = ContextVar("replicating", default=False)


def entropy(random_seed: RandomSeed) -> int:
    """One integer from which every replication's own stream follows."""
    return int(random_generator(random_seed).integers(2**62))


def replicate(
    function: Replicate, seed: int, indices: Sequence[int], n_jobs: int | None
) -> Iterator[tuple[int, Any]]:
    """Yield each index with its result, as they finish. The active joblib back end runs them."""
    from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

    try:
        streaming = Parallel(n_jobs, return_as="generator_unordered")
    except ValueError:  # this back end returns whole lists, and cannot pickle a lambda
        wrapped = wrap_non_picklable_objects(function, keep_wrapper=False)
        size = _TASKS_PER_WORKER * effective_n_jobs(n_jobs)
        with Parallel(n_jobs) as parallel:
            for start in range(0, len(indices), size):
                part = indices[start : start + size]
                yield from parallel(delayed(_run)(wrapped, seed, index) for index in part)
    else:
        yield from streaming(delayed(_run)(function, seed, index) for index in indices)


def _run(function: Replicate, seed: int, index: int) -> tuple[int, Any]:
    before = replicating.set(True)
    try:
        return index, function(np.random.default_rng([seed, index]))
    finally:
        replicating.reset(before)
