"""A formula's model matrix, through formulaic, on arrays that broadcast against each other.

The Python inside a formula is first rewritten to mean the same on a grid's nodes as on the data. A
statistic such as ``x.mean()`` becomes the respondents' value, for example. `Terms` then evaluates
the formula on any points.
"""

import ast
import builtins
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array, Points, common_shape, flat, merging_decimals
from pymc_raking.errors import DataError, first_line, listing
from pymc_raking.formulas.functions import FUNCTIONS, INSTEAD, namespace
from pymc_raking.formulas.syntax import (
    CODE,
    Code,
    inner_summands,
    is_binary,
    unknown_level,
    unknown_name,
)
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.data import each_unit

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


def _may_summarise(text: str, columns: Mapping[str, Column]) -> bool:
    """Whether a factor could depend on how many people give each answer, as ``scale(x)`` does."""
    for node in ast.walk(Code(text, columns).tree):
        is_plain = isinstance(node, ast.Call) and ast.unparse(node.func) in ("C", "I")
        if (
            isinstance(node, ast.Call | ast.Attribute | ast.Subscript | ast.MatMult)
            and not is_plain
        ):
            return True
    return False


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
    """Refuse a comparison with a misspelt label, which pandas takes as false for everyone."""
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
    """Mends NumPy's arithmetic, in which ``~1`` is -2 and ``True + True`` is ``True``."""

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
        """Compare numbers as they were written: in floating point, 0.3 - 0.2 is below 0.1."""
        all_numbers = all(map(self._is_arithmetic, ast.walk(node)))
        self.generic_visit(node)
        if not all_numbers:
            return node
        sides = [node.left, *node.comparators]
        parts = inner_summands(*sides)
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


_ROWS_TO_COMPARE = 500


class StepTerm(NamedTuple):
    """A factor of a formula that takes a few levels, though a variable in it is continuous."""

    number: int
    text: str
    variables: list[str]
    levels: list[Any]


