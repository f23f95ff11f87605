"""Say, in the user's variables, why the stayers cannot be raked to the margins."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pymc_raking._types import Array
from pymc_raking.data.sample import INVARIANT, Column, Sample
from pymc_raking.data.sources import source_label
from pymc_raking.errors import SupportError, listing

PRIOR_REMEDY = "use model.sample with density=Categorical() or Chain(), whose prior fills the gap."


class UnseenLevels(NamedTuple):
    """Levels that the population has, but a sample needed for raking lacks."""

    column: Column
    codes: Array
    having: str
    lacking: str

    def __str__(self) -> str:
        column = self.column
        when = f" in wave {column.wave}" if column.wave else ""
        return (
            f"Level {listing(column.labels[k] for k in self.codes)} of {column.variable!r} occurs "
            f"in {source_label(self.having)}, but in none of {source_label(self.lacking)}{when}."
        )

    def error(self) -> SupportError:
        return SupportError(
            f"{self} Merge it with another level or drop those units; or {PRIOR_REMEDY}"
        )


def unseen_levels(sample: Sample, waves: tuple[int, ...]) -> Iterator[UnseenLevels]:
    sources = [f"wave{wave}" for wave in waves]
    for column in (column for column in sample.columns.values() if column.discrete and sources):
        if column.wave == INVARIANT:
            having, others = sources[0], [*sources[1:], "stayers"]
        elif column.wave in waves:
            having, others = f"wave{column.wave}", ["stayers"]
        else:
            continue
        present = sample.sources[having].values[column.name]
        for lacking in others:
            codes = np.setdiff1d(present, sample.sources[lacking].values[column.name])
            if len(codes):
                yield UnseenLevels(column, codes, having, lacking)


def require_levels(sample: Sample, waves: tuple[int, ...]) -> None:
    for cause in unseen_levels(sample, waves):
        raise cause.error()


class _Bottleneck(NamedTuple):
    """Levels of one wave that hold more mass than all those they are linked to in the other."""

    wave: int
    other_wave: int
    size: int
    levels: list[bool]
    linked: list[bool]
    share: float
    linked_share: float


def absorbing_state(
    column: Column, moves: Array, shares: Mapping[int, Array], group: str = ""
) -> SupportError | None:
    """`moves` marks the pairs of levels that stayers have, and `shares` is each wave's margin."""
    earlier, later = shares
    found = []
    for wave, other_wave, links in ((earlier, later, moves), (later, earlier, moves.T)):
        for linked in links:
            confined = ~(links & ~linked).any(axis=1)
            share, linked_share = shares[wave] @ confined, shares[other_wave] @ linked
            if share > linked_share + 1e-10:
                marks = confined.sum(), confined.tolist(), linked.tolist()
                found.append(_Bottleneck(wave, other_wave, *marks, share, linked_share))
    if not found:
        return None
    cause, labels = min(found), np.array(column.labels, object)
    return SupportError(
        f"Every stayer{f' with {group}' if group else ''} whose {column.variable!r} is "
        f"{listing(labels[cause.levels])} in wave {cause.wave} has {listing(labels[cause.linked])} "
        f"in wave {cause.other_wave}. Yet that is {cause.share:.1%} of "
        f"{source_label(f'wave{cause.wave}')} and only {cause.linked_share:.1%} of "
        f"{source_label(f'wave{cause.other_wave}')}, so no table has both margins. If the state "
        f"is absorbing, list it in invariant= or use assumption='mar'; or {PRIOR_REMEDY}"
    )
