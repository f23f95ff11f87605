"""Split data in any layout into the same frames: the panel in each wave, and each fresh sample.

The layouts are long, wide, a frame for each wave, and a frame for each sample. For a wide frame,
the first half of this module finds each variable's column in each wave.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, as_view, slices_of
from pymc_raking.errors import DataError, listing, warn
from pymc_raking.files.frames import GivenValues, as_frame, as_names, fold, select, shared_ids
from pymc_raking.files.labels import as_codes
from pymc_raking.reading.roles import Roles
from pymc_raking.reading.waves import Cohorts, Waves, names_all, readings

_IMPUTED_COLUMN = re.compile(r"_(\d+)_(.+)")


def with_imputations_stacked(frame: pd.DataFrame, imputation: Any) -> pd.DataFrame:
    """Stack imputations that are side by side, as in Stata's ``_2_x`` for the second of ``x``."""
    if not isinstance(imputation, str) or imputation in frame:
        return frame
    by_imputation: dict[int, dict[str, pd.Series]] = defaultdict(dict)
    for column, values in frame.items():
        if (match := _IMPUTED_COLUMN.fullmatch(str(column))) and match[2] in frame:
            by_imputation[int(match[1])][match[2]] = values
    imputations = [
        frame.assign(**columns, **{imputation: number}) for number, columns in by_imputation.items()
    ]
    return pd.concat(imputations) if imputations else frame


_MAP_THEM = "Map each variable to its columns, as in variables={'y': ('y06', 'y08', 'y10')}."
#: As in ``y_2006``, ``y.w1`` and ``r1y``; a letter alone, as in ``a_y``, needs its separator.
_NUMBERED = r"(?P<stem>(?:[a-z]{1,4}_?)?)(?P<tag>\d+)"
_LETTERED = r"(?P<stem>)(?P<tag>[a-z])"
_BASELINE = r"(?:[tw]?0+|bl|base|baseline|pre)"


class WideColumns(NamedTuple):
    """The waves of a wide frame, and where each variable is in each."""

    waves: Waves
    #: For each variable, its column in each of the waves; `None` where it was not asked.
    by_variable: Mapping[str, Sequence[str | None]]


def numbered_from_one(frame: pd.DataFrame, variables: Sequence[str]) -> dict[str, list[str | None]]:
    """Each variable's ``y_1``, ``y_2`` and later columns, if every variable has those two."""
    tagged = [_affixed(frame, name, [])[_PLAIN] for name in variables]
    found = [{int(tag): column for tag, column in by_tag.items()} for by_tag in tagged]
    waves = sorted({x for by_wave in found for x in by_wave if x > 0})
    named = (
        fold(by_wave.get(x)) == fold(f"{name}_{x}")
        for x in (1, 2)
        for name, by_wave in zip(variables, found, strict=True)
    )
    if not all(named):
        return {}
    return {
        name: [by_wave.get(x) for x in waves]
        for name, by_wave in zip(variables, found, strict=True)
    }


def warn_of_unused_baseline(
    frame: pd.DataFrame, columns: WideColumns, taken: Sequence[Any]
) -> None:
    """Warn of a column such as ``y_0``, which has no role and was not found to be a wave."""
    for name, listed in columns.by_variable.items():
        pattern = rf"({_BASELINE}[_. -]?)?{re.escape(fold(name))}([_. -]?{_BASELINE})?"
        used = set(map(fold, [*listed, *taken])) - {fold(name)}
        for column in frame.columns:
            if re.fullmatch(pattern, fold(column)) and fold(column) not in used:
                later, first = tuple(listed), next(filter(None, listed))
                warn(
                    f"{column!r} is left out, so the first wave is {first!r}. If it is the "
                    f"baseline, pass variables={ {name: (column, *later)} }, and likewise for "
                    f"other variables; if not, pass variables={ {name: later} }."
                )
                return


def as_given(
    columns: Mapping[str, Sequence[str | None]], waves: Sequence[Any] | None
) -> WideColumns:
    """The columns that the user listed. `waves` labels them all, or else selects by position."""
    lengths = {len(as_names(names)) for names in columns.values()}
    if len(lengths) != 1 or min(lengths) < 2:
        raise DataError(
            "Every variable needs a column in each of two or more waves, or None where it was not "
            f"asked. {_MAP_THEM}"
        )
    order = Waves.by_position(min(lengths), waves)
    return WideColumns(order, {name: as_names(names) for name, names in columns.items()})


