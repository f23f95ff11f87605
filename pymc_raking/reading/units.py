"""All units of a panel, and the `SurveyData` that they make for questions up to some wave.

`Units` codes the answers as numbers or levels, checks that each variable is what it was declared to
be, and attaches the design. The last functions word the notes on what was done with blanks, and
with those who are neither stayers nor plain dropouts.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, as_view
from pymc_raking.errors import DataError, listing, warn, warning_once
from pymc_raking.reading.design_columns import DesignColumns, ImputationRows, base_weights
from pymc_raking.reading.layouts import Interviews
from pymc_raking.reading.matching import GROWS_WITH_TIME, NO_ROW, Matched
from pymc_raking.reading.participation import Participation
from pymc_raking.reading.roles import Roles
from pymc_raking.reading.variables import encode, warn_of_respelled_levels
from pymc_raking.survey.calibration import ItemNonresponse
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.data import Respondents, SurveyData
from pymc_raking.survey.sources import Newcomers, Source, Stayers

_STAYS_PUT = "List it in invariant= in place of variables=."


def encode_answers(
    matched: Matched, by_imputation: Sequence[Participation], roles: Roles
) -> tuple[dict[str, Column], dict[str, Array]]:
    """The columns, and their values by imputation and unit. Only answers that are used count."""
    who = by_imputation[0]
    used = np.array([x.used(roles.weights_for_skipping) for x in by_imputation])
    cohorts, asked = [who.first == wave for wave in who.waves], who.questionnaire
    columns, values = {}, {}
    for name in roles.invariant:
        cells = (used & who.needed(name)).any(axis=1, keepdims=True) & who.invariant[name]
        rows = np.array(
            [[matched.first_filled(name, imputation)] for imputation in range(len(used))]
        )
        coded, *scale = _encoded(matched, name, rows, cells, roles)
        column, wave = Column(name, INVARIANT, *scale), asked.waves_of(name)[0]
        if wave > 1:
            column = replace(column, wave=wave, trait=True, carried=asked.lacks(name, wave))
        columns[name], values[name] = column, coded[:, 0]
        _check_levels(columns[name], (coded[0][cells[0] & members] for members in cohorts))
    for name in roles.variables:
        cells = used & who.needed(name) & who.answered[name]
        coded, *scale = _encoded(matched, name, matched.rows, cells, roles)
        for wave in asked.waves_of(name):
            column = replace(Column(name, wave, *scale), carried=asked.lacks(name, wave))
            columns[column.name], values[column.name] = column, coded[:, wave - 1]
        by_wave = [(coded[0, k], cells[0, k]) for k in range(len(who.waves))]
        _check_levels(column, (x[valid & members] for members in cohorts for x, valid in by_wave))
    return columns, values


def _encoded(
    matched: Matched, name: str, rows: Array, cells: Array, roles: Roles
) -> tuple[Any, ...]:
    """A variable's codes. Unused cells get the unit's first answer, so equal units stay equal."""
    sizes = np.array([[np.count_nonzero(wave) for wave in imputation] for imputation in cells])
    found = encode(name, matched.values(name, rows[cells]), name in roles.discrete, sizes)
    coded = np.full(rows.shape, found.values[0])
    coded[cells] = found.values
    first = coded[:, -1].copy()
    for wave in reversed(range(cells.shape[1] - 1)):
        np.copyto(first, coded[:, wave], where=cells[:, wave])
    np.copyto(coded, first[:, None], where=~cells)
    return found._replace(values=coded)


def _check_levels(column: Column, samples: Iterable[Array]) -> None:
    if not column.numeric:  # for numbers, the samples are never computed
        warn_of_respelled_levels(column.variable, column.labels, samples)


def check_variables(survey: SurveyData) -> None:
    """Refuse constant and deterministic variables, and warn about levels of one respondent."""
    complete = survey.last >= survey.first
    for variable in dict.fromkeys(x.variable for x in survey.columns.values()):
        columns = [x for x in survey.columns.values() if x.variable == variable]
        # Each column, with the rows whose answers in it are new.
        answers = [(x, np.flatnonzero(complete & _first_to_answer(survey, x))) for x in columns]
        if columns[0].wave > 1:
            answers.append((columns[0], survey.sources[Stayers(columns[0].wave)].index))
        everyone = [survey.values[x.name][rows] for x, rows in answers]
        if columns[0].wave == INVARIANT:
            everyone = [survey.values[variable]]
        if len(columns) == 1 and np.ptp(np.concatenate(everyone)) == 0:
            option = "invariant=" if columns[0].timeless else "variables="
            raise DataError(f"{variable!r} is the same for everyone. Leave it out of {option}.")
        for earlier, later in pairwise(columns):
            stayers = survey.sources[Stayers(later.wave)]
            before, after = stayers.values[earlier.name], stayers.values[later.name]
            if _is_determined(earlier, before, after):
                raise DataError(
                    f"{later.variable!r} does not vary freely over time: among the "
                    f"{stayers.count.sum():.0f} stayers its wave-{later.wave} value is constant or "
                    f"follows from wave {earlier.wave}. "
                    f"{_STAYS_PUT if (before == after).all() else GROWS_WITH_TIME} Or leave it out."
                )
            answers.append((later, stayers.index[before != after]))
        if columns[0].discrete:
            _warn_of_lone_levels(survey, answers)


def _first_to_answer(survey: SurveyData, column: Column) -> Array:
    """The rows that have a column from their first interview."""
    return np.array([Newcomers(x).has(column) for x in (0, *survey.waves)]).take(survey.first)


def _is_determined(column: Column, before: Array, after: Array) -> bool:
    """Whether a variable's later value is constant, or follows from its earlier one."""
    if np.ptp(after) == 0:
        return not column.discrete or bool((before == after).all())
    if column.discrete:
        seen = np.bincount(before * column.size + after, minlength=column.size**2) > 0
        table = seen.reshape(column.size, -1)
        return bool(table.sum() == table.any(axis=1).sum() == table.any(axis=0).sum())
    if np.ptp(before) == 0:
        return True
    before, after = ((x - x.mean()) / np.ptp(x) for x in (before, after))
    residual = after - before * (before @ after) / (before @ before)
    return bool(residual.std() < 1e-6 * after.std())


