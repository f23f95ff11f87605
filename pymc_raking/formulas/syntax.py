"""Read formulas and conditions as their writers mean them, in the dialects of R, Stata and pandas.

`Code` parses Python text that names columns: an expression, or a call inside a formula. `from_r`
and `from_stata` respell those programs' terms. `parse` mends what formulaic's grammar would read
otherwise, such as ``y_2 - y_1`` as an outcome.
"""

import ast
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, combinations
from typing import Any

from pymc_raking.errors import DataError, first_line, listing, warn
from pymc_raking.formulas.functions import FUNCTIONS, SYNONYMS
from pymc_raking.survey.columns import Column

#: Python would bind ``&`` more tightly than a comparison, and has none of the others.
_IN_PYTHON = {
    r"&&?": " and ",
    r"\|\|?": " or ",
    r"%in%": " in ",
    r"~=": "!=",
    r"!(?!=)": " not ",
}


def in_python(unquoted: str) -> str:
    """Text with the logical operators of R, Stata and pandas in Python's words."""
    for symbol, word in _IN_PYTHON.items():
        unquoted = re.sub(symbol, word, unquoted)
    return unquoted


def python_misreads(source: str) -> bool:
    """Whether `in_python` is needed, because Python fails on it or compares with ``1 & x``."""
    try:
        nodes = ast.walk(ast.parse(source.strip(), mode="eval"))
    except SyntaxError:
        return True
    return "%in%" in source or any(
        isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
        for node in nodes
        if isinstance(node, ast.Compare)
        for side in [node.left, *node.comparators]
    )


class SingleComparisons(ast.NodeTransformer):
    """Spells out ``1 < x < 3``, ``x in (1, 2)`` and their kin, which Python cannot do by row."""

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        triples = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
        return _joined(ast.And(), [_single(*triple) for triple in triples])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(func=ast.Name(id="inlist"), args=[value, *members]) if members:
                return _single(value, ast.In(), ast.Tuple(members))
            case ast.Call(func=ast.Name(id="inrange"), args=[value, low, high]):
                return self.visit_Compare(ast.Compare(low, [ast.LtE(), ast.LtE()], [value, high]))
            case ast.Call(func=ast.Attribute(attr="isin", value=value), args=[listed]) if _members(
                listed
            ):
                return _single(value, ast.In(), listed)
        return node


def _single(left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
    if not (isinstance(op, ast.In | ast.NotIn) and (members := _members(right))):
        return ast.Compare(left, [op], [right])
    among = _joined(ast.Or(), [ast.Compare(left, [ast.Eq()], [x]) for x in members])
    return among if isinstance(op, ast.In) else ast.UnaryOp(ast.Not(), among)


def _members(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.Tuple(elts=members) | ast.List(elts=members) | ast.Set(elts=members):
            return members
        case ast.Call(func=ast.Name(id="c"), args=members):
            return members
        case ast.Constant():  # as in (1), without its comma
            return [node]
    return []


def _joined(op: ast.boolop, conditions: Sequence[ast.expr]) -> ast.expr:
    return conditions[0] if len(conditions) == 1 else ast.BoolOp(op, list(conditions))


CODE = "code"
#: A string, or a name in backticks with any wave's suffix after it.
QUOTED = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]+)`(_\d+)?""")
_TRUTHS = {"TRUE": True, "FALSE": False}
_RANKING = ast.Lt | ast.LtE | ast.Gt | ast.GtE


def unknown_name(name: str, columns: Mapping[str, Column]) -> DataError:
    """The error for a name that an expression or formula cannot use."""

    def in_waves(variable: str) -> list[str]:
        return [key for key, x in columns.items() if x.variable == variable != key]

    if by_wave := in_waves(name):
        return DataError(f"{name!r} varies over time. Write {' or '.join(by_wave[:2])}.")
    variable, _, wave = name.rpartition("_")
    if wave.isdigit() and (by_wave := in_waves(variable)):
        return DataError(
            f"{name!r} is not available here. The number is the position of a wave in which the "
            f"panel was asked it, as in {' and '.join(by_wave[:2])}; print the panel to see its "
            "waves."
        )
    return DataError(
        f"{name!r} is not available here. Use {listing(columns, 20) or 'a constant'}, with "
        "backticks around a name that has spaces or symbols."
    )


def last_wave_named(texts: Iterable[object], columns: Mapping[str, Column]) -> int:
    return max(waves_named(texts, columns), default=0)


def waves_named(texts: Iterable[object], columns: Mapping[str, Column]) -> set[int]:
    """The waves that some expressions or formulas name, even if `columns` lack them."""
    text = " ".join(map(str, texts))
    timeless = {name: x.wave for name, x in columns.items() if x.timeless}
    named = [
        int(wave)
        for variable in {x.variable for x in columns.values() if not x.timeless}
        for wave in re.findall(rf"(?<![\w.]){re.escape(variable)}`?_(\d+)(?!\w)", text)
        if f"{variable}_{wave}" not in timeless
    ]
    for name, wave in timeless.items():
        if wave and re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", text):
            named.append(wave)
    return set(named)