def by_affix(
    frame: pd.DataFrame, variables: Sequence[str], waves: Sequence[Any] | None
) -> WideColumns:
    """The columns whose names are a variable's with the wave before or after it."""
    by_form = [_affixed(frame, name, as_names(waves)) for name in variables]
    forms = _shared_forms(by_form)
    if waves is not None and len(forms) > 1:
        tagged = {form: {tag: None for by_tag in by_form for tag in by_tag[form]} for form in forms}
        forms = [form for form in forms if names_all(list(tagged[form]), waves)][:1]
    if _PLAIN in forms:
        forms = [_PLAIN]
    if not forms:
        by_form = [_with_any_tag(frame, name) for name in variables]
        forms = _shared_forms(by_form)
    if len(forms) != 1:
        lacking = [name for name, by_tag in zip(variables, by_form, strict=True) if not by_tag]
        cause = f"data has no column {f'{(lacking or variables)[0]}_1'!r}, nor one set of columns"
        raise DataError(f"{cause} with the wave before or after each variable's name. {_MAP_THEM}")
    label = int if forms[0].kind == "number" else str
    tags = {label(tag): tag for by_tag in by_form for tag in by_tag[forms[0]]}
    found = [{label(tag): x for tag, x in by_tag[forms[0]].items()} for by_tag in by_form]
    order = _in_order(list(tags.values()), forms[0], waves)
    order = Waves([*map(label, order.labels)], order.selected)
    columns = ([by_wave.get(label) for label in order.labels] for by_wave in found)
    return WideColumns(order, dict(zip(variables, columns, strict=True)))


class _Form(NamedTuple):
    """How a file writes the wave into its names."""

    suffix: bool
    separator: str
    stem: str
    kind: str


_PLAIN = _Form(True, "_", "", "number")


def _shared_forms(by_form: Sequence[Mapping[_Form, Mapping[Any, str]]]) -> list[_Form]:
    """The forms in which every variable has several waves or, failing that, at least one has."""
    counts = {form: [len(by_tag.get(form, ())) for by_tag in by_form] for form in list(by_form[0])}
    possible = [form for form, sizes in counts.items() if min(sizes) > 0 and max(sizes) > 1]
    return [form for form in possible if min(counts[form]) > 1] or possible


def _affixed(frame: pd.DataFrame, name: str, given: list[Any]) -> dict[_Form, dict[Any, str]]:
    """A variable's columns by wave, under each form of name that the frame uses."""
    tags = {"number": (_NUMBERED, "?"), "letter": (_LETTERED, "")}
    if words := [re.escape(fold(x)) for x in given if isinstance(x, str) and not x.isdigit()]:
        tags = {"given": (rf"(?P<stem>)(?P<tag>{'|'.join(words)})", "?")} | tags
    found: dict[_Form, dict[Any, str]] = defaultdict(dict)
    for kind, (tag, optional) in tags.items():
        parts = [re.escape(fold(name)), rf"(?P<separator>[_. -]{optional})", tag]
        for suffix in (True, False):
            pattern = re.compile("".join(parts if suffix else parts[::-1]))
            for column in frame.columns:
                if match := pattern.fullmatch(fold(column)):
                    form = _Form(suffix, match["separator"], match["stem"], kind)
                    found[form][match["tag"]] = column
    return found


def _with_any_tag(frame: pd.DataFrame, name: str) -> dict[_Form, dict[Any, str]]:
    """A variable's columns by any tag that tells the time, as in ``y_pre`` or ``y_2020q1``."""
    found = {}
    for suffix in (True, False):
        parts = [re.escape(fold(name)), "[_. -]", "(.+)"]
        pattern = re.compile("".join(parts if suffix else parts[::-1]))
        tagged = {match[1]: x for x in frame.columns if (match := pattern.fullmatch(fold(x)))}
        if tagged and any(len(set(x)) == len(x) for x in readings(list(tagged))):
            found[_Form(suffix, "", "", "any")] = tagged
    return found


def _in_order(tags: list[str], form: _Form, waves: Sequence[Any] | None) -> Waves:
    if form.kind == "given":
        return Waves.in_order([tag for tag in map(fold, as_names(waves)) if tag in tags], waves)
    return Waves.by_meaning(sorted(tags), waves) or Waves.in_order(sorted(tags), waves)


@dataclass(frozen=True)
class Interviews:
    """The panel's frame in each wave, and each refreshment sample's.

    Their ineligible column holds the position of the first wave by which a unit had left.
    """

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
    return with_imputations_stacked(as_frame(data, what), imputation)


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
    by_wave = [
        data.iloc[as_view(np.flatnonzero(data[wave].isin([label])))] for label in order.labels
    ]
    return _by_cohort(by_wave, order, roles, wide=False)


