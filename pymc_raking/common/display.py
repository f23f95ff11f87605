"""One way for every object to show itself, as text and as HTML."""

import math
from collections.abc import Mapping
from html import escape
from textwrap import fill
from typing import Any, Self, TypeAlias

import pandas as pd

Section: TypeAlias = str | pd.DataFrame
#: These classes stop MathJax from typesetting labels that contain dollar signs.
NO_MATHJAX = "tex2jax_ignore mathjax_ignore"


class Lines(str):
    """A section of code, which keeps its line breaks."""


class Displayed:
    """Shows a title, then tables and notes. Labels always stay text."""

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
    """Enough for two significant digits of an error."""
    return max(0, 1 - math.floor(math.log10(error)))


class Configured:
    """Shows itself as the call that made it."""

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
