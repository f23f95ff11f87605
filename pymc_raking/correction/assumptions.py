"""The part that each sample plays under an assumption about attrition."""

from collections.abc import Sequence

#: Which of a panel's waves each assumption rakes to.
_RAKED = {"an": slice(None), "mar": slice(-1), "hw": slice(1, None), "mcar": slice(0)}
ASSUMPTIONS = tuple(_RAKED)


def raked_waves(assumption: str, waves: Sequence[int]) -> tuple[int, ...]:
    """The waves whose margins come from a sample that attrition has not touched."""
    return tuple(waves[_RAKED[assumption]])


def used_sources(raked: Sequence[int]) -> list[str]:
    """The samples that take part. The first gives the distribution of the invariant variables."""
    return [*(f"wave{wave}" for wave in raked), "stayers"]
