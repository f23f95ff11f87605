"""The part that each sample plays under an assumption about attrition.

Raking takes a step for each wave after the first. A step's stayers are raked to the history that
the steps before it recovered, to that wave's refreshment sample, to both or to neither.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pymc_raking.survey.sample import Sample
from pymc_raking.survey.sources import Newcomers, Source, Stayers, panel_in


class _Margins(NamedTuple):
    history: bool
    refreshment: bool


_RAKED = {
    "an": _Margins(history=True, refreshment=True),
    "mar": _Margins(history=True, refreshment=False),
    "hw": _Margins(history=False, refreshment=True),
    "mcar": _Margins(history=False, refreshment=False),
}
ASSUMPTIONS = tuple(_RAKED)


def raked_waves(assumption: str, sample: Sample) -> tuple[int, ...]:
    """The waves whose margins come from a sample that attrition has not touched.

    With wave 1 among them, every step rakes to the history.
    """
    margins = _RAKED[assumption]
    return (1,) * margins.history + sample.refreshed * margins.refreshment


def uses_margins(assumption: str) -> tuple[bool, bool]:
    """Whether it rakes to wave 1, and whether to the later waves."""
    return _RAKED[assumption]


def informed_waves(raked: Sequence[int], sample: Sample) -> tuple[int, ...]:
    """The `raked` waves, and those whose margins are published."""
    return tuple(sorted({*raked, *sample.published_waves}))


def step_waves(raked: Sequence[int], sample: Sample) -> tuple[int, ...]:
    """The waves that get a step. With nothing to rake to, the last stayers are the answer."""
    return sample.waves[1:] if informed_waves(raked, sample) else sample.waves[-1:]


def balanced_waves(raked: Sequence[int], sample: Sample) -> tuple[int, ...]:
    """The waves whose answers some step rakes on."""
    return tuple(sorted({*raked, *(sample.waves[:-1] if 1 in raked else ())}))


def used_sources(raked: Sequence[int], sample: Sample) -> list[Source]:
    """The samples that take part. The first gives the distribution of the invariant variables."""
    return [*map(Newcomers, raked), *map(Stayers, step_waves(raked, sample))]


def guides(raked: Sequence[int], wave: int) -> dict[int, Source]:
    """For each wave that a step rakes on, the sample that stands for the population in it."""
    history = dict.fromkeys(range(1, wave), panel_in(wave - 1)) if 1 in raked else {}
    return history | ({wave: Newcomers(wave)} if wave in raked else {})


def step_assumption(raked: Sequence[int], wave: int) -> str:
    """Without a refreshment sample or margins, a step of AN is one of MAR."""
    return next(name for name, margins in _RAKED.items() if margins == (1 in raked, wave in raked))
