"""Each layout as the same frames: the panel in each wave, and each refreshment sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.data.people.cohorts import Cohorts
from pymc_raking.data.reading.frames import GivenValues, as_frame, fold, select
from pymc_raking.data.reading.ids import shared_ids
from pymc_raking.data.reading.labels import as_codes
from pymc_raking.data.reading.mi_wide import with_copies_stacked
from pymc_raking.data.reading.roles import Roles
from pymc_raking.data.reading.waves import Waves
from pymc_raking.data.reading.wide_columns import WideColumns
from pymc_raking.errors import DataError, listing, warn


@dataclass(frozen=True)
class Interviews:
    """The ineligible column holds the position of the first wave by which a unit had left."""

    labels: list[Any]
    panel: list[pd.DataFrame]
    #: By the position of the wave, counted from one.
    fresh: dict[int, pd.DataFrame]

    @property
    def frames(self) -> list[pd.DataFrame]:
        return [*self.panel, *self.fresh.values()]


def as_frames(data: Any, imputation: Any, what: str = "data") -> dict[Any, pd.DataFrame]:
    """One frame under the key `None`; or several, under their own keys or numbered from one."""

    def is_frame(value: Any) -> bool:
        return hasattr(value, "columns") or isinstance(value, Mapping)

    several = dict(enumerate(data, 1)) if isinstance(data, list | tuple) else data
    if isinstance(several, Mapping) and any(map(is_frame, several.values())):
        given = {key: x for key, x in several.items() if x is not None}
        return {key: one_frame(x, imputation, f"{what}[{key!r}]") for key, x in given.items()}
    return {None: one_frame(data, imputation, what)}


def one_frame(data: Any, imputation: Any, what: str = "data") -> pd.DataFrame:
    return with_copies_stacked(as_frame(data, what), imputation)


def split_long(
    frames: Mapping[Any, pd.DataFrame], roles: Roles, wave: str, waves: Sequence[Any] | None
) -> Interviews:
    if wave in roles.columns:
        raise DataError(f"{wave!r} is the wave column, so it cannot have another role too.")
    if None not in frames:
        return _split_files(frames, roles, wave, waves)
    data = select(frames[None], [*roles.columns, wave]).dropna(how="all")
    (data,) = roles.without_codes(data)
    if data[wave].isna().any():
        raise DataError(
            f"{data[wave].isna().sum()} rows have no value in the wave column {wave!r}. "
            "Fill them in or drop them."
        )
    order = Waves.of_column(data[wave], waves)
    by_wave = [data[data[wave].isin([label]).to_numpy()] for label in order.labels]
    return _by_cohort(by_wave, order, roles, wide=False)


def _split_files(
    frames: Mapping[Any, pd.DataFrame], roles: Roles, wave: str, waves: Sequence[Any] | None
) -> Interviews:
    """One frame a wave. Its label is in its wave column, or else is its key."""
    _refuse_given_values([*roles.columns, wave])
    by_label = {}
    for key, frame in frames.items():
        own = _answers(frame, roles, [roles.unit], [*roles.columns, wave], f"data[{key!r}]")
        own = own.dropna(how="all")
        labels = list(own[wave].dropna().unique()) if wave in own else [key]
        if len(labels) != 1 or labels[0] in by_label:
            raise DataError(
                f"Each frame must hold one wave of its own, but data[{key!r}] has "
                f"{listing(labels) or 'no rows'} in {wave!r}. Stack them with pd.concat."
            )
        by_label[labels[0]] = own
    _require_somewhere(list(by_label.values()), roles, next(iter(frames.values())))
    if len(by_label) < 2:
        raise DataError("data has a frame for one wave, but two are needed. Add the other's.")
    labels = list(by_label)
    if labels == list(range(1, len(labels) + 1)) and not any(wave in x for x in by_label.values()):
        order = Waves.by_position(len(labels), waves)
        labels = order.labels if set(order.labels) == set(labels) else labels
    else:
        order = Waves.by_meaning(labels, waves) or Waves.in_order(labels, waves)
        labels = order.labels
    by_wave = roles.without_codes(*(by_label[label] for label in labels))
    if roles.refreshment is not None and roles.refreshment not in by_wave[0]:
        by_wave[0][roles.refreshment] = False
    return _by_cohort(by_wave, order, roles, wide=False)


def split_wide(frame: pd.DataFrame, roles: Roles, columns: WideColumns) -> Interviews:
    shared = [name for name in roles.columns if name not in columns.by_variable]
    answers = [name for names in columns.by_variable.values() for name in names if name is not None]
    data = select(frame, [*shared, *answers])
    by_wave = [
        data[shared].assign(
            **{x: data.get(names[k], np.nan) for x, names in columns.by_variable.items()}
        )
        for k in range(len(columns.waves.labels))
    ]
    return _by_cohort(roles.without_codes(*by_wave), columns.waves, roles, wide=True)


def select_samples(
    wave1: Any, later: Any, refreshment: Any, roles: Roles, waves: Sequence[Any] | None
) -> Interviews:
    _refuse_given_values(roles.columns)
    optional = [name for name in (roles.ineligible, roles.imputation) if name is not None]
    at_entry = [name for name in roles.columns if name not in (*optional, *roles.measured)]
    at_entry = list(dict.fromkeys([*at_entry, *roles.design]))
    panel = [
        _answers(one_frame(wave1, roles.imputation, "wave1"), roles, at_entry, optional, "wave1")
    ]
    for position, frame in enumerate(as_frames(later, roles.imputation, "wave2").values(), 2):
        panel.append(_answers(frame, roles, [roles.unit], roles.columns, f"wave{position}"))
    labels = list(range(1, len(panel) + 1)) if waves is None else list(waves)
    samples = refreshment if isinstance(refreshment, list | tuple) else [refreshment]
    if len(labels) != len(panel) or (refreshment is not None and len(samples) != len(panel) - 1):
        raise DataError(
            f"There are {len(panel)} waves. Give refreshment= a frame or None for each after the "
            "first, and waves= a label for each."
        )
    fresh = {}
    for position, given in enumerate(samples, 2):
        if given is not None:
            frame = one_frame(given, roles.imputation, "refreshment")
            own = _answers(frame, roles, at_entry[1:], [roles.unit, *optional], "refreshment")
            fresh[position] = own.dropna(how="all")
            if roles.unit not in own:
                fresh[position] = with_row_numbers(own, roles.unit, roles.imputation)
    _require_somewhere([*panel, *fresh.values()], roles, as_frame(wave1))
    frames = roles.without_codes(*(x.dropna(how="all") for x in [*panel, *fresh.values()]))
    order = Waves.in_order(labels, None)
    if (name := roles.ineligible) is not None:
        for frame, left in zip(frames, _left_in(frames, name, order), strict=True):
            frame[name] = left
    return Interviews(
        labels, frames[: len(panel)], dict(zip(fresh, frames[len(panel) :], strict=True))
    )


def _answers(
    frame: pd.DataFrame, roles: Roles, required: Sequence[str], optional: Sequence[str], what: str
) -> pd.DataFrame:
    """One sample's columns. It need not have been asked every variable, but it must have one."""
    own = select(frame, required, [*roles.measured, *optional], what)
    if not any(name in own for name in roles.variables):
        select(frame, roles.variables, what=what)
    unused = {fold(x): x for x in frame.columns if fold(x) not in map(fold, own.columns)}
    for name in (name for name in roles.measured if name not in own):
        for alike in get_close_matches(fold(name), unused, 1, thresholds.SIMILAR_SPELLING):
            warn(
                f"{name!r} is taken as not asked in {what}, which has {unused[alike]!r}. If that "
                "is the same variable, rename it; if not, drop it."
            )
    return own


