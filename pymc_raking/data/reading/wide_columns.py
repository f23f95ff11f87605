"""Find each variable's column in each wave of a frame with one row per unit."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from pymc_raking.data.reading.frames import as_names, fold
from pymc_raking.data.reading.times import readings
from pymc_raking.data.reading.waves import Waves, names_all
from pymc_raking.errors import DataError, warn

_MAP_THEM = "Map each variable to its columns, as in variables={'y': ('y06', 'y08', 'y10')}."
#: As in ``y_2006``, ``y.w1`` and ``r1y``; a letter alone, as in ``a_y``, needs its separator.
_NUMBERED = r"(?P<stem>(?:[a-z]{1,4}_?)?)(?P<tag>\d+)"
_LETTERED = r"(?P<stem>)(?P<tag>[a-z])"
_BASELINE = r"(?:[tw]?0+|bl|base|baseline|pre)"


class WideColumns(NamedTuple):
    waves: Waves
    #: For each variable, its column in each of the waves; `None` where it was not asked.
    by_variable: Mapping[str, Sequence[str | None]]


def numbered_from_one(frame: pd.DataFrame, variables: Sequence[str]) -> dict[str, list[str | None]]:
    """Each variable's ``y_1``, ``y_2`` and later columns, if every variable has those two."""
    tagged = [_affixed(frame, name, [])[_PLAIN] for name in variables]
    found = [{int(tag): column for tag, column in own.items()} for own in tagged]
    waves = sorted({x for own in found for x in own if x > 0})
    named = (
        fold(own.get(x)) == fold(f"{name}_{x}")
        for x in (1, 2)
        for name, own in zip(variables, found, strict=True)
    )
    if not all(named):
        return {}
    return {name: [own.get(x) for x in waves] for name, own in zip(variables, found, strict=True)}


def warn_of_unused_baseline(
    frame: pd.DataFrame, columns: WideColumns, taken: Sequence[Any]
) -> None:
    """Of a column such as ``y_0``, which has no other role and was not found to be a wave."""
    for name, own in columns.by_variable.items():
        pattern = rf"({_BASELINE}[_. -]?)?{re.escape(fold(name))}([_. -]?{_BASELINE})?"
        used = set(map(fold, [*own, *taken])) - {fold(name)}
        for column in frame.columns:
            if re.fullmatch(pattern, fold(column)) and fold(column) not in used:
                later, first = tuple(own), next(filter(None, own))
                warn(
                    f"{column!r} is left out, so the first wave is {first!r}. If it is the "
                    f"baseline, pass variables={ {name: (column, *later)} }, and likewise for "
                    f"other variables; if not, pass variables={ {name: later} }."
                )
                return


def as_given(
    columns: Mapping[str, Sequence[str | None]], waves: Sequence[Any] | None
) -> WideColumns:
    """`waves` labels the columns if it has a label for each, and otherwise selects by position."""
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
        tagged = {form: {tag: None for own in by_form for tag in own[form]} for form in forms}
        forms = [form for form in forms if names_all(list(tagged[form]), waves)][:1]
    if _PLAIN in forms:
        forms = [_PLAIN]
    if not forms:
        by_form = [_with_any_tag(frame, name) for name in variables]
        forms = _shared_forms(by_form)
    if len(forms) != 1:
        lacking = [name for name, own in zip(variables, by_form, strict=True) if not own]
        cause = f"data has no column {f'{(lacking or variables)[0]}_1'!r}, nor one set of columns"
        raise DataError(f"{cause} with the wave before or after each variable's name. {_MAP_THEM}")
    label = int if forms[0].kind == "number" else str
    tags = {label(tag): tag for own in by_form for tag in own[forms[0]]}
    found = [{label(tag): x for tag, x in own[forms[0]].items()} for own in by_form]
    order = _in_order(list(tags.values()), forms[0], waves)
    order = Waves([*map(label, order.labels)], order.selected)
    columns = ([own.get(label) for label in order.labels] for own in found)
    return WideColumns(order, dict(zip(variables, columns, strict=True)))


class _Form(NamedTuple):
    """How a file writes the wave into its names."""

    suffix: bool
    separator: str
    stem: str
    kind: str


_PLAIN = _Form(True, "_", "", "number")


def _shared_forms(by_form: Sequence[Mapping[_Form, Mapping[Any, str]]]) -> list[_Form]:
    """Those in which every variable has several waves or, failing that, at least one has."""
    counts = {form: [len(own.get(form, ())) for own in by_form] for form in list(by_form[0])}
    possible = [form for form, own in counts.items() if min(own) > 0 and max(own) > 1]
    return [form for form in possible if min(counts[form]) > 1] or possible


def _affixed(frame: pd.DataFrame, name: str, given: list[Any]) -> dict[_Form, dict[Any, str]]:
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
    """As in ``y_pre`` or ``y_2020q1``: whatever is beside the name, if it tells the time."""
    found = {}
    for suffix in (True, False):
        parts = [re.escape(fold(name)), "[_. -]", "(.+)"]
        pattern = re.compile("".join(parts if suffix else parts[::-1]))
        tagged = {own[1]: x for x in frame.columns if (own := pattern.fullmatch(fold(x)))}
        if tagged and any(len(set(x)) == len(x) for x in readings(list(tagged))):
            found[_Form(suffix, "", "", "any")] = tagged
    return found


def _in_order(tags: list[str], form: _Form, waves: Sequence[Any] | None) -> Waves:
    if form.kind == "given":
        return Waves.in_order([tag for tag in map(fold, as_names(waves)) if tag in tags], waves)
    return Waves.by_meaning(sorted(tags), waves) or Waves.in_order(sorted(tags), waves)
