"""The terms of R's and Stata's formulas, in formulaic's spelling."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import combinations

from pymc_raking.data.column import Column
from pymc_raking.data.formulas.code import QUOTED, outside_quotes

_OF_R = {
    r"(?<![\w.])(splines|stats|base)::": "",
    r"(?<![\w.])(as\.)?factor\(": "C(",
    r"(?<![\w.])as\.(numeric|integer)\(": "as_numeric(",
    r"\bBoundary\.knots\b": "boundary_knots",
}
_RELEVEL = re.compile(r"\brelevel\(\s*(?:C\(([^(),]+)\)|([^(),]+)),\s*(?:ref\s*=\s*)?([^(),]+)\)")
_STATA_NAME = re.compile(r"(?:(?P<operator>i|c|i?b(?P<base>\d+))\.)?(?P<name>.+)")
_STATA_TERM = re.compile(r"(?<![\w.])[\w.]+(\s*##?\s*[\w.]+)*(?![\w.(])")


def from_r(text: str, columns: Mapping[str, Column]) -> str:
    def respelled(unquoted: str) -> str:
        for pattern, ours in _OF_R.items():
            unquoted = re.sub(pattern, ours, unquoted)
        return unquoted

    def with_reference(match: re.Match[str]) -> str:
        name, level = (match[1] or match[2]).strip(), match[3].strip()
        if (column := columns.get(name.strip("`"))) and column.numeric:
            level = level.strip("'\"")  # a factor's levels are text in R
        return f"C({name}, contr.treatment({level}))"

    return _RELEVEL.sub(with_reference, outside_quotes(text, respelled))


def from_stata(text: str, outline: str, columns: Mapping[str, Column]) -> str:
    """``i.x``, ``ib2.x``, ``c.x``, ``#`` and ``##``. `outline` has the calls hidden."""

    def factor(written: str, crossed: bool) -> str:
        parts = _STATA_NAME.fullmatch(written)
        assert parts is not None
        operator, base, name = (None, None, written) if written in columns else parts.groups()
        if operator == "c":
            return f"I({name})" if name in columns and columns[name].categorical else name
        if base:
            return f"C({name}, contr.treatment({base}))"
        # In an interaction Stata takes a bare name for a factor.
        return f"C({name})" if operator or crossed else name

    for match in reversed(list(_STATA_TERM.finditer(outline, outline.find("~") + 1))):
        written = text[slice(*match.span())]
        if "(" not in written and not QUOTED.search(written):
            ours = _expanded(written, factor) if "#" in written else factor(written, False)
            text = text[: match.start()] + ours + text[match.end() :]
    return text


def _expanded(written: str, factor: Callable[[str, bool], str]) -> str:
    """``##`` gives every product of its sides. A slope crossed with itself is its square."""
    sides = [[factor(x.strip(), True) for x in side.split("#")] for side in written.split("##")]
    terms = []
    for size in range(1, len(sides) + 1):
        for chosen in combinations(sides, size):
            powers = Counter(name for side in chosen for name in side).items()
            factors = (x if k == 1 or x.startswith("C(") else f"I({x} ** {k})" for x, k in powers)
            terms.append(":".join(factors))
    return f"({' + '.join(dict.fromkeys(terms))})"
