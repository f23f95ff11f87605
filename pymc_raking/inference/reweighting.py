"""The stayers' masses under replicates of the whole correction, with its terms held fixed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.correction.interface import Correction
from pymc_raking.errors import ConvergenceError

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
        return self.correction.reweighted_masses(np.ones((1, len(self.correction.sample))))[0]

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
        sample, staying = self.correction.sample, self.correction.specification.staying
        multipliers = np.array([sample.design.resample(sample.first, rng) for _ in range(count)])
        drawn = staying.draw(count, rng) if draw_deltas and staying.has_prior else None
        return self.under(multipliers, drawn)

    def doubted_deltas(self) -> Iterator[Array]:
        """For each delta with a prior, how one of its sds moves the masses."""
        staying = self.correction.specification.staying
        spreads = np.array([delta.spread for delta in staying.interactions.values()])
        for step in np.diag(spreads)[spreads > 0]:
            ones = np.ones((2, len(self.correction.sample)))
            masses, reach = self.under(ones, staying.deltas + np.array([step, -step]))
            yield (masses[0] - masses[1]) / reach.sum()

    def moved(self, move: Array) -> Replicated:
        """One replicate that goes as much of this way as leaves each mass its half."""
        reach = 1 / max(1, 2 * np.max(-move / self.full))
        return Replicated((self.full + reach * move)[None], np.array([reach]))
