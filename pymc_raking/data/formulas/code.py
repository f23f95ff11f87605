"""Text in Python's syntax that names columns: an expression, or a call inside a formula."""

import ast
import re
from collections.abc import Callable, Iterable, Mapping
from itertools import accumulate
from typing import Any

from pymc_raking.data.column import Column
from pymc_raking.data.formulas.functions import FUNCTIONS, SYNONYMS
from pymc_raking.data.formulas.logic import SingleComparisons
from pymc_raking.errors import DataError, listing

CODE = "code"
#: A string, or a name in backticks with any wave's suffix after it.
QUOTED = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]+)`(_\d+)?""")
_TRUTHS = {"TRUE": True, "FALSE": False}
_RANKING = ast.Lt | ast.LtE | ast.Gt | ast.GtE


def unknown_name(name: str, columns: Mapping[str, Column]) -> DataError:
    """The error for a name that an expression or formula cannot use."""

    def in_waves(variable: str) -> list[str]:
        return [key for key, x in columns.items() if x.variable == variable != key]

    if own := in_waves(name):
        return DataError(f"{name!r} varies over time. Write {' or '.join(own[:2])}.")
    variable, _, wave = name.rpartition("_")
    if wave.isdigit() and (own := in_waves(variable)):
        return DataError(
            f"{name!r} is not available here. The number is the position of a wave in which the "
            f"panel was asked it, as in {' and '.join(own[:2])}; print the panel to see its waves."
        )
    return DataError(
        f"{name!r} is not available here. Use {listing(columns, 20) or 'a constant'}, with "
        "backticks around a name that has spaces or symbols."
    )


def last_wave_named(texts: Iterable[object], columns: Mapping[str, Column]) -> int:
    """The latest wave that some expressions or formulas name, even if `columns` lack it."""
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
    return max(named, default=0)


def unknown_level(column: Column, value: Any) -> DataError:
    if column.numeric:
        return DataError(f"{column.name!r} holds numbers, so none is {value!r}. Drop the quotes.")
    return DataError(
        f"{column.name!r} has no level {value!r}. It has {listing(column.labels, 20)}."
    )


def outside_quotes(text: str, change: Callable[[str], str]) -> str:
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
    """Our spelling for R's ``TRUE``, ``c(1, 2)`` and ``pmax``, patsy's ``Q("a b")`` and so on."""

    def __init__(self, code: Code) -> None:
        self._code = code

    def visit_Name(self, node: ast.Name) -> ast.expr:
        is_truth = node.id in _TRUTHS and node.id not in self._code.columns
        return ast.Constant(_TRUTHS[node.id]) if is_truth else node

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        """Anywhere else, a ``T`` or an ``F`` is more likely a misspelt variable."""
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
    """What a sum or a difference is made of, whose sizes set that of its rounding error."""
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return [*summands(node.left), *summands(node.right)]
        case ast.UnaryOp(op=ast.USub(), operand=own) | ast.Call(ast.Name(id="abs"), [own]):
            return summands(own)
    return [node]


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
