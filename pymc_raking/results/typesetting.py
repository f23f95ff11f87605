"""A finished table as text, LaTeX, Markdown or HTML. No label is ever read as markup."""

import re
from collections.abc import Callable, Sequence
from html import escape
from textwrap import wrap
from typing import NamedTuple

from pymc_raking.common.display import NO_MATHJAX

_LATEX = {
    **{x: f"\\{x}" for x in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    # The end of the row before would take these two for its own options.
    "[": "{[}",
    "*": "{*}",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{MINUS SIGN}": "$-$",
}
_RULE = r"\noalign{\smallskip}\hline\noalign{\smallskip}"
_MARKDOWN = re.compile(r"[\\`*_\[\]<>|&$~^]")
#: A note wider than its table would stretch the last column.
_NOTE_WIDTH = 70


class Cell(NamedTuple):
    """One cell's text, with its stars."""

    text: str
    is_number: bool = False
    stars: int = 0

    @property
    def plain(self) -> str:
        return " ".join(self.text.split()) + "*" * self.stars


Row = Sequence[Cell]


class Table:
    """What `table` returns. It shows itself in a notebook."""

    def __init__(
        self, heading: Row, estimates: Sequence[Row], footer: Sequence[Row], notes: Sequence[str]
    ) -> None:
        self._blocks, self._notes = ([heading], estimates, footer), notes

    def _texts(self, write: Callable[[Cell], str]) -> list[list[list[str]]]:
        """The cells' texts by block, row and column, padded to the column's width."""
        blocks = [[[write(cell) for cell in row] for row in rows] for rows in self._blocks]
        columns = zip(*(row for rows in blocks for row in rows), strict=True)
        first, *others = (max(3, *map(len, column)) for column in columns)
        return [
            [[row[0].ljust(first), *map(str.center, row[1:], others)] for row in rows]
            for rows in blocks
        ]

    def __repr__(self) -> str:
        blocks = [["  ".join(row) for row in rows] for rows in self._texts(lambda x: x.plain)]
        rule = "-" * len(blocks[0][0])
        lines = [line.rstrip() for rows in blocks for line in (*rows, rule)]
        return "\n".join([*lines, *self._notes])

    def to_latex(self) -> str:
        """A ``tabular`` that needs no package. Scripts other than Latin need XeLaTeX and a font."""
        count = len(self._blocks[0][0])
        lines = [rf"\begin{{tabular}}{{l{'c' * (count - 1)}}}", _RULE]
        for rows in self._texts(_latex):
            lines += [*(" & ".join(row) + r" \\" for row in rows), _RULE]
        lines += [
            rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {_latex(Cell(line))}}} \\"
            for note in self._notes
            for line in wrap(note, _NOTE_WIDTH)
        ]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def to_markdown(self) -> str:
        """A table with pipes, as GitHub, Pandoc and Jupyter read it."""
        (heading,), *blocks = self._texts(_markdown)
        rule = ["-" * len(heading[0]), *(f":{'-' * (len(x) - 2)}:" for x in heading[1:])]
        lines = [f"| {' | '.join(row)} |" for row in (heading, rule, *blocks[0], *blocks[1])]
        return "\n".join([*lines, "", _markdown(Cell(" ".join(self._notes))), ""])

    def to_html(self) -> str:
        """A ``table`` element, which word processors can open too."""
        count = len(self._blocks[0][0])
        lines = [f'<table class="{NO_MATHJAX}" style="border-collapse: collapse">']
        for section, rows in zip(("thead", "tbody", "tbody"), self._blocks, strict=True):
            tag = "th" if section == "thead" else "td"
            lines.append(f'<{section} style="border-bottom: 1px solid">')
            for row in rows:
                cells = (_html(cell, tag, "center" if k else "left") for k, cell in enumerate(row))
                lines.append(f"<tr>{''.join(cells)}</tr>")
            lines.append(f"</{section}>")
        notes = "<br/>".join(map(escape, self._notes))
        lines.append(
            f'<tfoot><tr><td colspan="{count}" style="text-align: left"><small>{notes}</small>'
            "</td></tr></tfoot>"
        )
        return "\n".join([*lines, "</table>", ""])

    def _repr_html_(self) -> str:
        return self.to_html()


def _latex(cell: Cell) -> str:
    if cell.is_number:  # stars take no room, so that digits stay in line
        stars = rf"\rlap{{$^{{{'*' * cell.stars}}}$}}" if cell.stars else ""
        return cell.text.replace("-", "$-$") + stars
    return re.sub("-(?=-)", "-{}", cell.plain.translate(str.maketrans(_LATEX)))


def _markdown(cell: Cell) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", cell.plain)


def _html(cell: Cell, tag: str, side: str) -> str:
    text = escape(cell.plain).encode("ascii", "xmlcharrefreplace").decode()
    return f'<{tag} style="text-align: {side}; padding: 0.1em 0.8em">{text}</{tag}>'
