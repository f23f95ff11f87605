"""In which wave each unit's cohort began. That is the only wave in which it is a fresh sample."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array
from pymc_raking.data.reading.frames import as_flags
from pymc_raking.data.reading.ids import shared_ids
from pymc_raking.data.reading.roles import Roles
from pymc_raking.data.reading.spellings import check_spelling_of_units
from pymc_raking.data.reading.stacking import stack
from pymc_raking.data.reading.waves import Waves
from pymc_raking.errors import DataError, listing, warn

#: Stands for the first wave of a cohort that began in none of the data's waves.
OUTSIDE = -1


class Cohorts:
    """The rows of one frame for each of `waves`, stacked. Waves are places among its labels.

    In a `wide` layout every unit has a row in every wave, so that only answers show an interview.
    """

    def __init__(
        self, frames: Sequence[pd.DataFrame], waves: Waves, roles: Roles, *, wide: bool
    ) -> None:
        self._frames, self._waves, self._roles, self._wide = frames, waves, roles, wide
        self.wave = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
        self._ids = shared_ids([frame[roles.unit] for frame in frames])
        self.unit = pd.factorize(np.concatenate(self._ids), use_na_sentinel=False)[0]
        answered = [frame.filter(roles.variables).notna().any(axis=1) for frame in frames]
        self._answered = np.concatenate(answered)

    def first_waves(self) -> Array:
        if self._roles.cohort is not None:
            return self._by_cohort(self._roles.cohort)
        if self._roles.all_in_panel:
            return np.zeros(len(self.wave), int)
        if self._roles.refreshment is not None:
            return self._by_flag(self._roles.refreshment)
        return self._by_answers() if self._wide else self._by_rows()

    def _earliest(self, rows: Array, otherwise: int, units: Array | None = None) -> Array:
        """For each row, the first wave in which its unit has one of `rows`."""
        units = self.unit if units is None else units
        first = np.full(units.max() + 1, len(self._frames))
        np.minimum.at(first, units[rows], self.wave[rows])
        return np.where(first < len(self._frames), first, otherwise)[units]

    def _by_rows(self) -> Array:
        first = self._earliest(np.ones(len(self.wave), bool), 0)
        effect = "each such stayer is taken for a dropout and a refreshment unit"
        for earlier, later in pairwise(self._ids):
            check_spelling_of_units(self._roles.unit, earlier, later, effect)
        return first

    def _by_answers(self) -> Array:
        first = self._earliest(self._answered, 0)
        if late := len(np.unique(self.unit[first > 0])):
            option = "refreshment=" if len(self._frames) == 2 else "cohort="
            warn(
                f"{late} units without wave-1 values are taken as the refreshment sample. "
                f"Panel members who skipped those questions would be among them: pass {option} "
                "with a column that tells them apart, or refreshment=False if there is no such "
                "sample."
            )
        return first

    def _filled(self, name: str) -> pd.Series:
        """A column whose blanks take the unit's value, where it has just one."""
        parts = [x.get(name, pd.Series(np.nan, x.index)) for x in self._frames]
        values = stack(name, parts).rename(name)
        if values.notna().all():
            return values
        by_unit = values.groupby(self.unit)
        return values.fillna(by_unit.transform("first").where(by_unit.transform("nunique") == 1))

    def _interviews(self, units: Array) -> Array:
        """A blank row is an interview, unless the file pads a later cohort back to wave 1."""
        return self._answered | (self._earliest(self.wave == 0, 1, units) > 0)

    def _by_flag(self, name: str) -> Array:
        fresh = as_flags(self._filled(name)).to_numpy()
        self._refuse_early_answers(fresh & (self.wave == 0), "flagged as refreshment", "flag")
        units = 2 * self.unit + fresh
        first = np.where(fresh, self._earliest(self._interviews(units), 1, units), 0)
        answering = fresh & self._answered
        if len(np.unique(first[answering])) > 1 and (fresh & (self.wave < first)).any():
            warn(
                "Each refreshment unit is taken to begin where it first has answers. One that "
                "skipped the questions would join a later sample: pass cohort= in place of "
                "refreshment=."
            )
        return first

    def _by_cohort(self, name: str) -> Array:
        cohort, labels = pd.factorize(self._filled(name))
        if lacking := len(np.unique(self.unit[cohort < 0])):
            raise DataError(
                f"{lacking} units have no value in the cohort column {name!r}. Give "
                "each unit the wave of its first interview."
            )
        interviews = self._interviews(pd.factorize(self.unit * len(labels) + cohort)[0])
        counts = np.zeros((len(labels), len(self._frames)), int)
        np.add.at(counts, (cohort[interviews], self.wave[interviews]), 1)
        first = np.array(self._beginnings(list(labels), counts))[cohort]
        self._refuse_early_answers(self.wave < first, "of a later cohort", "cohort")
        return first

    def _beginnings(self, cohorts: list[Any], interviews: Array) -> list[int]:
        """Cohorts are named for their first wave if that suits all, or else begin where seen."""
        named = [self._waves.place(cohort) for cohort in cohorts]
        seen = [int(np.argmax(own > 0)) if own.any() else OUTSIDE for own in interviews]
        suits = {
            k: interviews[k, wave] > interviews[k, :wave].sum()
            for k, wave in enumerate(named)
            if wave is not None
        }
        if suits and all(suits.values()):
            if others := [x for x, wave in zip(cohorts, named, strict=True) if wave is None]:
                warn(
                    f"Cohort {listing(others)} began in none of the waves of the data, so it has "
                    "attrition of its own and takes no part. To use it, include its first wave."
                )
            return [OUTSIDE if wave is None else wave for wave in named]
        for k in (k for k in suits if any(suits.values()) and not suits[k] and seen[k] != OUTSIDE):
            warn(
                f"Cohort {listing([cohorts[k]])} is taken to begin in wave "
                f"{self._waves.labels[seen[k]]}, where it is first seen. If it began in another, "
                "drop it; if not, label it with that wave."
            )
        return seen

    def _refuse_early_answers(self, early: Array, kind: str, column: str) -> None:
        early = early & self._answered
        if early.any():
            wave = int(self.wave[early].min())
            rows = self._frames[wave][early[self.wave == wave]]
            answers = pd.unique(rows.filter(self._roles.variables).to_numpy(object).ravel())
            raise DataError(
                f"Units {listing(rows[self._roles.unit])} are {kind} but have wave-{wave + 1} "
                f"answers, such as {listing(answers[pd.notna(answers)], 3)}. Check the {column} "
                "and the order of the waves, or declare such codes with missing=."
            )