def unknown_level(column: Column, value: Any) -> DataError:
    if column.numeric:
        return DataError(f"{column.name!r} holds numbers, so none is {value!r}. Drop the quotes.")
    return DataError(
        f"{column.name!r} has no level {value!r}. It has {listing(column.labels, 20)}."
    )


def outside_quotes(text: str, change: Callable[[str], str]) -> str:
    """The text with a `change` made to all but its strings and its names in backticks."""
    pieces, end = [], 0
    for match in QUOTED.finditer(text):
        pieces += [change(text[end : match.start()]), match[0]]
        end = match.end()
    return "".join([*pieces, change(text[end:])])


def outcome_of(text: object) -> str:
    """What stands before a formula's tilde. After an operator, or first, a tilde would negate."""
    before, tilde, after = QUOTED.sub(lambda x: "x" * len(x[0]), str(text)).partition("~")
    follows = re.search(r"[\w)\]}](?<!\band)(?<!\bor)(?<!\bnot)\s*$", before)
    return str(text)[: len(before)].strip() if tilde and follows and after[:1] != "=" else ""


def is_formula(text: object) -> bool:
    return bool(outcome_of(text))


def is_binary(column: Column | None) -> bool:
    return column is not None and column.discrete and set(column.labels) <= {0, 1}


