"""Find each variable's column in each wave of a frame with one row per unit."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import count, takewhile
from typing import Any, NamedTuple

import pandas as pd

from pymc_raking import thresholds
from pymc_raking.data.reading.frames import as_names, fold
from pymc_raking.data.reading.waves import Waves
from pymc_raking.errors import DataError, listing

_MAP_THEM = "Map each variable to its columns, as in variables={'y': ('y06', 'y08', 'y10')}."
#: As in ``y_2006``, ``y.w1`` and ``r1y``; a letter alone, as in ``a_y``, needs its separator.
_NUMBERED = r"(?P<stem>(?:[a-z]{1,4}_?)?)(?P<tag>\d+)"
_LETTERED = r"(?P<stem>)(?P<tag>[a-z])"


class WideColumns(NamedTuple):
    waves: Waves
    #: For each variable, its column in each of the waves; `None` in an unselected one without it.
    by_variable: Mapping[str, Sequence[str | None]]


def numbered_from_one(frame: pd.DataFrame, variables: Sequence[str]) -> int:
    """For how many waves the frame has ``y_1``, ``y_2`` and so on, of every variable."""
    present = set(map(fold, frame.columns))

    def complete(wave: int) -> bool:
        return bool(variables) and all(fold(f"{name}_{wave}") in present for name in variables)

    return len(list(takewhile(complete, count(1))))


def as_given(columns: Mapping[str, Sequence[str]], waves: Sequence[Any] | None) -> WideColumns:
    """`waves` labels the columns if it has a label for each, and otherwise selects by position."""
    lengths = {len(as_names(names)) for names in columns.values()}
    if len(lengths) != 1 or min(lengths) < 2:
        raise DataError(f"Every variable needs a column in each of two or more waves. {_MAP_THEM}")
    labels = list(range(1, min(lengths) + 1))
    if len(as_names(waves)) == len(labels) and set(as_names(waves)) != set(labels):
        labels = as_names(waves)
    return WideColumns(Waves.in_order(labels, waves), {x: list(y) for x, y in columns.items()})


def by_affix(
    frame: pd.DataFrame, variables: Sequence[str], waves: Sequence[Any] | None
) -> WideColumns:
    """The columns whose names are a variable's with the wave before or after it."""
    by_form = [_affixed(frame, name, as_names(waves)) for name in variables]
    forms = [form for form in by_form[0] if all(len(own[form]) > 1 for own in by_form)]
    if waves is not None and len(forms) > 1:
        wanted = set(map(fold, waves))
        forms = [form for form in forms if wanted <= set(map(fold, by_form[0][form]))][:1]
    if _PLAIN in forms:
        forms = [_PLAIN]
    if len(forms) != 1:
        lacking = [name for name, own in zip(variables, by_form, strict=True) if not own]
        cause = f"data has no column {f'{(lacking or variables)[0]}_1'!r}, nor one set of columns"
        raise DataError(f"{cause} with the wave before or after each variable's name. {_MAP_THEM}")
    found = [own[forms[0]] for own in by_form]
    tags = list(dict.fromkeys(tag for own in found for tag in own))
    order = Waves.in_order(_in_order(tags, forms[0], waves), waves)
    for name, own in zip(variables, found, strict=True):
        if absent := [order.labels[k] for k in order.selected if order.labels[k] not in own]:
            raise DataError(
                f"{name!r} has no column for wave {listing(absent)}. Select the waves that have "
                "every variable with waves=."
            )
    columns = ([own.get(label) for label in order.labels] for own in found)
    return WideColumns(order, dict(zip(variables, columns, strict=True)))


class _Form(NamedTuple):
    """How a file writes the wave into its names."""

    suffix: bool
    separator: str
    stem: str
    kind: str


_PLAIN = _Form(True, "_", "", "number")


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
                    found[form][int(match["tag"]) if kind == "number" else match["tag"]] = column
    return found


def _in_order(tags: list[Any], form: _Form, waves: Sequence[Any] | None) -> list[Any]:
    if form.kind == "given":
        return [tag for tag in map(fold, as_names(waves)) if tag in tags]
    if (
        form.kind == "number"
        and max(tags) < 100
        and max(tags) - min(tags) > thresholds.WIDEST_SPAN_OF_YEARS
    ):
        return sorted(tags, key=lambda year: (year < thresholds.WIDEST_SPAN_OF_YEARS, year))
    return sorted(tags)
