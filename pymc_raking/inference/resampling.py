"""The stayers' masses under replicates of the whole correction, with its terms held fixed.

Theta under replicates of the whole correction: the data's own, or those of a bootstrap.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, with_covariance
from pymc_raking.common.running import progress, progress_is_wanted, replicate
from pymc_raking.correction.interface import Correction
from pymc_raking.errors import ConvergenceError, listing, warn
from pymc_raking.estimands.conditions import Conditions
from pymc_raking.inference.plan import Answer
from pymc_raking.survey.design import ReplicateDesign

#: Replicates that are raked together, and that make one step of a progress bar.
BATCH = 25
_HALVINGS = 12


class Replicated(NamedTuple):
    #: A row for each replicate.
    masses: Array
    #: How much of its departure from the full sample each one makes.
    reach: Array


@dataclass(frozen=True)
class Reweighting:
    """Of a correction on the respondents, whose sample has a row for each unit."""

    correction: Correction

    @cached_property
    def full(self) -> Array:
        return self.correction.reweighted_masses(np.ones((1, len(self.correction.survey))))[0]

    def under(self, multipliers: Array, deltas: Array | None = None) -> Replicated:
        """A replicate that has negative weights or cannot be raked goes only part of the way.

        As in Fay's method, its deviation is then scaled up by as much.
        """
        reach = np.ones(len(multipliers))
        masses = np.full((len(reach), len(self.full)), np.nan)
        centre = self.correction.specification.staying.deltas
        for _ in range(_HALVINGS):
            own = 1 + reach[:, None] * (multipliers - 1)
            if (ready := np.isnan(masses[:, 0]) & (own >= 0).all(axis=1)).any():
                near = [] if deltas is None else [centre + reach[:, None] * (deltas - centre)]
                masses[ready] = self.correction.reweighted_masses(*(x[ready] for x in (own, *near)))
            if not (failed := np.isnan(masses[:, 0])).any():
                return Replicated(masses, reach)
            reach[failed] /= 2
        raise ConvergenceError(
            "The stayers can only just reach the margins, so no replicate near the full sample can "
            "be raked. Merge small levels, or balance fewer terms with Empirical(formula)."
        )

    def resampled(self, count: int, rng: np.random.Generator, draw_deltas: bool) -> Replicated:
        """Rao and Wu's bootstrap of the design's clusters, in all samples at once."""
        survey, staying = self.correction.survey, self.correction.specification.staying
        multipliers = np.array([survey.design.resample(survey.first, rng) for _ in range(count)])
        drawn = staying.draw(count, rng) if draw_deltas and staying.has_prior else None
        return self.under(multipliers, drawn)

    def delta_perturbations(self) -> Iterator[Array]:
        """For each delta with a prior, how one of its sds moves the masses."""
        staying = self.correction.specification.staying
        spreads = np.array([delta.spread for delta in staying.interactions.values()])
        for step in np.diag(spreads)[spreads > 0]:
            ones = np.ones((2, len(self.correction.survey)))
            masses, reach = self.under(ones, staying.deltas + np.array([step, -step]))
            yield (masses[0] - masses[1]) / reach.sum()

    def moved(self, move: Array) -> Replicated:
        """One replicate that goes as much of this way as leaves each mass its half."""
        reach = 1 / max(1, 2 * np.max(-move / self.full))
        return Replicated((self.full + reach * move)[None], np.array([reach]))


@dataclass(frozen=True)
class _Deviations:
    """How far batches of replicates move theta, where each stayer is a cell."""

    reweighting: Reweighting
    conditions: Conditions
    theta: Array
    draw_deltas: bool = False

    @classmethod
    def of(cls, answer: Answer, draw_deltas: bool = False) -> "_Deviations":
        correction, refined = answer.correction, answer.estimate
        conditions = answer.target.on(correction.raker(refined.adequate).cells)
        return cls(Reweighting(correction), conditions, refined.result.theta, draw_deltas)

    def under(self, replicated: Replicated) -> Array:
        moved = self.conditions.solve(replicated.masses[..., None, None]) - self.theta
        return moved / replicated.reach[:, None]

    def __call__(self, rng: np.random.Generator) -> Array:
        return self.under(self.reweighting.resampled(BATCH, rng, self.draw_deltas))


def resampled_deviations(
    answer: Answer,
    count: int,
    seed: int,
    advance: Callable[[float], None],
    n_jobs: int | None = None,
    draw_deltas: bool = False,
) -> Array:
    """How far each of so many bootstrap replicates moves theta, with the terms held fixed."""
    batches, batch_deviations = {}, _Deviations.of(answer, draw_deltas)
    for index, found in replicate(batch_deviations, seed, range(-(-count // BATCH)), n_jobs):
        batches[index] = found[: count - index * BATCH]
        advance(len(batches[index]))
    return _varying(answer, np.vstack([batches[index] for index in sorted(batches)]))


def _varying(answer: Answer, values: Array) -> Array:
    """Nothing else would tell that a user's function has no standard error."""
    size = np.abs(answer.estimate.result.theta)
    constant = answer.target.is_black_box & (np.ptp(values, axis=0) <= 1e-12 * size)
    if len(values) > 1 and constant.any():
        warn(
            f"{listing(np.array(answer.target.names, object)[constant])} is the same under all "
            "weights, so it has no standard error. Check that the function uses the weights; a "
            "quantile may lie deep within a heap."
        )
    return values