def _warn_of_lone_levels(survey: SurveyData, answers: Sequence[tuple[Column, Array]]) -> None:
    column = answers[0][0]
    people = sum(
        np.bincount(survey.values[x.name][rows], survey.count[rows], column.size)
        for x, rows in answers
    )
    if lone := [column.labels[k] for k in np.flatnonzero(people == 1)]:
        warn(
            f"Level {listing(lone)} of {column.variable!r} has one respondent. It is kept, but "
            "estimates about it are unreliable: consider merging it with another level."
        )


class Units:
    """The units of every cohort that takes part, with answers coded alike everywhere."""

    def __init__(self, interviews: Interviews, roles: Roles) -> None:
        roles.require_distinct_names(len(interviews.labels))
        matched = Matched(interviews, roles)
        self.roles, self.ids, self.imputations = roles, matched.ids, matched.imputations
        self.labels = tuple(x.item() if isinstance(x, np.number) else x for x in interviews.labels)
        with warning_once():
            positions = range(len(self.imputations))
            read = [
                ImputationRows(matched, k, Participation.of(matched, roles, k), roles)
                for k in positions
            ]
            self._participants = [_Participants(imputation, self.labels) for imputation in read]
            self.columns, self._values = encode_answers(
                matched, [x.who for x in self._participants], roles
            )
            self._designs = [
                DesignColumns.read(rows._replace(who=imputation.who), imputation.weight)
                for rows, imputation in zip(read, self._participants, strict=True)
            ]
        #: For counts and reports. Imputations differ in it only if weights or deaths were imputed.
        self.who = self._participants[0].who

    def up_to(self, horizon: int) -> list[Respondents]:
        """For each imputation, all who bear on the waves up to `horizon`."""
        with warning_once():
            return [
                self._respondents(imputation, horizon)
                for imputation in range(len(self._participants))
            ]

    def _respondents(self, position: int, horizon: int) -> Respondents:
        imputation, weighted = self._participants[position], self.roles.weights_for_skipping
        imputation.require_stayers(horizon)
        who = imputation.who
        usable = who.in_scope(horizon) & (who.last >= who.first)
        refreshed = tuple(np.flatnonzero(np.bincount(who.first[usable]))[1:].tolist())
        kept = usable
        if weighted:
            kept = who.in_scope(horizon) & who.sampled & np.isin(who.first, (1, *refreshed))
        columns = {name: x for name, x in self.columns.items() if x.wave <= horizon}
        for name, column in columns.items():
            if column.wave == INVARIANT and any(
                who.questionnaire.lacks(name, x) for x in refreshed
            ):
                columns[name] = replace(column, wave=1, trait=True)
        rows = as_view(np.flatnonzero(kept))
        weight = imputation.weight[rows] / imputation.weight[rows].max()
        units = SurveyData(
            columns=columns,
            values={name: self._values[name][position, rows] for name in columns},
            first=who.first[rows],
            last=np.minimum(who.last[rows], horizon),
            count=np.ones(len(weight)),
            weight=weight,
            squared_weight=weight**2,
            design=self._designs[position].design(who.first <= horizon, kept, who.first),
            refreshed=refreshed,
            wave_labels=self.labels,
            key_names=self.roles.key_names,
            items=self._items(who, horizon, kept) if weighted else None,
        )
        respondents = Respondents(self.ids[rows], units, *units.collapse())
        check_variables(respondents.survey)
        return respondents

    def _items(self, who: Participation, horizon: int, kept: Array) -> ItemNonresponse | None:
        known, predictors = {}, {}
        for name, column in self.columns.items():
            if column.wave <= horizon:
                by_wave = who.invariant if column.timeless else who.answered
                has_value = by_wave[column.variable][0 if column.timeless else column.wave - 1]
                known[name] = has_value & who.needed(column.variable)[column.wave - 1]
        for source, members in who.asked(horizon):
            if (skipped := members & kept & (who.last < source.wave)).any():
                predictors[source] = [
                    name
                    for name, has_value in known.items()
                    if self.columns[name].wave <= source.wave and has_value[skipped].any()
                ]
        if not predictors:
            return None
        return ItemNonresponse(np.minimum(who.last_asked, horizon), known, predictors).take(kept)


