"""Whether there are enough imputations to pool draws."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_raking.common.types import Array
from pymc_raking.common.verdicts import Check, at_most

_SHORTFALL = 0.05


def pooling_checks(by_copy: Sequence[Array]) -> Iterator[Check]:
    """Pooled draws ignore that the imputations are few, which Rubin's rules allow for."""
    by_copy = [x[np.isfinite(x).all(axis=1)] for x in by_copy]
    copies = len(by_copy)
    if copies == 1 or min(map(len, by_copy)) < 2:
        return
    within = np.array([draws.var(axis=0, ddof=1) for draws in by_copy])
    noise = np.mean([own / len(draws) for own, draws in zip(within, by_copy, strict=True)], axis=0)
    between = np.maximum(np.var([x.mean(axis=0) for x in by_copy], axis=0, ddof=1) - noise, 0)
    pooled, rubin = (within.mean(axis=0) + (1 + sign / copies) * between for sign in (-1, 1))
    shortfall = 1 - np.sqrt((pooled + 1e-300) / (rubin + 1e-300)).min()
    yield at_most(
        "spread lost by pooling",
        shortfall,
        _SHORTFALL,
        f"With {copies} imputations, pooled draws spread {shortfall:.0%} less than Rubin's rules "
        "ask. Make more imputations, or report model.fit.",
    )
