"""Who was asked what, and who answered when.

A `Questionnaire` infers which sample was asked which variable: one that is empty for a whole sample
was not asked. `Participation` then tells stayers from dropouts, and from those who skipped a
question, left the population or came back.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError, listing
from pymc_raking.reading.matching import NO_ROW, Matched
from pymc_raking.reading.roles import Roles
from pymc_raking.survey.sources import Newcomers, Source, panel_in


@dataclass(frozen=True)
class Questionnaire:
    """Which cohort was asked each variable in each wave. Arrays have axes (wave, first wave)."""

    #: Where a value is found, and where an interview without one is incomplete.
    found: Mapping[str, Array]
    needed: Mapping[str, Array]

    @classmethod
    def of(
        cls,
        first: Array,
        interviewed: Array,
        answered: Mapping[str, Array],
        invariant: Mapping[str, Array],
    ) -> "Questionnaire":
        waves = np.arange(1, len(interviewed) + 1)
        cohorts = [first == wave for wave in waves]
        found = {
            name: np.array([(has_value & members).any(axis=1) for members in cohorts]).T
            for name, has_value in answered.items()
        }
        # Where nothing at all is found, the cause is no questionnaire, and errors must name it.
        no_panel = ~np.any([x[:, 0] for x in found.values()], axis=0)
        in_panel = {name: x[:, 0] | no_panel | ~x[:, 0].any() for name, x in found.items()}
        nobody = ~np.any([x & in_panel[name][:, None] for name, x in found.items()], axis=0)
        anyway = nobody | (waves == 1)
        needed = {name: in_panel[name][:, None] & (x | anyway) for name, x in found.items()}
        if invariant:
            latest = np.maximum((interviewed * waves[:, None]).max(axis=0), 1)[cohorts[0]]
        for name, (known,) in invariant.items():
            has = np.array([known[members].any() for members in cohorts])
            start = _first_asked(latest, known[cohorts[0]])
            found[name] = (waves[:, None] >= np.where(waves == 1, start, waves)) & has
            counts = (start == 1) | np.isin(waves, (1, start))
            needed[name] = (waves >= start)[:, None] & counts & (has | anyway)
        return cls(found, needed)

    def waves_of(self, name: str) -> list[int]:
        """The waves in which the panel was asked a variable."""
        return (np.flatnonzero(self.needed[name][:, 0]) + 1).tolist()

    def lacks(self, name: str, wave: int) -> bool:
        """Whether a wave's refreshment sample was not asked a variable."""
        return wave > 1 and not self.needed[name][wave - 1, wave - 1]


def _first_asked(latest: Array, known: Array) -> int:
    """The wave in which an invariant variable was asked: after all who lack it had left."""
    earlier = latest[latest < latest[known].min()] if known.any() else latest[:0]
    return int(earlier.max()) + 1 if len(earlier) >= thresholds.FEW_DROPOUTS else 1


