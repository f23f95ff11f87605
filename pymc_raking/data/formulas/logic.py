"""Conditions as users of R, Stata and pandas write them, for expressions and formulas alike."""

import ast
import re
from collections.abc import Sequence

#: Python would bind ``&`` more tightly than a comparison, and has none of the others.
_IN_PYTHON = {
    r"&&?": " and ",
    r"\|\|?": " or ",
    r"%in%": " in ",
    r"~=": "!=",
    r"!(?!=)": " not ",
}


def in_python(unquoted: str) -> str:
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
        case ast.Tuple(elts=own) | ast.List(elts=own) | ast.Set(elts=own):
            return own
        case ast.Call(func=ast.Name(id="c"), args=own):
            return own
        case ast.Constant():  # as in (1), without its comma
            return [node]
    return []


def _joined(op: ast.boolop, conditions: Sequence[ast.expr]) -> ast.expr:
    return conditions[0] if len(conditions) == 1 else ast.BoolOp(op, list(conditions))