class _Participants:
    """Who takes part in one imputation, and with what weight."""

    def __init__(self, read: ImputationRows, labels: tuple[Any, ...]) -> None:
        self._roles, self._labels, self._unweighted_last = read.roles, labels, read.who.last
        self._has_row = read.matched.rows[read.position] != NO_ROW
        self.weight = base_weights(read)
        self.who = read.who
        if not (self.weight > 0).all():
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


def _skipping(units: Units, horizon: int) -> Iterator[tuple[Source, bool, str]]:
    """For each sample in which any skipped a question: whether they are many, and a phrase."""
    who, ballot = units.who, units.roles.ballot
    for source, members in who.asked(horizon):
        gaps = who.gaps_of(source)
        for name in (name for name in ballot if name in gaps):
            members = members & ~gaps[name]
        # A sample that is lost altogether has its own warning.
        count, asked = map(np.count_nonzero, (members & (who.last < source.wave), members))
        if 0 < count < asked:
            share, wave = count / asked, source.wave
            missing = Counter({name: (members & gap).sum() for name, gap in gaps.items()})
            names = listing((name for name, n in missing.most_common() if n), 3)
            where = source.description if source == Newcomers(wave) else f"the panel in wave {wave}"
            yield (
                source,
                bool(share > thresholds.MANY_SKIPPED_SHARE and count >= thresholds.MANY_SKIPPED),
                f"{share:.1%} of {where} ({names})",
            )


