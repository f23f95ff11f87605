"""What a user asks for: one estimand, or a list of them."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import cast

from pymc_raking.common.display import Configured
from pymc_raking.data.column import Column
from pymc_raking.data.sample import Sample
from pymc_raking.errors import DataError
from pymc_raking.estimands.conditions import BoundTarget, Stacked


class Estimand(Configured, ABC):
    """A parameter of the joint distribution of the waves."""

    def _last_wave(self, columns: Mapping[str, Column]) -> int | None:
        """The latest wave that it uses, or `None` if it takes as many as there are."""
        return None

    def _bounded(self) -> tuple[Sequence[str], Sequence[str]] | None:
        """If it has bounds: the expressions that it averages, and those that it groups by."""
        return None

    @abstractmethod
    def _bind(self, sample: Sample) -> BoundTarget: ...


Target = Estimand | Sequence[Estimand]


def as_estimands(target: Target) -> list[Estimand]:
    estimands = list(target) if isinstance(target, list | tuple) else [target]
    if not estimands or not all(isinstance(estimand, Estimand) for estimand in estimands):
        raise DataError(
            f"The target must be an estimand such as Mean('y_2'), or a list of them: {target!r}."
        )
    return cast(list[Estimand], estimands)


def last_waves(target: Target, columns: Mapping[str, Column]) -> set[int | None]:
    return {estimand._last_wave(columns) for estimand in as_estimands(target)}


def bind(target: Target, sample: Sample) -> BoundTarget:
    """One estimand, or several in order. A name that two share gets its estimand's number."""
    parts = [estimand._bind(sample) for estimand in as_estimands(target)]
    uses = Counter(name for part in parts for name in part.names)
    names = [
        x if uses[x] == 1 else f"{x} #{k}" for k, part in enumerate(parts, 1) for x in part.names
    ]
    sizes = [len(part.names) for part in parts]
    return BoundTarget(names, lambda cells: Stacked([part.on(cells) for part in parts], sizes))
