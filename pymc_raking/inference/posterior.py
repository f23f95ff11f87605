"""Draws of gamma, pushed through raking to draws of theta."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_raking._arrays import matrix_power, scaled_inverse
from pymc_raking._progress import progress
from pymc_raking._threads import map_threads, single_threaded_blas
from pymc_raking._types import Array
from pymc_raking.densities.draws import Gammas, interior, read_draws, run_nuts
from pymc_raking.densities.factor import Factor
from pymc_raking.errors import DataError, listing
from pymc_raking.estimands.conditions import Bound
from pymc_raking.grid.placement import Level
from pymc_raking.grid.refinement import Refined, refine
from pymc_raking.inference.correction import Correction
from pymc_raking.inference.plugin import Quality, rake_at, require_root
from pymc_raking.inference.raked import Raked

#: Cells raked at a time. Small enough to stay in cache, and to keep memory flat in the draws.
_CHUNK_CELLS = 400_000
_PILOT_CELLS = 4_000_000
_PILOT_DRAWS = 12


@dataclass(frozen=True)
class Pilot:
    """A few draws of theta on one grid."""

    values: Array
    scale: Array
    quality: Quality


def draw_gammas(
    factors: Sequence[Factor],
    sampler: str,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    nuts_options: Mapping[str, Any],
) -> tuple[dict[Factor, Array], Any]:
    """Draws of every factor, and the trace of NUTS if it was needed."""
    by_nuts = [factor for factor in factors if sampler == "nuts" or not factor.conjugate]
    if by_nuts and sampler == "exact":
        raise DataError(f"The prior of {listing(by_nuts, 1)} is not conjugate. Use sampler='auto'.")
    gammas = {
        factor: factor.draw(chains * draws, rng) for factor in factors if factor not in by_nuts
    }
    if not by_nuts:
        return gammas, None
    trace = run_nuts(by_nuts, draws=draws, chains=chains, random_seed=rng, **nuts_options)
    gammas |= read_draws(by_nuts, trace.posterior)
    return {factor: gammas[factor] for factor in factors}, trace


def normal_draws(factors: Sequence[Factor]) -> dict[Factor, Array]:
    """A few rough posterior draws, to choose a grid before there are real ones."""
    rng, gammas = np.random.default_rng(0), {}
    for factor in factors:
        gammas[factor] = np.repeat(interior(factor), _PILOT_DRAWS, axis=0)
        own, cov = factor.informed(), scaled_inverse(factor.information(factor.estimate))
        gammas[factor][:, own] += rng.standard_normal((_PILOT_DRAWS, len(own))) @ matrix_power(
            cov, 0.5
        )
    return gammas


def choose_grid(correction: Correction, bound: Bound, gammas: Gammas) -> Refined[Pilot]:
    """Refine on a few draws, since draws reach further than the estimates do."""
    total = len(next(iter(gammas.values())))
    picks = np.unique(np.linspace(0, total - 1, _PILOT_DRAWS).astype(int))

    def evaluate(level: Level, insist: bool) -> Pilot:
        size = max(1, _PILOT_CELLS // correction.placement.size(level))
        parts, qualities = [], []
        for start in range(0, len(picks), size):
            chunk = {factor: x[picks[start : start + size]] for factor, x in gammas.items()}
            raked, tables, quality = rake_at(correction, chunk, level, insist or start > 0)
            parts.append(bound.on(raked.nodes.cells).solve(tables.joint))
            qualities.append(quality)
        theta = np.vstack(parts)
        solved = np.isfinite(theta).all(axis=1)
        if not solved.any():
            raked.require_solution(tables)
            require_root(theta[-1], bound)
        scale = theta[solved].std(axis=0) if solved.sum() > 1 else np.full(theta.shape[1], np.inf)
        return Pilot(theta, scale, qualities[0])

    return refine(correction.placement, evaluate, aim=1e-3)


def push_draws(
    correction: Correction, bound: Bound, gammas: Gammas, level: Level, progressbar: bool
) -> Array:
    """Theta for every draw; NaN where raking or the conditions have no solution."""
    raked = Raked(correction, correction.placement.nodes(level))
    conditions = bound.on(raked.nodes.cells)
    theta = np.empty((len(next(iter(gammas.values()))), len(bound.names)))
    size = int(np.clip(_CHUNK_CELLS // raked.nodes.size, 1, 1000))

    def push(start: int) -> int:
        part = slice(start, start + size)
        theta[part] = conditions.solve(
            raked.tables({x: gammas[x][part] for x in correction.factors}).joint
        )
        return len(theta[part])

    with single_threaded_blas(), progress("Raking draws", len(theta), progressbar) as advance:
        for count in map_threads(push, range(0, len(theta), size)):
            advance(count)
    theta[~np.isfinite(theta).all(axis=1)] = np.nan
    return theta
