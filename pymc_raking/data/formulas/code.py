"""Text in Python's syntax that names columns: an expression, or a call inside a formula."""

import ast
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pymc_raking.data.column import Column
from pymc_raking.errors import DataError, listing

#: A string, or a name in backticks with any wave's suffix after it.
QUOTED = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]+)`(_\d+)?""")
_RANKING = ast.Lt | ast.LtE | ast.Gt | ast.GtE


def unknown_name(name: str, columns: Mapping[str, Column]) -> DataError:
    """The error for a name that an expression or formula cannot use."""
    if f"{name}_1" in columns and f"{name}_2" in columns:
        return DataError(f"{name!r} varies over time. Write {name}_1 or {name}_2.")
    variable, _, wave = name.rpartition("_")
    if wave.isdigit() and f"{variable}_1" in columns and f"{variable}_2" in columns:
        return DataError(
            f"{name!r} is not available here. The number is a wave's position among the panel's, "
            f"as in {variable}_1 and {variable}_2; print the panel to see its waves."
        )
    return DataError(
        f"{name!r} is not available here. Use {listing(columns, 20) or 'a constant'}, with "
        "backticks around a name that has spaces or symbols."
    )


def last_wave_named(texts: Iterable[object], columns: Mapping[str, Column]) -> int:
    """The latest wave that some expressions or formulas name, even if `columns` lack it."""
    text = " ".join(map(str, texts))
    named = [
        int(wave)
        for x in columns.values()
        if x.wave == 1
        for wave in re.findall(rf"(?<![\w.]){re.escape(x.variable)}`?_(\d+)(?!\w)", text)
        if f"{x.variable}_{wave}" not in columns or columns[f"{x.variable}_{wave}"].wave
    ]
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


def is_formula(text: object) -> bool:
    """Whether a tilde follows an outcome. After an operator, or first, it would negate."""
    before, tilde, _ = QUOTED.sub("x", str(text)).partition("~")
    return bool(tilde and re.search(r"[\w)\]}](?<!\band)(?<!\bor)(?<!\bnot)\s*$", before))


def is_binary(column: Column | None) -> bool:
    return column is not None and column.discrete and set(column.labels) <= {0, 1}


class Code:
    """A syntax tree, in which each name in backticks has an alias that Python can read."""

    def __init__(self, text: str, columns: Mapping[str, Column]) -> None:
        self.columns = columns
        self.aliases: dict[str, str] = {}
        self.tree = ast.parse(QUOTED.sub(self._alias, text).strip(), mode="eval").body

    def _alias(self, match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        alias = f"__quoted{len(self.aliases)}__"
        self.aliases[alias] = match[2] + (match[3] or "")
        return alias

    def source(self, node: ast.AST) -> str:
        return re.sub(r"__quoted\d+__", lambda x: f"`{self.aliases[x[0]]}`", ast.unparse(node))

    def name(self, node: ast.AST) -> str:
        return self.aliases.get(ast.unparse(node), ast.unparse(node))

    def column(self, node: ast.AST) -> Column | None:
        named = isinstance(node, ast.Name | ast.Attribute)
        return self.columns.get(self.name(node)) if named else None

    def check_logic_and_order(self) -> None:
        """Refuse logic on what is not true or false, and warn of ranking what has no order."""
        for node in ast.walk(self.tree):
            for operand in _logical_operands(node):
                column = self.column(operand)
                if isinstance(operand, ast.Constant) or (column and not is_binary(column)):
                    raise DataError(
                        f"In {self.source(self.tree)!r}, {self.source(operand)} is not a "
                        "condition. Compare it with a value, and put brackets around each "
                        "comparison, as in (a > 1) & (b == 0)."
                    )
            if isinstance(node, ast.Compare) and any(isinstance(x, _RANKING) for x in node.ops):
                for column in filter(None, map(self.column, [node.left, *node.comparators])):
                    column.warn_if_unordered(repr(self.source(node)))
                    break


def _logical_operands(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.BoolOp():
            return node.values
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return [node.left, node.right]
        case ast.UnaryOp(op=ast.Not() | ast.Invert()):
            return [node.operand]
    return []