def _split_files(
    frames: Mapping[Any, pd.DataFrame], roles: Roles, wave: str, waves: Sequence[Any] | None
) -> Interviews:
    """Split data with a frame for each wave, whose label is in its wave column or is its key."""
    _refuse_given_values([*roles.columns, wave])
    by_label = {}
    for key, frame in frames.items():
        selected = _answers(frame, roles, [roles.unit], [*roles.columns, wave], f"data[{key!r}]")
        selected = selected.dropna(how="all")
        labels = list(selected[wave].dropna().unique()) if wave in selected else [key]
        if len(labels) != 1 or labels[0] in by_label:
            raise DataError(
                f"Each frame must hold one wave of its own, but data[{key!r}] has "
                f"{listing(labels) or 'no rows'} in {wave!r}. Stack them with pd.concat."
            )
        by_label[labels[0]] = selected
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
    wave1: pd.DataFrame,
    later: Sequence[pd.DataFrame],
    refreshment: Any,
    roles: Roles,
    waves: Sequence[Any] | None,
) -> Interviews:
    """The interviews in a frame for each wave of the panel, and for each refreshment sample."""
    _refuse_given_values(roles.columns)
    optional = [name for name in (roles.ineligible, roles.imputation) if name is not None]
    at_entry = [name for name in roles.columns if name not in (*optional, *roles.measured)]
    at_entry = list(dict.fromkeys([*at_entry, *roles.design]))
    panel = [_answers(wave1, roles, at_entry, optional, "wave1")]
    for position, frame in enumerate(later, 2):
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
            selected = _answers(frame, roles, at_entry[1:], [roles.unit, *optional], "refreshment")
            fresh[position] = selected.dropna(how="all")
            if roles.unit not in selected:
                fresh[position] = with_row_numbers(selected, roles.unit, roles.imputation)
    _require_somewhere([*panel, *fresh.values()], roles, wave1)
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
    selected = select(frame, required, [*roles.measured, *optional], what)
    if not any(name in selected for name in roles.variables):
        select(frame, roles.variables, what=what)
    unused = {fold(x): x for x in frame.columns if fold(x) not in map(fold, selected.columns)}
    for name in (name for name in roles.measured if name not in selected):
        for alike in get_close_matches(fold(name), unused, 1, thresholds.SIMILAR_SPELLING):
            warn(
                f"{name!r} is taken as not asked in {what}, which has {unused[alike]!r}. If that "
                "is the same variable, rename it; if not, drop it."
            )
    return selected


def with_row_numbers(frame: pd.DataFrame, name: str, imputation: str | None) -> pd.DataFrame:
    """Ids for a frame without any. Each imputation lists the units in the same order."""
    imputations = select(frame, [], [imputation] if imputation else [])
    if imputations.empty:
        return frame.assign(**{name: np.arange(len(frame))})
    by_imputation = imputations.groupby(imputation, dropna=False, observed=True)
    if by_imputation.size().nunique() > 1:
        raise DataError(
            f"The copies in {imputation!r} differ in length, so only an id can match their rows. "
            "Give the rows one, and pass it as unit=; Stata's is '_mi_id'."
        )
    return frame.assign(**{name: by_imputation.cumcount().to_numpy()})


def _refuse_given_values(columns: Sequence[str]) -> None:
    if given := [name for name in columns if isinstance(name, GivenValues)]:
        raise DataError(
            f"{listing(given)} cannot belong to several frames at once. Make it a column of each, "
            "and pass its name."
        )


def _require_somewhere(frames: Sequence[pd.DataFrame], roles: Roles, first: pd.DataFrame) -> None:
    """Refuse a column that no frame has, in the words of `select`."""
    select(first, [name for name in roles.columns if not any(name in x for x in frames)])


def _by_cohort(
    by_wave: list[pd.DataFrame], waves: Waves, roles: Roles, *, wide: bool
) -> Interviews:
    """Split each wave's rows between the panel and that wave's refreshment sample."""
    cohorts = Cohorts(by_wave, waves, roles, wide=wide)
    first = cohorts.first_waves()
    if roles.ineligible is not None:  # any of a unit's rows may say so, also in an unselected wave
        left = pd.Series(np.concatenate(_left_in(by_wave, roles.ineligible, waves)))
        imputations = [x.get(roles.imputation, pd.Series(0, x.index)) for x in by_wave]
        number = pd.factorize(np.concatenate(shared_ids([*map(as_codes, imputations)])))[0]
        left = left.groupby([first, cohorts.unit, number]).transform("min").to_numpy()
        for wave, frame in enumerate(by_wave):
            frame = by_wave[wave] = frame.copy(deep=False)
            frame[roles.ineligible] = left[cohorts.wave == wave]

    spans = slices_of(map(len, by_wave))

    def rows(wave: int, cohort: int) -> pd.DataFrame:
        return by_wave[wave].iloc[as_view(np.flatnonzero(first[spans[wave]] == cohort))]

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
