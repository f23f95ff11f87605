"""The Python inside a formula, made to mean the same on a grid's nodes as on the data."""

import ast
import builtins
import re
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.data.column import Column
from pymc_raking.data.formulas.code import CODE, Code, is_binary, unknown_level

#: Ways of using a level's position.
_BY_POSITION = re.compile(r"\.codes\b|\b(contr\.)?(poly|diff|helmert)\b", re.IGNORECASE)


def names_in(text: str, columns: Mapping[str, Column]) -> list[str]:
    """The names in one factor that are, or ought to be, columns."""
    from formulaic.transforms import TRANSFORMS

    code = Code(text, columns)
    names, others = [], {CODE, *TRANSFORMS, *dir(builtins)}
    for node in ast.walk(code.tree):
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                names.append(name)
            case ast.Name(ctx=ast.Store(), id=name) | ast.arg(arg=name):
                others.add(name)
            case ast.Name():
                names.append(code.name(node))
    return [name for name in names if name in columns or name not in others]


def as_meant(text: str, columns: Mapping[str, Column], data: pd.DataFrame) -> str:
    """One factor of a formula, with logic and powers mended and statistics of `data` filled in."""
    code = Code(text, columns)
    code.check_logic_and_order()
    _check_levels(code)
    tree = _Arithmetic(code).visit(code.tree)
    return code.source(_Statistics(code, data).generic_visit(tree))


def _check_levels(code: Code) -> None:
    """pandas takes a comparison with a misspelt label as false for everyone."""
    for node in ast.walk(code.tree):
        operands = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        for column in filter(None, map(code.column, operands)):
            for value in (x.value for x in operands if isinstance(x, ast.Constant)):
                if isinstance(value, str) if column.numeric else value not in column.labels:
                    raise unknown_level(column, value)
    if _BY_POSITION.search(ast.unparse(code.tree)):
        for column in dict.fromkeys(filter(None, map(code.column, ast.walk(code.tree)))):
            column.warn_if_unordered(repr(code.source(code.tree)))


class _Arithmetic(ast.NodeTransformer):
    """In NumPy ``~1`` is -2, ``True + True`` is ``True``, and a whole number's power overflows."""

    def __init__(self, code: Code) -> None:
        self._code = code

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert | ast.Not):
            return ast.Compare(node.operand, [ast.Eq()], [ast.Constant(0)])
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if (column := self._code.coded(node)) is None:
            self.generic_visit(node)
            return node
        if column.numeric:
            return node.args[0]
        lookup = f"np.array({column.file_codes()})[{ast.unparse(node.args[0])}.cat.codes]"
        return ast.parse(lookup, mode="eval").body

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, operator, right), node.values)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub) and not isinstance(node.left, ast.Constant):
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1))
        if isinstance(node.op, ast.Pow) and not is_binary(self._code.column(node.left)):
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1.0))
        return node


class _Statistics(ast.NodeTransformer):
    """Replaces ``x.std()`` and the like by their values, as formulaic does inside ``scale``."""

    def __init__(self, code: Code, data: pd.DataFrame) -> None:
        from formulaic.transforms import TRANSFORMS

        self._code, self._rows = code, len(data)
        aliased = {alias: data[name] for alias, name in code.aliases.items() if name in data}
        self._names = {**TRANSFORMS, **dict(data.items()), **aliased}

    def visit(self, node: ast.AST) -> Any:
        summarises = isinstance(node, ast.Call | ast.Attribute | ast.Subscript)
        if summarises and any(map(self._code.column, ast.walk(node))):
            value = self._statistic(node)
            if value is not None:
                literal = f"np.array({value})" if isinstance(value, list) else repr(value)
                return ast.parse(literal, mode="eval").body
        return self.generic_visit(node)

    def _statistic(self, node: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                value = eval(ast.unparse(node), dict(self._names))
        except Exception:  # formulaic will say what is wrong
            return None
        if isinstance(value, str):
            return str(value)
        if not isinstance(value, int | float | np.generic | np.ndarray | pd.Series):
            return None
        numbers = np.asarray(value)
        is_summary = numbers.shape[:1] != (self._rows,) and numbers.dtype.kind in "biuf"
        return numbers.tolist() if is_summary and np.isfinite(numbers).all() else None
