"""The stayers' masses under replicates of the whole correction, with its terms held fixed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_raking.common.types import Array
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
        masses, reach = (
            np.full((len(multipliers), len(self.full)), np.nan),
            np.ones(len(multipliers)),
        )
        centre = self.correction.specification.staying.deltas
        for _ in range(_HALVINGS):
            own = 1 + reach[:, None] * (multipliers - 1)
            if (ready := np.isnan(masses[:, 0]) & (own >= 0).all(axis=1)).any():
                moved = (
                    None if deltas is None else (centre + reach[:, None] * (deltas - centre))[ready]
                )
                masses[ready] = self.correction.reweighted_masses(own[ready], moved)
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
        """For each delta with a prior, masses that differ by the effect of one of its sds."""
        staying, ones = (
            self.correction.specification.staying,
            np.ones((2, len(self.correction.sample))),
        )
        for step in (
            np.diag([x.spread for x in staying.interactions.values()]) if staying.has_prior else ()
        ):
            if step.any():
                masses, reach = self.under(ones, staying.deltas + np.array([step, -step]))
                yield (masses[0] - masses[1]) / reach.sum()
