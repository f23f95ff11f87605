"""The Python inside a formula, made to mean the same on a grid's nodes as on the data."""

import ast
import builtins
import re
from collections.abc import Mapping
from copy import deepcopy
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.display import merging_decimals
from pymc_raking.data.column import Column
from pymc_raking.data.formulas.code import CODE, Code, is_binary, summands, unknown_level
from pymc_raking.data.formulas.functions import FUNCTIONS, INSTEAD, namespace
from pymc_raking.errors import DataError

_USUAL_FUNCTIONS = ", ".join(["C", "I", "poly", "bs", "ns", "center", "scale", CODE, *FUNCTIONS])
#: Ways of using a level's position.
_BY_POSITION = re.compile(r"\.codes\b|\b(contr\.)?(poly|diff|helmert)\b", re.IGNORECASE)


def names_in(text: str, columns: Mapping[str, Column]) -> list[str]:
    """The names in one factor that are, or ought to be, columns."""
    code = Code(text, columns)
    names, others = [], {CODE, *namespace(), *dir(builtins)}
    for node in ast.walk(code.tree):
        match node:
            case ast.Call(func=ast.Name(id=name)) if name not in others:
                raise DataError(
                    f"A formula has no function {name.replace('as_', 'as.')}(). "
                    + INSTEAD.get(name, f"It has {_USUAL_FUNCTIONS}, and NumPy's as np.name.")
                )
            case ast.Name(ctx=ast.Store(), id=name) | ast.arg(arg=name):
                others.add(name)
            case ast.Name():
                names.append(code.name(node))
    return [name for name in names if name in columns or name not in others]


def as_meant(text: str, columns: Mapping[str, Column], data: pd.DataFrame, number: int) -> str:
    """One factor of a formula, with logic and powers mended and statistics of `data` filled in.

    If it may be a step in a continuous variable, it is marked with its `number`.
    """
    code = Code(text, columns)
    code.check_logic_and_order()
    _check_levels(code)
    continuous = any(not x.discrete for x in filter(None, map(code.column, ast.walk(code.tree))))
    compares = any(isinstance(node, ast.Compare) for node in ast.walk(code.tree))
    statistics = _Statistics(code, data)
    tree: Any = statistics.generic_visit(_Arithmetic(code).visit(code.tree))
    if (column := code.column(tree)) and column.categorical:
        tree = _call("C", tree)
    match tree:
        case ast.Call(func=ast.Name(id="C"), args=[argument, *_]):
            _settle_levels(tree, code.column(argument), statistics.value(argument))
            if continuous and not code.column(argument):
                tree.args[0] = _call("_step", ast.Constant(number), tree.args[0])
        case _ if continuous and compares:
            tree = _call("_step", ast.Constant(number), tree)
    return code.source(tree)


def factored_variable(text: str, columns: Mapping[str, Column]) -> Column | None:
    """The column in ``C(column)``, if the factor is such a call."""
    code = Code(text, columns)
    match code.tree:
        case ast.Call(func=ast.Name(id="C"), args=[argument, *_]):
            return code.column(argument)
    return None


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function), list(arguments), [])


def _settle_levels(call: ast.Call, column: Column | None, values: Any) -> None:
    """Give ``C`` a categorical's own order, and one level for numbers that are equal as written."""
    if column and column.categorical:
        if not any(keyword.arg == "levels" for keyword in call.keywords):
            seen = set(values.unique())
            levels: list[ast.expr] = [ast.Constant(x) for x in column.labels if x in seen]
            call.keywords.append(ast.keyword("levels", ast.List(levels)))
    elif (numbers := np.asarray(values)).dtype.kind == "f" and (
        decimals := merging_decimals(numbers)
    ):
        call.args[0] = _call("_rounded", call.args[0], ast.Constant(decimals))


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

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """In floating point, 0.3 - 0.2 is less than 0.1."""
        of_numbers = all(map(self._is_arithmetic, ast.walk(node)))
        self.generic_visit(node)
        if not of_numbers:
            return node
        sides = [node.left, *node.comparators]
        parts = [x for side in sides for x in summands(side) if x is not side]
        return ast.Compare(
            _call("_difference", *sides, *deepcopy(parts)), node.ops, [ast.Constant(0)]
        )

    def _is_arithmetic(self, node: ast.AST) -> bool:
        if column := self._code.column(node):
            return column.numeric
        if isinstance(node, ast.Constant):
            return isinstance(node.value, int | float)
        return not isinstance(node, ast.Attribute | ast.In | ast.NotIn | ast.Is | ast.IsNot)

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
        self._code, self._rows = code, len(data)
        aliased = {alias: data[name] for alias, name in code.aliases.items() if name in data}
        self._names = {**namespace(), **dict(data.items()), **aliased}

    def visit(self, node: ast.AST) -> Any:
        summarises = isinstance(node, ast.Call | ast.Attribute | ast.Subscript)
        if summarises and any(map(self._code.column, ast.walk(node))):
            value = self._statistic(node)
            if value is not None:
                literal = f"np.array({value})" if isinstance(value, list) else repr(value)
                return ast.parse(literal, mode="eval").body
        return self.generic_visit(node)

    def value(self, node: ast.AST) -> Any:
        try:
            with np.errstate(all="ignore"):
                return eval(ast.unparse(node), dict(self._names))
        except Exception:  # formulaic will say what is wrong
            return None

    def _statistic(self, node: ast.AST) -> Any:
        value = self.value(node)
        if isinstance(value, str):
            return str(value)
        if not isinstance(value, int | float | np.generic | np.ndarray | pd.Series):
            return None
        numbers = np.asarray(value)
        is_summary = numbers.shape[:1] != (self._rows,) and numbers.dtype.kind in "biuf"
        return numbers.tolist() if is_summary and np.isfinite(numbers).all() else None
