"""The samples that inform us about the population: which people, seen in which waves.

A `Source` names one of them, and `SurveyData.sources` holds its rows. All that depends on a
sample's kind is a method here, so that another kind is another class.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from pymc_raking.common.arrays import Array
from pymc_raking.survey.columns import INVARIANT, Column


@dataclass(frozen=True)
class Source(ABC):
    """The name of one sample, such as the refreshment sample of wave 2."""

    #: The latest wave that it bears on.
    wave: int

    @property
    @abstractmethod
    def label(self) -> str:
        """The sample's public name, as in ``density={"stayers": ...}`` and in a PyMC model."""

    @property
    @abstractmethod
    def description(self) -> str:
        """The sample as a message names it."""

    @property
    @abstractmethod
    def waves(self) -> tuple[int, ...]:
        """The waves in which all of its units answered."""

    @property
    def drawn_from(self) -> "Source | None":
        """The source that its units were in a wave before, if any."""
        return None

    @property
    def weighted_as(self) -> "Source":
        """The source whose rows and weights it has."""
        return self

    def has(self, column: Column) -> bool:
        """Whether its units were asked this."""
        return column.wave in (INVARIANT, *self.waves)

    def members(self, first: Array, last: Array) -> Array:
        """Which units are in it, given the first and last waves of each one's answers."""
        return (first == self.waves[0]) & (last >= self.waves[-1])

    def __str__(self) -> str:
        return self.label


class Newcomers(Source):
    """A fresh sample, untouched by attrition: the panel in wave 1, or a refreshment sample."""

    @property
    def label(self) -> str:
        return f"wave{self.wave}"

    @property
    def description(self) -> str:
        names = {1: "wave 1", 2: "the refreshment sample"}
        return names.get(self.wave, f"wave {self.wave}'s refreshment sample")

    @property
    def waves(self) -> tuple[int, ...]:
        return (self.wave,)

    def has(self, column: Column) -> bool:
        return super().has(column) and not column.carried


class Stayers(Source):
    """The panel's members who answered in every wave up to one after the first."""

    @property
    def label(self) -> str:
        return "stayers" if self.wave == 2 else f"stayers{self.wave}"

    @property
    def description(self) -> str:
        return "the stayers" if self.wave == 2 else f"the stayers to wave {self.wave}"

    @property
    def waves(self) -> tuple[int, ...]:
        return tuple(range(1, self.wave + 1))

    @property
    def drawn_from(self) -> Source:
        return panel_in(self.wave - 1)


class Due(Source):
    """The people who were due in a wave, with whether they stayed for it; for the logit link."""

    @property
    def label(self) -> str:
        return f"due{self.wave}"

    @property
    def description(self) -> str:
        return self.weighted_as.description

    @property
    def waves(self) -> tuple[int, ...]:
        return self.weighted_as.waves

    @property
    def weighted_as(self) -> Source:
        return panel_in(self.wave - 1)


class _Noise(Source):
    """The sampling error of published margins. Its "weights" are standard normals."""

    label = description = "margin_noise"
    waves = ()


PUBLISHED = _Noise(0)


def panel_in(wave: int) -> Source:
    """The people still in the panel in a wave: all of it in the first, and then the stayers."""
    return Newcomers(1) if wave == 1 else Stayers(wave)


def all_sources(last: int) -> list[Source]:
    return [*map(Newcomers, range(1, last + 1)), *map(Stayers, range(2, last + 1))]