def _black_box_deviations(answer: Answer, design: ReplicateDesign) -> Array:
    """Without an influence to fall back on, every replicate must be raked and evaluated."""
    own, parts, count = _Deviations.of(answer), [], design.factors.shape[1]
    with progress("Replicates", count, progress_is_wanted()) as advance:
        for start in range(0, count, BATCH):
            parts.append(own.under(own.reweighting.under(design.factors.T[start : start + BATCH])))
            advance(len(parts[-1]))
    return _varying(answer, np.vstack(parts))


def replicate_deviations(answer: Answer) -> Array:
    """How far each of the data's own replicates moves theta."""
    correction, target, refined = answer.correction, answer.target, answer.estimate
    design = correction.survey.design
    assert isinstance(design, ReplicateDesign)
    influence, weight = refined.result.influence.rows, correction.survey.weight
    if target.black_box:
        deviations = _black_box_deviations(answer, design)
    else:
        # Nothing can be raked with negative weights, so those few enter through their influence.
        negative = np.minimum(design.factors, 0).T
        multipliers = np.vstack([np.ones(len(design.factors)), design.factors.T - negative])
        full, *replicates = correction.reweighted_theta(target, multipliers, refined.adequate)
        deviations = np.array(replicates) - full + (negative * weight) @ influence
    if failed := np.isnan(deviations).any(axis=1).sum():
        warn(
            f"{failed} of {len(deviations)} replicates could not be raked or solved, and their "
            "estimates are linear approximations. Some level or group is too small: merge it."
        )
    # A jackknife cannot measure the spread of a quantile, which moves in steps.
    stepwise = target.on(correction.raker(refined.adequate).cells).stepwise(len(target.names))
    linear = design.deviations(influence, weight)
    return np.where(np.isnan(deviations) | stepwise, linear, deviations)


def design_covariance(answer: Answer) -> Array:
    """The plug-in's variance: by refitting if there are replicates, and else the sandwich."""
    design = answer.correction.survey.design
    if isinstance(design, ReplicateDesign):
        pooling = answer.estimate.result.influence.prior_cov
        return design.variance(replicate_deviations(answer)) + pooling
    return with_black_box(answer, answer.estimate.result.cov)


def with_black_box(answer: Answer, cov: Array) -> Array:
    """A variance from the influence, completed by replicates for parameters that have none."""
    design, known = answer.correction.survey.design, ~answer.target.is_black_box
    if known.all():
        return cov
    if isinstance(design, ReplicateDesign):
        return design.variance(replicate_deviations(answer))
    count = thresholds.STATISTIC_REPLICATES
    with progress("Replicates", count, progress_is_wanted()) as advance:
        deviations = resampled_deviations(answer, count, 0, advance)
    if known.any():  # these keep the variance that they have alone
        own = np.nan_to_num(deviations[:, known])
        deviations[:, known] = with_covariance(own, cov[np.ix_(known, known)])
    return np.atleast_2d(np.cov(deviations.T))


def spread_as_the_replicates(answer: Answer, draws: Array) -> Array:
    """Draws of the masses follow the data's own replicates only along a known influence."""
    black_box, solved = answer.target.is_black_box, np.isfinite(draws).all(axis=1)
    if not black_box.any() or solved.sum() < 2:
        return draws
    if isinstance(answer.correction.survey.design, ReplicateDesign):
        own, cov = _Deviations.of(answer), design_covariance(answer)
        for move in own.reweighting.delta_perturbations():
            slope = own.under(own.reweighting.moved(move))
            cov = cov + slope.T @ slope
        cells, draws = np.ix_(solved, black_box), draws.copy()
        draws[cells] = with_covariance(draws[cells], cov[np.ix_(black_box, black_box)])
    _varying(answer, draws[solved])
    return draws