def with_row_numbers(frame: pd.DataFrame, name: str, imputation: str | None) -> pd.DataFrame:
    """Ids for a frame without any. Each imputation lists the units in the same order."""
    copies = select(frame, [], [imputation] if imputation else [])
    if copies.empty:
        return frame.assign(**{name: np.arange(len(frame))})
    by_copy = copies.groupby(imputation, dropna=False, observed=True)
    if by_copy.size().nunique() > 1:
        raise DataError(
            f"The copies in {imputation!r} differ in length, so only an id can match their rows. "
            "Give the rows one, and pass it as unit=; Stata's is '_mi_id'."
        )
    return frame.assign(**{name: by_copy.cumcount().to_numpy()})


def _refuse_given_values(columns: Sequence[str]) -> None:
    if given := [name for name in columns if isinstance(name, GivenValues)]:
        raise DataError(
            f"{listing(given)} cannot belong to several frames at once. Make it a column of each, "
            "and pass its name."
        )


def _require_somewhere(frames: Sequence[pd.DataFrame], roles: Roles, first: pd.DataFrame) -> None:
    """`select` words the error for a column that no frame has."""
    select(first, [name for name in roles.columns if not any(name in x for x in frames)])


def _by_cohort(
    by_wave: list[pd.DataFrame], waves: Waves, roles: Roles, *, wide: bool
) -> Interviews:
    cohorts = Cohorts(by_wave, waves, roles, wide=wide)
    first = cohorts.first_waves()
    if roles.ineligible is not None:  # any of a unit's rows may say so, also in an unselected wave
        left = pd.Series(np.concatenate(_left_in(by_wave, roles.ineligible, waves)))
        copies = [x.get(roles.imputation, pd.Series(0, x.index)) for x in by_wave]
        copy = pd.factorize(np.concatenate(shared_ids([*map(as_codes, copies)])))[0]
        left = left.groupby([first, cohorts.unit, copy]).transform("min").to_numpy()
        for wave, frame in enumerate(by_wave):
            frame = by_wave[wave] = frame.copy(deep=False)
            frame[roles.ineligible] = left[cohorts.wave == wave]

    def rows(wave: int, cohort: int) -> pd.DataFrame:
        return by_wave[wave][first[cohorts.wave == wave] == cohort]

    start, *later = waves.selected
    if start and not (first == start).any():
        raise DataError(
            f"No cohort begins in wave {waves.labels[start]}, and those who are left by then are "
            "no random sample. Keep the first wave in waves=, and ask about the later ones by "
            "position, as in y_3 - y_2."
        )
    fresh = {position: rows(wave, wave) for position, wave in enumerate(later, 2)}
    return Interviews(
        [waves.labels[wave] for wave in waves.selected],
        [rows(wave, start) for wave in waves.selected],
        {position: frame for position, frame in fresh.items() if len(frame)},
    )


def _left_in(frames: Sequence[pd.DataFrame], name: str, waves: Waves) -> list[Array]:
    """For each row, the position of the first selected wave by which its unit had left."""
    columns = [x.get(name, pd.Series(np.nan, x.index)).astype(object) for x in frames]
    codes, labels = pd.factorize(np.concatenate(columns))
    places = [None if isinstance(x, bool | np.bool_) else waves.first_from(x) for x in labels]
    unclear = [x for x, place in zip(labels, places, strict=True) if not place]
    if unclear or (len(labels) and all(map(waves.is_remote, labels))):
        raise DataError(
            f"The ineligible column {name!r} holds {listing(unclear or labels)}. Give the wave by "
            f"which a unit had left ({listing(waves.labels[1:])}), and leave it empty for all "
            "others; or label the waves on that column's scale, as with their years."
        )
    left = np.r_[1 + np.searchsorted(waves.selected, np.array(places, int)), np.inf][codes]
    return np.split(left, np.cumsum([len(x) for x in frames])[:-1])