class Terms:
    """The model matrix of one side of a formula. Levels and transforms are fixed by `reference`.

    `columns` maps the formula's names to columns, and `reference` maps them to vectors, each of
    whose rows stands for `count` respondents.
    """

    def __init__(
        self, formula: Any, columns: Mapping[str, Column], reference: Points, count: Array
    ) -> None:
        from formulaic import SimpleFormula

        self._formula = formula
        if not isinstance(formula, SimpleFormula):
            raise DataError(f"Give only the right-hand side of {str(formula)!r}, without '|'.")
        used = {name for term in formula for name in variables_of(term, columns)}
        self.used = [name for name in columns if name in used]
        # Only calls learn from the reference, and a mean or a median is that of the respondents.
        calls = _calls(formula, columns)
        rows: Array | slice = slice(None) if calls else slice(1)
        if may_summarise := any(_may_summarise(code, columns) for code in calls.values()):
            rows = each_unit(count)
        data = _frame(columns, {x: reference[x][rows] for x in self.used}, count[rows].shape)
        mended, self._as_written = _mended(formula, calls, columns, data)
        marked: dict[int, Any] = {}
        matrix = self._matrix(mended, data, {**namespace(), "_step": marked.setdefault})
        #: The factors that move by steps with a continuous variable, such as ``I(age >= 65)``.
        self.steps = [
            StepTerm(number, text, names_in(calls[text], columns), levels)
            for number, text in enumerate(calls)
            if number in marked and (levels := _levels_of_step(text, marked[number]))
        ]
        #: The variables that ``C`` makes factors of.
        self.factored = {factored_variable(code, columns) for code in calls.values()} - {None}
        spec = matrix.model_spec
        self._keys: list[str] = list(spec.column_names)
        self.names = [_unmended(key, self._as_written) for key in self._keys]
        if may_summarise:
            self._require_row_by_row(matrix, data)
        # Terms of one wave are evaluated on that wave's nodes, not on the whole grid.
        by_waves = defaultdict(list)
        #: Columns that are products of plain numbers. Each call of formulaic takes milliseconds.
        self._products: dict[str, list[str]] = {}
        #: For each column of the model matrix, the variables that it is made from.
        self.made_from = [set[str]()] * len(self._keys)
        for term in spec.terms:
            variables = variables_of(term, columns)
            waves = {columns[name].wave for name in variables}
            for position in spec.term_indices[term]:
                self.made_from[position] = set(variables)
            factors = [
                x.expr for x in term.factors if x.eval_method.name != "LITERAL" or x.expr != "1"
            ]
            if all(x in columns and columns[x].numeric and x in variables for x in factors):
                self._products |= {self._keys[k]: factors for k in spec.term_indices[term]}
                continue
            by_waves[frozenset(waves - {INVARIANT})].append(term)
        self._parts = [
            (spec.subset(terms), {name for term in terms for name in variables_of(term, columns)})
            for terms in by_waves.values()
        ]

    def _require_row_by_row(self, matrix: Any, data: pd.DataFrame) -> None:
        """Refuse a term whose value in one row depends on the other rows."""
        rows = np.random.default_rng(0).permutation(len(data))[: len(data) // 2 + 1]
        rows = rows[:_ROWS_TO_COMPARE]
        alone = self._matrix(matrix.model_spec, data.iloc[rows].reset_index(drop=True), namespace())
        whole = matrix.to_numpy(float)[rows]
        same = np.isclose(alone.to_numpy(float), whole, equal_nan=True).all(axis=0)
        if not same.all():
            raise DataError(
                f"A row's value of {self.names[same.argmin()]!r} depends on the other rows, as a "
                "rank or a lag does. Make it a column of the data, or use scale(...) or "
                "center(...). For the earlier wave's value, write y_1."
            )

    def evaluate(self, columns: Mapping[str, Column], points: Points) -> list[Array]:
        """Each column of the model matrix, on no more axes than it needs."""
        found = self._columns(columns, points, self._matrix_of_known_levels)
        for name, values in zip(self.names, found, strict=True):
            if not np.isfinite(values).all():
                raise undefined_somewhere(name)
        return found

    def counterfactual(
        self, columns: Mapping[str, Column], points: Points, steps: Mapping[int, Any]
    ) -> list[Array]:
        """As `evaluate`, with some `steps` set to a level, and NaN outside a term's domain."""

        def step(number: int, values: Any) -> Any:
            return pd.Series([steps[number]] * len(values)) if number in steps else values

        names = {**namespace(extrapolating=True), "_step": step}

        def matrix_of(spec: Any, frame: pd.DataFrame) -> pd.DataFrame:
            known = np.ones(len(frame), bool)
            for _, _, is_new in self._new_levels(spec, frame, names):
                known &= ~is_new
            matrix = np.full((len(frame), len(spec.column_names)), np.nan)
            if known.any():
                matrix[known] = self._matrix(spec, frame[known].reset_index(drop=True), names)
            return pd.DataFrame(matrix, columns=spec.column_names)

        return self._columns(columns, points, matrix_of)

    def _matrix_of_known_levels(self, spec: Any, frame: pd.DataFrame) -> Any:
        """The model matrix, or an error for a new level, which formulaic takes for the base."""
        for code, values, is_new in self._new_levels(spec, frame, namespace()):
            raise DataError(
                f"{self._as_written.get(code, code)} has categories outside those of the stayers: "
                f"{listing(set(values[is_new]))}. Merge levels, or list the variable in discrete=."
            )
        return self._matrix(spec, frame, namespace())

    def _columns(
        self, columns: Mapping[str, Column], points: Points, matrix_of: Callable[..., Any]
    ) -> list[Array]:
        ndim = max((points[column.name].ndim for column in columns.values()), default=1)
        found: dict[str, Array] = {}
        for name, factors in self._products.items():
            numbers = [columns[x].numbers(points[columns[x].name]) for x in factors]
            product = reduce(np.multiply, numbers or [np.ones((1,) * ndim)])
            found[name] = np.asarray(product, float)
        for part, variables in self._parts:
            values = {x: points[columns[x].name] for x in variables}
            shape = common_shape(values.values()) or (1,) * ndim
            matrix = matrix_of(part, _frame(columns, values, shape))
            found |= {name: matrix[name].to_numpy(float).reshape(shape) for name in matrix}
        return [found[key] for key in self._keys]

    def _matrix(self, spec: Any, frame: pd.DataFrame, names: Mapping[str, Any]) -> Any:
        with self._evaluating():
            return spec.get_model_matrix(frame, context=names, na_action="ignore")

    def _new_levels(
        self, spec: Any, frame: pd.DataFrame, names: Mapping[str, Any]
    ) -> list[tuple[str, Array, Array]]:
        with self._evaluating():
            return list(_new_levels(spec, frame, names))

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Turn any error of the user's formula into a `DataError`."""
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            raise DataError(
                f"Cannot evaluate the formula {str(self._formula)!r}: {first_line(error)}"
            ) from error


def _new_levels(
    spec: Any, frame: pd.DataFrame, names: Mapping[str, Any]
) -> Iterator[tuple[str, Array, Array]]:
    """Each factor that has levels which the reference lacked, its values, and which are new."""
    from formulaic.utils.stateful_transforms import stateful_eval

    states, names = spec.encoder_state, {**names, **dict(frame.items())}
    for factor in (x for term in spec.terms for x in term.factors):
        levels = states[factor.expr][1].get("categories") if factor.expr in states else None
        if levels is not None and factor.eval_method.name == "PYTHON":
            found = stateful_eval(factor.expr, names, {}, spec.transform_state, spec)
            values = np.asarray(found, object)
            if new := set(values) - set(levels):
                yield factor.expr, values, pd.Series(values).isin(new).to_numpy()


def variables_of(term: Any, columns: Mapping[str, Column]) -> list[str]:
    """The columns that a term uses. formulaic misses those in ``(x > 1).astype(int)``."""
    names = []
    for factor in term.factors:
        if factor.eval_method.name == "PYTHON":
            names += names_in(factor.expr, columns)
        elif factor.eval_method.name == "LOOKUP":
            names.append(factor.expr)
    for name in names:
        if name not in columns:
            raise unknown_name(name, columns)
    return names


def _frame(columns: Mapping[str, Column], values: Points, shape: tuple[int, ...]) -> pd.DataFrame:
    decoded = {}
    for name, stored in values.items():
        labelled = columns[name].decode(flat(stored, shape))
        if isinstance(labelled, pd.Categorical):
            labelled = labelled.as_ordered()  # `as_meant` warns where the order is a guess
        decoded[name] = labelled.astype(int) if labelled.dtype == bool else labelled
    return pd.DataFrame(decoded, index=range(int(np.prod(shape))))


def _calls(formula: Any, columns: Mapping[str, Column]) -> dict[str, str]:
    """The factors that need Python, and their code. A categorical needs it to become a factor."""
    calls = {}
    for factor in (x for term in formula for x in term.factors):
        if factor.eval_method.name == "PYTHON":
            calls[factor.expr] = factor.expr
        elif factor.eval_method.name == "LOOKUP" and columns[factor.expr].categorical:
            calls[factor.expr] = f"`{factor.expr}`"
    return calls


def _levels_of_step(text: str, values: Any) -> list[Any]:
    """The levels of a factor that moves by steps; none if it has a slope too."""
    if np.ndim(values) != 1:
        return []
    levels = pd.Series(values).astype("category").cat.categories
    is_factor = text.startswith("C(") or not pd.api.types.is_numeric_dtype(levels)
    return levels.tolist() if is_factor or len(levels) == 2 else []


def _mended(
    formula: Any, calls: Mapping[str, str], columns: Mapping[str, Column], data: pd.DataFrame
) -> tuple[Any, dict[str, str]]:
    """The formula with its calls as they are meant, and how each of those was written."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    meant = {
        text: Factor(as_meant(code, columns, data, number), eval_method="python")
        for number, (text, code) in enumerate(calls.items())
    }
    terms = [Term([meant.get(x.expr, x) for x in term.factors]) for term in formula]
    return SimpleFormula(terms), {factor.expr: text for text, factor in meant.items()}


def _unmended(name: str, as_written: Mapping[str, str]) -> str:
    pattern = "|".join(map(re.escape, sorted(as_written, key=len, reverse=True)))
    return re.sub(pattern, lambda match: as_written[match[0]], name) if as_written else name


def undefined_somewhere(what: str) -> DataError:
    return DataError(
        f"{what!r} is undefined for some values that respondents have or the densities allow. If "
        "a variable is always positive, say so with density=Chain(log=[...]); otherwise change "
        "the expression."
    )