class Code:
    """A syntax tree, in which each name in backticks has an alias that Python can read."""

    def __init__(self, text: str, columns: Mapping[str, Column]) -> None:
        self.columns = columns
        self.aliases: dict[str, str] = {}
        written = ast.parse(QUOTED.sub(self._alias, text).strip(), mode="eval").body
        #: Whether a ``not`` before the text would negate only a part of it.
        self.needs_brackets = isinstance(written, ast.BoolOp) and not _is_bracketed(text)
        self.tree: ast.expr = _Synonyms(self).visit(SingleComparisons().visit(written))

    def _alias(self, match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        return self.alias_of(match[2] + (match[3] or ""))

    def alias_of(self, name: str) -> str:
        alias = f"__quoted{len(self.aliases)}__"
        self.aliases[alias] = name
        return alias

    def source(self, node: ast.AST) -> str:
        return re.sub(r"__quoted\d+__", lambda x: f"`{self.aliases[x[0]]}`", ast.unparse(node))

    def name(self, node: ast.AST) -> str:
        return self.aliases.get(ast.unparse(node), ast.unparse(node))

    def column(self, node: ast.AST) -> Column | None:
        named = isinstance(node, ast.Name | ast.Attribute)
        return self.columns.get(self.name(node)) if named else None

    def coded(self, node: ast.AST) -> Column | None:
        """The column in ``code(column)``, if the node is such a call."""
        if not (isinstance(node, ast.Call) and ast.unparse(node.func) == CODE):
            return None
        if len(node.args) != 1 or (column := self.column(node.args[0])) is None:
            raise DataError(
                f"{self.source(node)} must name one variable, such as {listing(self.columns)}."
            )
        return column

    def no_condition(self, node: ast.expr) -> DataError:
        return DataError(
            f"In {self.source(self.tree)!r}, {self.source(node)} is not a condition. Compare it "
            "with a value, and put brackets around each comparison, as in (a > 1) & (b == 0); for "
            "one of several values, write a in (1, 2)."
        )

    def check_logic_and_order(self) -> None:
        """Refuse logic on what is not true or false, and warn of ranking what has no order."""
        for node in ast.walk(self.tree):
            for operand in _logical_operands(node):
                column = self.column(operand)
                if isinstance(operand, ast.Constant) or (column and not is_binary(column)):
                    raise self.no_condition(operand)
            if isinstance(node, ast.Compare) and any(isinstance(x, _RANKING) for x in node.ops):
                for column in filter(None, map(self.column, [node.left, *node.comparators])):
                    column.warn_if_unordered(repr(self.source(node)))
                    break


class _Synonyms(ast.NodeTransformer):
    """Respells R's ``TRUE``, ``c(1, 2)`` and ``pmax``, patsy's ``Q("a b")`` and so on."""

    def __init__(self, code: Code) -> None:
        self._code = code

    def visit_Name(self, node: ast.Name) -> ast.expr:
        is_truth = node.id in _TRUTHS and node.id not in self._code.columns
        return ast.Constant(_TRUTHS[node.id]) if is_truth else node

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        """Read ``T`` and ``F`` as truths in keywords only. Elsewhere they are likelier typos."""
        if (name := ast.unparse(node.value)) in ("T", "F") and name not in self._code.columns:
            node.value = ast.Constant(name == "T")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return ast.Name(self._code.alias_of(name))
            case ast.Call(func=ast.Name(id="c"), args=members):
                return ast.List(members)
            case ast.Call(func=ast.Name(id=name), args=arguments) if name in SYNONYMS:
                if len(arguments) == FUNCTIONS[SYNONYMS[name]][1]:
                    node.func = ast.Name(SYNONYMS[name])
        return node


def summands(node: ast.expr) -> list[ast.expr]:
    """The terms of a sum or a difference, whose sizes set that of its rounding error."""
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return [*summands(node.left), *summands(node.right)]
        case ast.UnaryOp(op=ast.USub(), operand=inner) | ast.Call(ast.Name(id="abs"), [inner]):
            return summands(inner)
    return [node]


def inner_summands(*sides: ast.expr) -> list[ast.expr]:
    """The summands of a comparison's sides, apart from any side that is no sum."""
    return [x for side in sides for x in summands(side) if x is not side]


def _is_bracketed(text: str) -> bool:
    steps = [{"(": 1, ")": -1}.get(character, 0) for character in QUOTED.sub("x", text).strip()]
    return all(accumulate(steps[:-1]))


def _logical_operands(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.BoolOp():
            return node.values
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return [node.left, node.right]
        case ast.UnaryOp(op=ast.Not() | ast.Invert()):
            return [node.operand]
    return []


_R_SPELLINGS = {
    r"(?<![\w.])(splines|stats|base)::": "",
    r"(?<![\w.])(as\.)?factor\(": "C(",
    r"(?<![\w.])as\.(numeric|integer)\(": "as_numeric(",
    r"\bBoundary\.knots\b": "boundary_knots",
}
_RELEVEL = re.compile(r"\brelevel\(\s*(?:C\(([^(),]+)\)|([^(),]+)),\s*(?:ref\s*=\s*)?([^(),]+)\)")
_STATA_NAME = re.compile(r"(?:(?P<operator>i|c|i?b(?P<base>\d+))\.)?(?P<name>.+)")
_STATA_TERM = re.compile(r"(?<![\w.])[\w.]+(\s*##?\s*[\w.]+)*(?![\w.(])")


def from_r(text: str, columns: Mapping[str, Column]) -> str:
    """A formula with R's ``factor``, ``relevel`` and the like in formulaic's spelling."""

    def respelled(unquoted: str) -> str:
        for pattern, ours in _R_SPELLINGS.items():
            unquoted = re.sub(pattern, ours, unquoted)
        return unquoted

    def with_reference(match: re.Match[str]) -> str:
        name, level = (match[1] or match[2]).strip(), match[3].strip()
        if (column := columns.get(name.strip("`"))) and column.numeric:
            level = level.strip("'\"")  # a factor's levels are text in R
        return f"C({name}, contr.treatment({level}))"

    return _RELEVEL.sub(with_reference, outside_quotes(text, respelled))


def from_stata(text: str, outline: str, columns: Mapping[str, Column]) -> str:
    """Respell ``i.x``, ``ib2.x``, ``c.x``, ``#`` and ``##``. `outline` has the calls hidden."""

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
    """The terms of ``##``: every product of its sides. A slope crossed with itself is squared."""
    sides = [[factor(x.strip(), True) for x in side.split("#")] for side in written.split("##")]
    terms = []
    for size in range(1, len(sides) + 1):
        for chosen in combinations(sides, size):
            powers = Counter(name for side in chosen for name in side).items()
            factors = (x if k == 1 or x.startswith("C(") else f"I({x} ** {k})" for x, k in powers)
            terms.append(":".join(factors))
    return f"({' + '.join(dict.fromkeys(terms))})"


_FILLER = "_"
_OPERAND = r"\((?:[^()]|\([^()]*\))*\)|[\w.]+"
_CARET = re.compile(rf"(?:(?P<left>{_OPERAND})\s*)?(?P<caret>\^)(?=\s*(?P<right>{_OPERAND})?)")
_POWER_OF_ONE_TERM = re.compile(r"(?<![\w.])[^\W\d][\w.]*\s*\*\*\s*-?[\d.]+")
_ARITHMETIC = re.compile(r"[-+*/<>=&]|\sin\s")
_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")
_WORD = re.compile(r"[\w.]+")


def parse(formula: str, columns: Mapping[str, Column]) -> Any:
    """The user's formula as formulaic's object, with a warning for any doubtful operator."""
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    try:
        if not isinstance(formula, str):
            return Formula(formula)
        text = from_r(formula, columns)
        text = _with_dot_spelled_out(from_stata(text, _without_calls(text), columns), columns)
        text = _with_logic_mended(_with_arithmetic_in_calls(_carets_as_powers(text, columns)))
        parsed, tree = Formula(text), DefaultFormulaParser().get_ast(text)
    except Exception as error:
        crossing = (
            " Write a * (b + c) for a##(b c), and a:b for a#b." if "#" in str(formula) else ""
        )
        raise DataError(
            f"Cannot read the formula {formula!r}: {first_line(error)}{crossing}"
        ) from error
    for doubt in _doubts(tree, columns):
        warn(f"In the formula {formula!r}, {doubt}. For arithmetic, put it inside I(...).")
    return parsed


def _unquoted(text: str) -> str:
    """The text with filler over whatever is quoted, so that positions stay."""
    return QUOTED.sub(lambda match: _FILLER * len(match[0]), text)


def has_dot(text: str) -> bool:
    """Whether a formula has the dot that stands for every other variable."""
    return is_formula(text) and bool(_DOT.search(_without_calls(text)))


def _with_dot_spelled_out(text: str, columns: Mapping[str, Column]) -> str:
    """The formula with a dot replaced by every variable that the outcome is not made from."""
    if not (dot := _DOT.search(_without_calls(text))):
        return text
    outcome = outcome_of(text)
    others = (x for x in columns if not re.search(rf"(?<![\w.]){re.escape(x)}(?![\w.])", outcome))
    # A name in brackets is no variable of the panel, but the wave's position.
    terms = " + ".join(f"`{name}`" for name in others if columns[name].variable != f"({name})")
    return f"{text[: dot.start()]}({terms}){text[dot.end() :]}"


def _carets_as_powers(text: str, columns: Mapping[str, Column]) -> str:
    """The text with ``^`` as a power, except between conditions, where it is exclusive or."""
    unquoted = _unquoted(text)

    def is_condition(match: re.Match[str], side: str) -> bool:
        name = text[slice(*match.span(side))].strip("`")
        return bool(re.search("[<>=]", match[side] or "")) or is_binary(columns.get(name))

    for match in reversed(list(_CARET.finditer(unquoted))):
        if not (is_condition(match, "left") and is_condition(match, "right")):
            text = f"{text[: match.start('caret')]}**{text[match.end('caret') :]}"
    return text


def _without_calls(text: str) -> str:
    """The text with filler over all that is Python, which leaves the formula's own operators."""
    kept, depth, previous = [], 0, ""
    for character in _unquoted(text):
        opens_call = character == "(" and (previous.isalnum() or previous == _FILLER)
        if character in "([{" and (depth or opens_call or character != "("):
            depth += 1
        kept.append(previous := _FILLER if depth else character)
        if character in ")]}" and depth:
            depth -= 1
    return "".join(kept)


def _with_arithmetic_in_calls(text: str) -> str:
    """Put ``I()`` around arithmetic in an outcome, and around ``x ** 2``, which would be ``x``."""
    outline = _without_calls(text)
    tilde = outline.find("~")
    spans = [match.span() for match in _POWER_OF_ONE_TERM.finditer(outline, tilde + 1)]
    if _ARITHMETIC.search(outline[: max(tilde, 0)]):
        spans.insert(0, (0, tilde))
    for start, end in reversed(spans):
        text = f"{text[:start]}I({text[start:end].strip()}){text[end:]}"
    return text


def _with_logic_mended(text: str) -> str:
    """Mend logical operators only in calls that need it, as their text names a parameter."""
    for match in reversed(list(_WORD.finditer(_without_calls(text)))):
        call = text[slice(*match.span())]
        if python_misreads(QUOTED.sub("x", call)):
            text = text[: match.start()] + outside_quotes(call, in_python) + text[match.end() :]
    return text


def _doubts(node: Any, columns: Mapping[str, Column]) -> Iterator[str]:
    """Operators of the formula that do nothing, or that look like arithmetic on two numbers."""
    pending = [node]
    while pending:
        node = pending.pop()
        arguments = list(getattr(node, "args", ()))
        pending += arguments
        symbol = node.operator.symbol if arguments else ""
        if len(arguments) != 2 or symbol not in ("-", "*", ":", "**", "/"):
            continue
        left, right = ([str(term) for term in argument.to_terms()] for argument in arguments)
        terms = [term for term in left if term != "1"]
        if symbol == "-" and right != ["1"] and not set(left) & set(right):
            yield f"'- {' - '.join(right)}' removes a term that is not there, and subtracts nothing"
        elif len(terms) == 1 and (symbol == "**" or (symbol in "*:" and terms == right)):
            yield f"crossing {terms[0]} with itself leaves it as it is, and is no power"
        elif symbol == "/" and all(_is_quantity(columns.get(x)) for x in [*terms, *right]):
            yield "'/' adds a product of the two, and does not divide"


def _is_quantity(column: Column | None) -> bool:
    """Whether a column is a number that is not 0/1. `None` stands for a call or a product."""
    return column is not None and column.numeric and not is_binary(column)