def warn_of_skipping(units: Units, survey: SurveyData) -> None:
    many = {source: text for source, is_many, text in _skipping(units, survey.waves[-1]) if is_many}
    if survey.items is None and many:
        warn(
            f"Many who were interviewed skipped a question: {'; '.join(many.values())}. "
            "In their first wave they are excluded, and later they count as dropouts. That can "
            "bias the estimates, unless it was at random. Pass item_nonresponse='weight' or "
            "imputation=, and see panel.item_nonresponse. If only a random part of the sample was "
            "asked, list the question in ballot=."
        )
    elif survey.items and (blind := [many[x] for x in many if not survey.items.predictors.get(x)]):
        warn(
            "Those who skipped answered nothing else, so weighting does nothing for "
            f"{'; '.join(blind)}. "
            "List variables that predict skipping in invariant=, or a question that only a random "
            "part of the sample was asked in ballot=."
        )


def who_has_what(units: Units, survey: SurveyData) -> pd.DataFrame:
    """By variable: its role, its values and, unless all have it, the samples that do."""
    horizon, found, rows = survey.waves[-1], units.who.questionnaire.found, {}
    sources = [x for x, _ in units.who.asked(horizon) if x in survey.sources]
    columns = {x.variable: x for x in reversed(units.columns.values())}
    for name in units.roles.measured:
        column = columns[name]
        rows[name] = {
            "role": "invariant" if column.timeless else "time-varying",
            "values": listing(column.labels) if column.discrete else "continuous",
            **{
                x.label: "yes" if found[name][x.wave - 1, x.waves[0] - 1] else "no" for x in sources
            },
        }
    table = pd.DataFrame(rows).T
    return table if (table.iloc[:, 2:] == "no").any(axis=None) else table.iloc[:, :2]


def _questionnaire_notes(units: Units, survey: SurveyData) -> Iterator[str]:
    """What is assumed of each variable that some sample lacks."""
    asked = units.who.questionnaire
    for name in units.roles.measured:
        columns = [x for x in survey.columns.values() if x.variable == name]
        waves = [x.wave for x in columns]
        if columns and columns[0].trait:
            yield (
                f"Not every sample has {name!r}, so it counts as an answer of wave {waves[0]}, "
                "and raking is not done within its values."
            )
        elif columns and not columns[0].timeless and len(waves) < len(survey.waves):
            when = " and ".join(f"wave {wave}" for wave in waves)
            yield f"The panel was asked {name!r} in {when} only."
        for column in (x for x in columns if x.carried):
            yield (
                f"{column.name!r} is carried along, since {Newcomers(column.wave).description} "
                f"lacks it: raking takes staying for wave {column.wave} not to depend on it, "
                "given the other variables."
            )
        if name in units.roles.variables:
            for wave in survey.refreshed:
                if asked.found[name][wave - 1, wave - 1] and wave not in waves:
                    yield (
                        f"In wave {wave} only the refreshment sample has {name!r}, so those "
                        "answers are not used."
                    )


def data_notes(units: Units, survey: SurveyData) -> Iterator[str]:
    """Sentences on the data, for the summary of a panel or of a result on these waves."""
    horizon = survey.waves[-1]
    counts, last = units.who.counts(horizon), units.labels[horizon - 1]
    if units.roles.ineligible is not None:
        yield (
            f"The population is those still in it in wave {last}: {counts['ineligible']} units "
            "who had left are removed from every sample."
        )
    if counts["returned"]:
        yield (
            f"{counts['returned']} units came back after missing a wave or a question. They count "
            "as dropouts from that wave on, and their later answers are not used."
        )
    if skipping := "; ".join(text for *_, text in _skipping(units, horizon)):
        outcome = "They are excluded in their first wave, and count as dropouts in a later one."
        if survey.items:
            names = (x for predictors in survey.items.predictors.values() for x in predictors)
            used = listing(dict.fromkeys(names), 12)
            outcome = f"Complete cases are weighted up to them, on {used or 'nothing'}."
        yield f"Skipped a question: {skipping}. {outcome}"
    yield from _questionnaire_notes(units, survey)
    if units.roles.ballot:
        yield f"Asked of a random part of each sample: {listing(units.roles.ballot, 12)}."
    if (fraction := survey.design.fraction.max()) > 0:
        yield (
            f"The finite-population correction takes up to {fraction:.1%} off a variance, and "
            "treats who drops out as fixed."
        )