@dataclass(frozen=True)
class Participation:
    """Each unit's interviews. Arrays have axes (wave, unit) or (unit); waves count from one."""

    #: The wave in which a unit's cohort began, and the first by which it had left the population.
    first: Array
    left: Array
    interviewed: Array
    #: Whether each variable has a value. An invariant one has a single row.
    answered: Mapping[str, Array]
    invariant: Mapping[str, Array]
    #: Whether it had an interview in its first wave, and a weight above zero.
    sampled: Array
    questionnaire: Questionnaire

    @classmethod
    def of(cls, matched: Matched, roles: Roles, imputation: int) -> "Participation":
        answered = {name: matched.known(name) for name in roles.variables}
        any_answer = np.any(list(answered.values()), axis=0)
        has_row = matched.rows[imputation] != NO_ROW
        interviewed = has_row.copy()
        for wave in range(1, len(has_row)):
            # A file with a row for all who were due is padded: its blank rows are no interviews.
            in_panel = matched.first == 1
            if has_row[wave, in_panel & interviewed[wave - 1]].all():
                interviewed[wave] &= any_answer[wave] | ~in_panel
        left = np.full(len(matched.first), np.inf)
        if roles.ineligible is not None:
            by_row = np.r_[matched.column(roles.ineligible).fillna(np.inf), np.inf]
            left = by_row[matched.rows[imputation]].min(axis=0)
        waves = np.arange(1, len(has_row) + 1)[:, None]
        gone = waves == np.maximum(left, matched.first)
        if (present := (gone & any_answer).any(axis=0)).any():
            raise DataError(
                f"Units {listing(matched.ids[present], 3)} have answers in the wave by which "
                f"{roles.ineligible!r} says that they had left. Give the first wave that they "
                "missed, and leave it empty for those who are still in the population."
            )
        invariant = {name: matched.known(name) for name in roles.invariant}
        sampled = (has_row & (waves == matched.first)).any(axis=0)
        questionnaire = Questionnaire.of(matched.first, interviewed, answered, invariant)
        return cls(matched.first, left, interviewed, answered, invariant, sampled, questionnaire)

    @property
    def waves(self) -> range:
        return range(1, len(self.interviewed) + 1)

    def needed(self, name: str) -> Array:
        """The interviews that are incomplete without a variable."""
        by_cohort = self.questionnaire.needed[name]
        if by_cohort.all():
            return np.broadcast_to(True, self.interviewed.shape)
        return by_cohort.take(self.first - 1, axis=1)

    @cached_property
    def gaps(self) -> dict[str, Array]:
        """For each variable, the interviews that should have it and do not."""
        known = {**self.answered, **self.invariant}
        return {name: self.needed(name) & ~has_value for name, has_value in known.items()}

    @cached_property
    def complete(self) -> Array:
        return ~np.any(list(self.gaps.values()), axis=0) & self.sampled

    @cached_property
    def last(self) -> Array:
        """Where a unit's unbroken run of complete interviews ends; before `first` without one."""
        to_come = np.array(self.waves)[:, None] < self.first
        return sum(accumulate(self.complete | to_come, np.logical_and), np.zeros_like(self.first))

    @cached_property
    def last_asked(self) -> Array:
        """As `last`, but with any interview that ended the run by a skipped question."""
        following = np.array(self.waves)[:, None] == self.last + 1
        return self.last + ((self.interviewed & following).any(axis=0) & self.sampled)

    def used(self, weighted: bool) -> Array:
        """The interviews that count. If skipped questions are `weighted` for, some have gaps."""
        waves, last = np.array(self.waves)[:, None], self.last_asked if weighted else self.last
        return (self.first <= waves) & (waves <= last) & (self.left > 2)

    def in_scope(self, horizon: int) -> Array:
        """The units that bear on the waves up to `horizon`."""
        return (self.first <= horizon) & (self.left > horizon)

    def asked(self, horizon: int) -> Iterator[tuple[Source, Array]]:
        """Each sample, and who would be in it but for skipped questions."""
        for wave in range(1, horizon + 1):
            for source in dict.fromkeys([Newcomers(wave), panel_in(wave)]):
                members = self.in_scope(horizon) & source.members(self.first, self.last_asked)
                if members.any():
                    yield source, members

    @cached_property
    def _returned(self) -> Array:
        """Complete interviews of panel members after a gap."""
        return (
            self.complete & (np.array(self.waves)[:, None] > self.last) & (self.last >= self.first)
        )

    def returned_for(self, waves: Sequence[int]) -> int:
        """How many of the panel's dropouts have complete interviews in all of these waves."""
        dropouts = self.in_scope(max(waves)) & (self.first == 1) & (self.last < max(waves))
        return int((dropouts & self.complete[np.subtract(waves, 1)].all(axis=0)).sum())

    def counts(self, horizon: int) -> dict[str, int]:
        scope, usable = self.in_scope(horizon), self.last >= self.first
        panel = scope & usable & (self.first == 1)
        groups = {
            "stayers": panel & (self.last >= horizon),
            "dropouts": panel & (self.last < horizon),
            "refreshment": scope & usable & (self.first > 1),
            "excluded": scope & ~usable,
            "ineligible": (self.first <= horizon) & ~scope,
            "returned": panel & self._returned[:horizon].any(axis=0),
        }
        return {group: int(np.count_nonzero(members)) for group, members in groups.items()}

    def flow(self, horizon: int) -> pd.DataFrame:
        records, returned = {}, self._returned
        for wave in range(1, horizon + 1):
            due = (self.first == 1) & (self.last >= wave - 1) & (wave > 1)
            eligible = due & (self.left > wave)
            groups = {
                "entered": (self.first == wave) & (self.last >= wave),
                "stayed": eligible & (self.last >= wave),
                "dropped out": eligible & (self.last_asked < wave),
                "skipped a question": eligible & (self.last < wave) & (self.last_asked == wave),
                "ineligible": due & ~eligible,
                "returned": returned[wave - 1],
            }
            records[wave] = {group: members.sum() for group, members in groups.items()}
        return pd.DataFrame(records).T.rename_axis("wave")

    def gaps_of(self, source: Source) -> dict[str, Array]:
        """For each variable that a sample was asked in its last wave, who has no value."""
        asked = self.questionnaire.needed
        return {
            name: gap[source.wave - 1]
            for name, gap in self.gaps.items()
            if asked[name][source.wave - 1, source.waves[0] - 1]
        }

    def skipped(self, horizon: int) -> pd.DataFrame:
        """By sample and variable, how many of those who were asked gave no answer."""
        records = {}
        for source, members in self.asked(horizon):
            for name, gap in self.gaps_of(source).items():
                records[source.label, name] = (members & gap).sum(), members.sum()
        index = pd.MultiIndex.from_tuples(records, names=["sample", "variable"])
        table = pd.DataFrame(list(records.values()), index, ["missing", "interviewed"])
        return table.assign(share=table["missing"] / table["interviewed"])
