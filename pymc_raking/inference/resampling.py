"""Replicates of `Empirical`'s whole correction: reweight the samples, and solve again.

The balance terms stay as they are in the full sample, and each stayer keeps a row. That is what a
user's own function needs, and what exported replicate weights are made of.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.common.running import progress, progress_is_wanted, replicate
from pymc_raking.correction.draws import BATCH
from pymc_raking.correction.empirical import EmpiricalCorrection
from pymc_raking.correction.empirical_retention import RakedStayers
from pymc_raking.correction.interface import Correction
from pymc_raking.errors import ConvergenceError, listing, warn
from pymc_raking.inference.plan import Answer
from pymc_raking.survey.design import ReplicateDesign

_HALVINGS = 12


class Replicated(NamedTuple):
    """The stayers' masses in some replicates, a row for each."""

    masses: Array
    #: The part of its departure from the full sample that each replicate makes: one less Fay's rho.
    reach: Array
    #: The multipliers and any deltas that were used in the end.
    multipliers: Array | None = None
    deltas: Array | None = None


class Reweighting:
    """The stayers' masses under other design weights, for `Empirical` on a row for each unit."""

    def __init__(self, correction: Correction) -> None:
        assert isinstance(correction, EmpiricalCorrection)
        self.survey, self.chain = correction.survey, correction.chain
        self._staying = correction.staying

    @cached_property
    def full(self) -> Array:
        """The full sample's masses, found as a replicate's are, so that rounding cancels."""
        return self._masses(np.ones((1, len(self.survey))))[0]

    def _masses(self, multipliers: Array, deltas: Array | None = None) -> Array:
        return self.chain.redraw(multipliers, deltas)[..., 0, 0]

    def under(self, multipliers: Array, deltas: Array | None = None) -> Replicated:
        """The replicates with these multipliers on the weights, and these deltas if they vary.

        One that has negative weights or cannot be raked is moved towards the full sample until it
        can be. As in Fay's method, its deviation is to be scaled up by as much.
        """
        reach, centre = np.ones(len(multipliers)), self._staying.deltas
        masses = np.full((len(reach), len(self.full)), np.nan)
        for _ in range(_HALVINGS):
            shrunk = 1 + reach[:, None] * (multipliers - 1)
            ready = np.isnan(masses[:, 0]) & (shrunk >= 0).all(axis=1)
            near = None if deltas is None else centre + reach[:, None] * (deltas - centre)
            if ready.any():
                masses[ready] = self._masses(shrunk[ready], None if near is None else near[ready])
            failed = np.isnan(masses[:, 0])
            if not failed.any():
                return Replicated(masses, reach, shrunk, near)
            reach[failed] /= 2
        raise ConvergenceError(
            "The stayers can only just reach the margins, so no replicate near the full sample can "
            "be raked. Merge small levels, or balance fewer terms with Empirical(formula)."
        )

    def resampled(self, count: int, rng: np.random.Generator, draw_deltas: bool) -> Replicated:
        """Rao and Wu's bootstrap of the design's clusters, in all samples at once."""
        survey, staying = self.survey, self._staying
        multipliers = np.array([survey.design.resample(survey.first, rng) for _ in range(count)])
        deltas = staying.draw(count, rng) if draw_deltas and staying.has_prior else None
        return self.under(multipliers, deltas)

    def delta_perturbations(self) -> Iterator[Array]:
        """For each delta with a prior, the change in the masses for one prior sd."""
        spreads = np.array([delta.spread for delta in self._staying.interactions.values()])
        for step in np.diag(spreads)[spreads > 0]:
            ones = np.ones((2, len(self.survey)))
            masses, reach, *_ = self.under(ones, self._staying.deltas + np.array([step, -step]))
            yield (masses[0] - masses[1]) / reach.sum()

    def perturbed(self, perturbation: Array) -> Replicated:
        """One replicate along a perturbation, shortened so that no mass falls by more than half."""
        reach = 1 / max(1, 2 * np.max(-perturbation / self.full))
        return Replicated((self.full + reach * perturbation)[None], np.array([reach]))


class Deviations:
    """How far replicates move theta from the full sample's. Calling it gives a bootstrap batch."""

    def __init__(self, answer: Answer, draw_deltas: bool = False) -> None:
        self.reweighting = Reweighting(answer.correction)
        self._target, self._staying = answer.target, answer.correction.staying
        self._conditions = answer.target.on(answer.solution.cells)
        self._theta, self._draw_deltas = answer.estimate.theta, draw_deltas

    def under(self, replicated: Replicated) -> Array:
        theta = self._conditions.solve(replicated.masses[..., None, None])
        if self._target.steps:  # they need each step's masses, which only a new raking gives
            raked = RakedStayers(
                self.reweighting.chain, self._staying, replicated.multipliers, replicated.deltas
            )
            self._target.add_staying(theta, raked)
        return (theta - self._theta) / replicated.reach[:, None]

    def __call__(self, rng: np.random.Generator) -> Array:
        return self.under(self.reweighting.resampled(BATCH, rng, self._draw_deltas))


def resampled_deviations(
    answer: Answer,
    count: int,
    seed: int,
    advance: Callable[[float], None],
    n_jobs: int | None = None,
    draw_deltas: bool = False,
) -> Array:
    """How far each of so many bootstrap replicates moves theta."""
    batches, indices = {}, range(ceil(count / BATCH))
    for index, found in replicate(Deviations(answer, draw_deltas), seed, indices, n_jobs):
        batches[index] = found[: count - index * BATCH]
        advance(len(batches[index]))
    deviations = np.vstack([batches[index] for index in indices])
    warn_if_constant(answer, deviations)
    return deviations


def supplied_deviations(answer: Answer, design: ReplicateDesign) -> Array:
    """How far each of the data's own replicates moves theta, with no linear approximation."""
    deviations, parts, count = Deviations(answer), [], design.factors.shape[1]
    with progress("Replicates", count, progress_is_wanted()) as advance:
        for start in range(0, count, BATCH):
            multipliers = design.factors.T[start : start + BATCH]
            parts.append(deviations.under(deviations.reweighting.under(multipliers)))
            advance(len(parts[-1]))
    moves = np.vstack(parts)
    warn_if_constant(answer, moves)
    return moves


def warn_if_constant(answer: Answer, values: Array) -> None:
    """Warn if a user's function is the same in all replicates or draws: nothing else would tell."""
    if len(values) < 2:
        return
    size = np.abs(answer.estimate.theta)
    constant = answer.target.is_black_box & (np.ptp(values, axis=0) <= 1e-12 * size)
    if constant.any():
        warn(
            f"{listing(np.array(answer.target.names, object)[constant])} is the same under all "
            "weights, so it has no standard error. Check that the function uses the weights; a "
            "quantile may lie deep within a heap."
        )
