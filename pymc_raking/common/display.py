"""What users are shown: objects as text and HTML, and the verdicts of checks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from textwrap import fill
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from pymc_raking.errors import warn

Section: TypeAlias = str | pd.DataFrame
#: These classes stop MathJax from typesetting labels that contain dollar signs.
NO_MATHJAX = "tex2jax_ignore mathjax_ignore"


class Lines(str):
    """A section of code, which keeps its line breaks."""


class Displayed:
    """An object that shows a title, and then tables and notes. Labels always stay text."""

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(
            (part if isinstance(part, Lines) else fill(part, 100, subsequent_indent="  "))
            if isinstance(part, str)
            else part.to_string(float_format=number, na_rep="")
            for part in self._sections()
        )

    def _repr_html_(self) -> str:
        parts = [
            ("<pre>{}</pre>" if isinstance(part, Lines) else "<p>{}</p>").format(escape(part))
            if isinstance(part, str)
            else part.to_html(float_format=number, na_rep="", border=0)
            for part in self._sections()
        ]
        parts[0] = parts[0].replace("<p>", "<p><strong>").replace("</p>", "</strong></p>")
        return f'<div class="{NO_MATHJAX}">{"".join(parts)}</div>'


def with_outcome(name: str, outcomes: Mapping[str, str]) -> str:
    """A parameter's name as it is shown, where a target has several regressions."""
    return f"{outcomes[name]} ~ {name}" if name in outcomes else name


def number(value: float) -> str:
    """Four decimals, or three significant digits where those would hide or swamp the value."""
    size = abs(value)
    if size >= 1e9 or 0 < size < 5e-4:
        return f"{value:.2e}"
    return f"{value:.4f}" if size < 1e3 else f"{value:,.1f}"


def decimals_to_show(error: float) -> int:
    """The decimals that show two significant digits of a standard error."""
    return max(0, 1 - math.floor(math.log10(error)))


class Configured:
    """An object that shows itself as the call that made it."""

    _call: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        made = super().__new__(cls)
        made._call = args, kwargs
        return made

    def __repr__(self) -> str:
        args, kwargs = self._call
        parts = [*map(_argument, args), *(f"{key}={_argument(x)}" for key, x in kwargs.items())]
        return f"{type(self).__name__}({', '.join(parts)})"


def _argument(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_argument(x)}" for key, x in value.items()) + "}"
    return getattr(value, "__name__", None) or repr(value)


class Check(NamedTuple):
    """A verdict: a value, its limit, and advice for when it fails."""

    name: str
    value: float
    limit: float
    ok: bool
    advice: str


def at_most(name: str, value: float, limit: float, advice: str) -> Check:
    ok = bool(value <= limit)
    return Check(name, float(value), float(limit), ok, "" if ok else advice)


def at_least(name: str, value: float, limit: float, advice: str) -> Check:
    return at_most(name, -value, -limit, advice)._replace(value=float(value), limit=float(limit))


def note(name: str, advice: str, value: float = np.nan) -> Check:
    """Something to say in the summary, without a warning."""
    return Check(name, float(value), np.nan, True, advice)


def failure(name: str, cause: str, remedy: str) -> Check:
    """A check that fails if there is a `cause`."""
    return Check(name, np.nan, np.nan, not cause, f"{cause} {remedy}" if cause else "")


def as_table(checks: Iterable[Check]) -> pd.DataFrame:
    return (
        pd.DataFrame(checks, columns=Check._fields)
        .rename(columns={"name": "check"})
        .set_index("check")
    )


def worst_of(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Each check's first verdict that fails in any of the tables, or else its first."""
    if len(tables) == 1:
        return tables[0]
    stacked = pd.concat(tables)
    worst = stacked.sort_values("ok", kind="stable")
    return worst[~worst.index.duplicated()].loc[stacked.index.unique()]


def warn_of_failures(table: pd.DataFrame) -> None:
    for advice in table.loc[~table["ok"].astype(bool), "advice"]:
        warn(advice)
