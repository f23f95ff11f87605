"""Give the draws of a share the shape of Korn and Graubard's interval.

For a count of x among an effective n, that interval has its upper limit from Beta(x + 1, n - x),
and its lower from Beta(x, n - x + 1). The Bayesian bootstrap has Beta(x, n - x) at both ends, which
is too short for a small count and has no width for none. So the draw of rank u, between zero and
one, becomes the quantile u of::

    Beta(x + a, n - x + 1 - a),   a = u ** rivals

That is one imaginary respondent, who joins this cell with the chance that it outranks its `rivals`:
the row's other cells, or the share's complement. Half a count in each cell would pull the commonest
cell of a long row down, and would rule out a true zero. Nobody is added to a cell that is not rare,
nor where `rivals` is `None`, as when a family's shape gives every cell some mass.
"""

from typing import NamedTuple
from zlib import crc32

import numpy as np
from scipy.special import betaincinv, ndtr

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.results.intervals import NOBODY

#: A draw's seed is a position in a table of ranks, so their number is part of the file format.
SEEDS = 2**14
#: The ranks at which the quantiles are found. Draws between them are interpolated.
_RANKS = ndtr(np.linspace(-7, 7, 141))
#: The least effective sample size, for a share that varies from zero to one.
_LEAST_SIZE = 0.1
#: An empty cell has up to this part of a person in any draw, so that its logarithm exists.
_TRACE = 1e-3


class Share(NamedTuple):
    """One share, whose draws vary as if among `size` people, and need `ratio` times that spread."""

    name: str
    estimate: float
    size: float
    ratio: float
    rivals: int | None

    @property
    def _count(self) -> float:
        """The effective number of people on its rarer side."""
        return min(self.estimate, 1 - self.estimate) * max(self.size, _LEAST_SIZE)

    @property
    def is_empty(self) -> bool:
        """Whether its interval is nearly all the imaginary respondent's."""
        return self.rivals is not None and self._count < thresholds.EMPTY_COUNT

    def widened(self, draws: Array, seeds: Array) -> Array:
        size = max(self.size, _LEAST_SIZE)
        if self.is_empty:
            return self._with_ranks_of_their_own(draws, seeds, size / self.ratio**2)
        rivals = self.rivals if self._count / self.ratio**2 < thresholds.RARE_COUNT else None
        is_fixed = size > 1 / NOBODY or self._count < NOBODY
        if is_fixed or (rivals is None and self.ratio == 1):
            return draws
        before = _quantiles(self.estimate, size, None)
        return np.interp(draws, before, _quantiles(self.estimate, size / self.ratio**2, rivals))

    def _with_ranks_of_their_own(self, draws: Array, seeds: Array, size: float) -> Array:
        """An empty cell's draws are all alike, so their ranks come from its name and the seeds."""
        ranks = np.random.default_rng(crc32(self.name.encode())).random(SEEDS)[seeds]
        quantiles = _quantiles(max(min(self.estimate, 1 - self.estimate), 0), size, self.rivals)
        least = np.minimum(np.interp(ranks, _RANKS, quantiles) + _TRACE * ranks / size, 1)
        if self.estimate < 1 / 2:
            return np.maximum(draws, least)
        # A cell that fills a longer row gives way to the imaginary respondents of the others.
        return np.minimum(draws, 1 - least) if self.rivals == 1 else draws


def _quantiles(share: float, size: float, rivals: int | None) -> Array:
    inside, outside = size * share, size * (1 - share)
    if rivals is None:
        return betaincinv(inside, outside, _RANKS)
    joins = _RANKS**rivals
    return betaincinv(inside + joins + 1e-12, outside + 1 - joins, _RANKS)
