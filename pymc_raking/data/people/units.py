"""All units of a panel, and the `Sample` that they make for questions up to some wave."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array, as_view
from pymc_raking.data.column import INVARIANT
from pymc_raking.data.design.columns import DesignColumns, OneCopy, base_weights
from pymc_raking.data.design.item_weights import ItemNonresponse
from pymc_raking.data.people.answers import check_variables, encode_answers
from pymc_raking.data.people.matching import NO_ROW, Matched
from pymc_raking.data.people.participation import Participation
from pymc_raking.data.reading.layouts import Interviews
from pymc_raking.data.reading.roles import Roles
from pymc_raking.data.sample import Sample
from pymc_raking.data.sources import Newcomers
from pymc_raking.errors import DataError, warn, warning_once


@dataclass(frozen=True)
class Respondents:
    """One completed copy of the data: a row for each unit, and the same collapsed to counts."""

    ids: pd.Index
    units: Sample
    sample: Sample
    row_of_unit: Array

    def uncollapsed(self) -> "Respondents":
        units = replace(self.units, ids=self.ids)
        return Respondents(self.ids, units, units, np.arange(len(units)))


class Units:
    """Units of every cohort that takes part, with answers coded alike in all waves and copies."""

    def __init__(self, interviews: Interviews, roles: Roles) -> None:
        roles.require_distinct_names(len(interviews.labels))
        matched = Matched(interviews, roles)
        self.roles, self.ids, self.imputations = roles, matched.ids, matched.imputations
        self.labels = tuple(x.item() if isinstance(x, np.number) else x for x in interviews.labels)
        with warning_once():
            positions = range(len(self.imputations))
            read = [
                OneCopy(matched, k, Participation.of(matched, roles, k), roles) for k in positions
            ]
            self._copies = [_Copy(copy, self.labels) for copy in read]
            self.columns, self._values = encode_answers(
                matched, [x.who for x in self._copies], roles
            )
            self._designs = [
                DesignColumns.read(own._replace(who=copy.who), copy.weight)
                for own, copy in zip(read, self._copies, strict=True)
            ]
        #: For counts and reports. Copies differ in it only if weights or deaths were imputed.
        self.who = self._copies[0].who

    def up_to(self, horizon: int) -> list[Respondents]:
        """For each imputation, all who bear on the waves up to `horizon`."""
        with warning_once():
            return [self._respondents(copy, horizon) for copy in range(len(self._copies))]

    def _respondents(self, position: int, horizon: int) -> Respondents:
        copy, weighted = self._copies[position], self.roles.weights_for_skipping
        copy.require_stayers(horizon)
        who = copy.who
        usable = who.in_scope(horizon) & (who.last >= who.first)
        refreshed = tuple(np.unique(who.first[usable])[1:].tolist())
        kept = usable
        if weighted:
            kept = who.in_scope(horizon) & who.sampled & np.isin(who.first, (1, *refreshed))
        columns = {name: x for name, x in self.columns.items() if x.wave <= horizon}
        for name, column in columns.items():
            if column.wave == INVARIANT and any(
                who.questionnaire.lacks(name, x) for x in refreshed
            ):
                columns[name] = replace(column, wave=1, trait=True)
        weight, rows = copy.weight[kept] / copy.weight[kept].max(), as_view(np.flatnonzero(kept))
        units = Sample(
            columns=columns,
            values={name: self._values[name][position, rows] for name in columns},
            first=who.first[kept],
            last=np.minimum(who.last[kept], horizon),
            count=np.ones(len(weight)),
            weight=weight,
            squared_weight=weight**2,
            design=self._designs[position].design(who.first <= horizon, kept, who.first),
            refreshed=refreshed,
            wave_labels=self.labels,
            items=self._items(who, horizon, kept) if weighted else None,
        )
        check_variables(units)
        return Respondents(self.ids[kept], units, *units.collapse())

    def _items(self, who: Participation, horizon: int, kept: Array) -> ItemNonresponse | None:
        known, predictors = {}, {}
        for name, column in self.columns.items():
            if column.wave <= horizon:
                by_wave = who.invariant if column.timeless else who.answered
                own = by_wave[column.variable][0 if column.timeless else column.wave - 1]
                known[name] = own & who.needed(column.variable)[column.wave - 1]
        for source, members in who.asked(horizon):
            if (skipped := members & kept & (who.last < source.wave)).any():
                predictors[source] = [
                    name
                    for name, own in known.items()
                    if self.columns[name].wave <= source.wave and own[skipped].any()
                ]
        if not predictors:
            return None
        return ItemNonresponse(np.minimum(who.last_asked, horizon), known, predictors).take(kept)


class _Copy:
    """Who takes part in one copy of the data, and with what weight."""

    def __init__(self, read: OneCopy, labels: tuple[Any, ...]) -> None:
        self._roles, self._labels, self._unweighted_last = read.roles, labels, read.who.last
        self._has_row = read.matched.rows[read.position] != NO_ROW
        self.weight = base_weights(read)
        self.who = replace(read.who, sampled=read.who.sampled & (self.weight > 0))
        self.require_stayers(2)
        self._warn_of_lost_samples()

    def require_stayers(self, horizon: int) -> None:
        who, roles, panel = self.who, self._roles, self.who.first == 1
        if (who.in_scope(horizon) & panel & (who.last >= horizon)).any():
            return
        wave = int(np.clip(who.last[panel].max(initial=0) + 1, 2, horizon))
        causes = self._empty_variables(1, panel, "wave 1")
        if not panel.any():
            causes.append(
                f"Nobody has answers in the first wave, {self._labels[0]}: fill them in, or select "
                "the other waves with waves=."
            )
        in_wave = panel & self._has_row[wave - 1]
        causes += self._empty_variables(wave, in_wave, f"the panel's wave {wave}")
        if causes and len(self._labels) > 2:
            causes.append("To leave out a wave, select the others with waves=.")
        if (self._unweighted_last[panel] >= wave).any():
            causes.append(f"{roles.weight!r} is zero for all who answered each time.")
        hint = f"Check that {roles.unit!r} is written the same way in each."
        if wave > 2:
            hint += f" To leave out wave {self._labels[wave - 1]}, select the others with waves=."
        span = "both waves" if wave == 2 else f"the first {wave} waves"
        raise DataError(
            f"There are no stayers: none of the {len(panel)} units has a weight and every variable "
            f"in {span}. {' '.join(causes) or hint}"
        )

    def _warn_of_lost_samples(self) -> None:
        who = self.who
        for wave in who.waves[1:]:
            fresh = who.first == wave
            if fresh.any() and not (who.last[fresh] >= wave).any():
                causes = self._empty_variables(wave, fresh, "that sample")
                hint = " ".join(causes) or "Each lacks a value, or has a weight of zero."
                label = Newcomers(wave).description
                warn(f"All {fresh.sum()} units of {label} are excluded. {hint}")

    def _empty_variables(self, wave: int, units: Array, where: str) -> list[str]:
        entering = (self.who.first[units] == wave).all()
        names = self._roles.measured if entering else self._roles.variables
        empty = [
            name for name in names if units.any() and self.who.gaps[name][wave - 1, units].all()
        ]
        return [f"{name!r} has no values in {where}: fill it in or leave it out." for name in empty]
