"""Expressions of the columns, such as ``y_2 - y_1`` or ``happy_2 == 'Very Happy'``.

An `Expression` is text, evaluated on any cells. On a grid its comparisons are smoothed, so that
quadrature converges. `Symbols` gives the columns to a user's PyTensor code, in which ``==`` would
compare objects and be `False` for everyone; the last functions refuse that.
"""

import ast
import operator
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from math import prod
from typing import Any

import numpy as np
from scipy.special import ndtr

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Points, Tensor, difference_as_written, flat
from pymc_raking.errors import DataError, collecting_warnings
from pymc_raking.formulas.functions import FUNCTIONS, ifelse
from pymc_raking.formulas.syntax import (
    Code,
    in_python,
    inner_summands,
    outside_quotes,
    unknown_level,
    unknown_name,
)
from pymc_raking.formulas.terms import undefined_somewhere
from pymc_raking.graphs.internals import calling_package, compares_for_equality
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Cells, SurveyData, respondents

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.And: np.multiply,
    ast.Or: lambda a, b: a + b - a * b,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
#: Steps that differ by less than this factor count as even.
_EVEN = 4


def smooth_step(
    u: Any, cdf: Callable[[Any], Any] = ndtr, exp: Callable[[Any], Any] = np.exp
) -> Any:
    """A step at zero, smoothed by a sixth-order Gaussian kernel.

    Quadrature converges slowly across a jump. The bias falls as the bandwidth to the sixth.
    """
    return cdf(u) + exp(-u * u / 2) / np.sqrt(2 * np.pi) * u * (7 - u * u) / 8


_MOST_COMBINATIONS = 100_000


class Expression:
    """Arithmetic and comparisons on columns. It is parsed once, and never passed to `eval`."""

    def __init__(self, text: str, columns: Mapping[str, Column]) -> None:
        if not isinstance(text, str):
            raise DataError(f"An expression must be text, such as 'y_2 - y_1', not {text!r}.")
        self.text, self._columns = text, columns
        source = f"`{text}`" if text in columns or f"{text}_1" in columns else text
        try:
            self._code = Code(
                outside_quotes(source, lambda x: in_python(x).replace("^", "**")), columns
            )
        except SyntaxError:
            raise DataError(
                f"Cannot read the expression {text!r}. Put backticks around a name that has "
                "spaces or symbols, and write == to compare."
            ) from None
        self.tree = self._code.tree
        self._code.check_logic_and_order()

    @property
    def used(self) -> list[Column]:
        return list(dict.fromkeys(filter(None, map(self._code.column, ast.walk(self.tree)))))

    def __call__(self, cells: Cells) -> Array:
        values = self.or_undefined(cells)
        if not np.isfinite(values).all():
            raise undefined_somewhere(self.text)
        return values

    def or_undefined(self, cells: Cells) -> Array:
        return self._on(self.tree, cells, cells.values)

    def part(self, node: ast.expr, cells: Cells) -> Array:
        """The values of one node of `tree`."""
        return self._on(node, cells, cells.values)

    @property
    def compares(self) -> bool:
        return any(isinstance(node, ast.Compare) for node in ast.walk(self.tree))

    def on_stayers(self, survey: SurveyData) -> Array:
        stayers = respondents(survey)
        return flat(self(stayers), stayers.shape)

    @property
    def negated(self) -> str:
        """The text of the opposite condition."""
        return f"not ({self.text})" if self._code.needs_brackets else f"not {self.text}"

    @property
    def is_condition(self) -> bool:
        match self.tree:
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return True
        return False

    @property
    def is_zero_or_one(self) -> bool:
        """Whatever anyone answers. That the stayers have no other value would not be enough."""
        columns = list(dict.fromkeys(self.used))
        sizes = [column.size for column in columns]
        if self.is_condition or not 1 < prod(sizes) <= _MOST_COMBINATIONS:
            return self.is_condition
        levels = np.indices(sizes).reshape(len(sizes), -1, 1, 1)
        points = {column.name: codes for column, codes in zip(columns, levels, strict=True)}
        cells = Cells({x.name: x for x in columns}, points, {}, levels.shape[1:], empirical=True)
        try:
            return bool(np.isin(self(cells), (0, 1)).all())
        except DataError:  # undefined for answers that nobody gave together
            return False

    def resolution(self, cells: Cells) -> Array:
        """How far the value moves between neighbouring cells; zero if it is not continuous."""
        return _resolution(lambda points: self._on(self.tree, cells, points, smooth=False), cells)

    def _on(self, node: ast.expr, cells: Cells, points: Points, smooth: bool = True) -> Array:
        def value(child: ast.expr) -> Array:
            return self._on(child, cells, points, smooth)

        def truth(child: ast.expr) -> Array:
            operand = value(child)
            # On a grid a comparison is smoothed, and lies between the two.
            if cells.empirical and not np.isin(operand[np.isfinite(operand)], (0, 1)).all():
                raise self._code.no_condition(child)
            return operand

        with np.errstate(all="ignore"):
            match node:
                case ast.Constant(value=int() | float() as number):
                    return np.full((1, 1, 1), float(number))
                case ast.Name() | ast.Attribute():
                    column = self._column(node)
                    if not column.numeric:
                        raise DataError(
                            f"{column.name!r} holds labels, not numbers. Compare it with "
                            "one, as in "
                            f"{column.name} == {column.labels[0]!r}"
                            f"{f', or take code({column.name})' if column.codes else ''}."
                        )
                    return column.numbers(points[column.name])
                case ast.BinOp() if type(node.op) in _OPERATORS:
                    return _OPERATORS[type(node.op)](value(node.left), value(node.right))
                case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                    return 1 - truth(node.operand)
                case ast.UnaryOp():
                    return _OPERATORS[type(node.op)](value(node.operand))
                case ast.BoolOp():
                    return reduce(_OPERATORS[type(node.op)], map(truth, node.values))
                case ast.Call(args=[argument, *_]) if coded := self._code.coded(node):
                    if coded.numeric:
                        return value(argument)
                    return np.array(coded.file_codes())[points[coded.name]]
                case ast.Call(func=ast.Name(id="ifelse"), args=[condition, if_true, if_false]):
                    return ifelse(truth(condition), value(if_true), value(if_false))
                case ast.Call(keywords=[]):
                    name = ast.unparse(node.func).removeprefix("np.")
                    if name in FUNCTIONS and len(node.args) == FUNCTIONS[name][1]:
                        return FUNCTIONS[name][0](*map(value, node.args))
                case ast.Compare(ops=[op], comparators=[right]) if type(op) in _COMPARISONS:
                    return self._compare(node.left, op, right, cells, points, smooth)
        raise DataError(
            f"{self._code.source(node)!r} is not allowed in an expression. Use arithmetic, "
            f"comparisons, code and {', '.join(FUNCTIONS)}; for more, use Moments."
        )

    def _column(self, node: ast.expr) -> Column:
        name = self._code.name(node)
        if name not in self._columns:
            raise unknown_name(name, self._columns)
        return self._columns[name]

    def _compare(
        self,
        left: ast.expr,
        op: ast.cmpop,
        right: ast.expr,
        cells: Cells,
        points: Points,
        smooth: bool,
    ) -> Array:
        compare, ordering = _COMPARISONS[type(op)], not isinstance(op, ast.Eq | ast.NotEq)
        named = [self._column(x) for x in (left, right) if isinstance(x, ast.Name | ast.Attribute)]
        labelled = [column for column in named if not column.numeric]
        if labelled:
            return compare(*(self._position(x, labelled[0], points) for x in (left, right))) * 1.0

        def gap(where: Points) -> Array:
            parts = inner_summands(left, right)
            sides = (self._on(x, cells, where, False) for x in (left, right, *parts))
            return difference_as_written(*sides)

        difference = gap(points)
        steps = _resolution(gap, cells) if smooth and not cells.empirical else np.zeros(1)
        on_atoms = _atom_patterns(cells, difference.shape)
        if on_atoms is not None and steps.any():
            steps = np.broadcast_to(steps, difference.shape)
            if ordering:
                return _beside_atoms(compare, difference, steps, on_atoms)
            if (tied := (difference == 0) & (steps == 0) & (on_atoms > 0)).any():
                return compare(tied, True) * 1.0
        if not ordering and (steps.any() or (cells.empirical and _never_tied(difference))):
            raise DataError(
                f"{self.text!r} tests a continuous variable for equality, which has probability "
                "zero. Use < or >, or list the variable in discrete=."
            )
        if not steps.any():
            return np.where(np.isnan(difference), np.nan, compare(difference, 0))
        steps = np.broadcast_to(steps, difference.shape)
        return _smoothed(compare, difference, np.median(_near(difference, steps)) or steps.max())

    def _position(self, node: ast.expr, like: Column, points: Points) -> Any:
        """A label or a labelled column, as positions among the levels of `like`."""
        if isinstance(node, ast.Constant):
            if str(node.value) not in like.labels:
                raise unknown_level(like, node.value)
            return like.labels.index(str(node.value))
        column = self._column(node)
        if column.levels != like.levels:
            raise DataError(
                f"{like.name!r} and {column.name!r} have different levels. Compare each "
                "with a label."
            )
        return points[column.name]


def _near(difference: Array, steps: Array) -> Array:
    """The steps of the cells next to where the difference is zero."""
    return steps[np.abs(difference) <= np.maximum(steps, np.abs(difference).min())]


def _smoothed(compare: Callable[..., Any], difference: Array, step: Array | float) -> Array:
    """A comparison of `difference` with zero, smoothed over about one `step` of the grid."""
    # Further out the step's tail would underflow, and raking's derivative with it.
    standard = np.clip(difference / (thresholds.BANDWIDTH * step), -12, 12)
    return smooth_step(standard if compare(1, 0) else -standard)


def _atom_patterns(cells: Cells, shape: tuple[int, ...]) -> Array | None:
    """A number for each combination of columns that lie on a point mass; zero if none does."""
    used = [x for x in cells.atoms.values() if np.broadcast_shapes(x.shape, shape) == shape]
    return np.broadcast_to(sum(2**k * x for k, x in enumerate(used)), shape) if used else None


def _beside_atoms(
    compare: Callable[..., Any], difference: Array, steps: Array, patterns: Array
) -> Array:
    """A comparison that is exact on point masses, and smoothed where it cuts a continuum."""
    result = np.where(np.isnan(difference), np.nan, compare(difference, 0))
    for pattern in np.unique(patterns):
        inside = (patterns == pattern) & (steps > 0)
        if inside.any() and difference[inside].min() < 0 < difference[inside].max():
            near = _near(difference[inside], steps[inside])
            # Nodes crowd towards a bound, so no one bandwidth suits a line that runs into it.
            step = np.median(near) if near.max() < _EVEN * near.min() else steps[inside]
            result[inside] = _smoothed(compare, difference[inside], step)
    return result


def _never_tied(difference: Array) -> bool:
    return (
        bool(difference.all())
        and len(np.unique(difference)) == difference.size > thresholds.NEVER_TIED_VALUES
    )


def _resolution(evaluate: Callable[[Points], Array], cells: Cells) -> Array:
    """How much an expression changes between neighbouring cells."""
    base = evaluate(cells.values)
    moves = (
        np.abs(evaluate(ChainMap({name: x}, dict(cells.values))) - base)
        for name, x in cells.shifted.items()
    )
    return reduce(np.fmax, moves, np.zeros_like(base))


class Symbols(Mapping[str, Tensor]):
    """The columns as PyTensor vectors by name, each made on first use."""

    def __init__(self, scope: Mapping[str, Column], make: Callable[[Column], Tensor]) -> None:
        self._scope, self._make = scope, make
        #: The vectors that were asked for.
        self.tensors: dict[Column, Tensor] = {}

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._scope:
            raise unknown_name(name, self._scope)
        column = self._scope[name]
        if column not in self.tensors:
            self.tensors[column] = self._make(column)
        return self.tensors[column]

    def warn_of_unordered(self, outputs: Sequence[Tensor], use: str) -> None:
        guessed = [x for x in self.tensors if not x.ordered]
        summed = [x for x in guessed if used_as_number(self.tensors[x], outputs)]
        for column in {column.variable: column for column in summed}.values():
            column.warn_if_unordered(use)

    def __contains__(self, name: object) -> bool:
        return name in self._scope

    def __iter__(self) -> Iterator[str]:
        return iter(self._scope)

    def __len__(self) -> int:
        return len(self._scope)


def used_as_number(positions: Tensor, outputs: Sequence[Tensor]) -> bool:
    """Whether level positions do more in a graph than index, or be compared for equality."""
    import pytensor.scalar as ps
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor.elemwise import DimShuffle
    from pytensor.tensor.shape import Shape, SpecifyShape

    nodes = {variable.owner for variable in ancestors(outputs) if variable.owner}
    copies = [positions]
    for copy in copies:
        for node in (node for node in nodes if copy in node.inputs):
            op = getattr(node.op, "scalar_op", node.op)
            indexes = "AdvancedSubtensor" in type(op).__name__ and copy is not node.inputs[0]
            if isinstance(op, ps.Cast | DimShuffle | SpecifyShape):
                copies.append(node.outputs[0])
            elif not (indexes or isinstance(op, ps.EQ | ps.NEQ | Shape)):
                return True
    return False


_LIBRARIES = ("numpy", "scipy", "pandas", "pytensor", "pymc")
#: Makes a stand-in for a tensor from some values.
StandIn = Callable[[Any], Any]


def refuse_python_equality(function: Any, run: Callable[[StandIn], Any]) -> None:
    """Refuse a function that compares the data by ``==``. `run` calls it on stand-in arrays."""
    compared = []

    class Telling(np.ndarray[Any, Any]):
        def __eq__(self, other: Any) -> Any:
            compared.append(calling_package(1) not in _LIBRARIES)
            return np.asarray(self) == other

        def __ne__(self, other: Any) -> Any:
            compared.append(calling_package(1) not in _LIBRARIES)
            return np.asarray(self) != other

    # Code that is right for tensors need not run on arrays.
    with suppress(Exception), collecting_warnings(), np.errstate(all="ignore"):
        run(lambda values: np.array(values).view(Telling))
    if any(compared):
        raise _refusal(function)


def refuse_lost_inputs(function: Any, inputs: Iterable[Tensor], outputs: Sequence[Tensor]) -> None:
    """Refuse the likes of ``pt.abs(x) == 1``, which shows by an input that the outputs lack."""
    from pytensor.graph.traversal import ancestors

    if compares_for_equality(function) and set(inputs) - set(ancestors(outputs)):
        raise _refusal(function)


def _refusal(function: Any) -> DataError:
    return DataError(
        f"{getattr(function, '__name__', 'Your function')} uses ==, != or 'in' on the data. On "
        "PyTensor's tensors those are one True or False for everyone. Write pt.eq(a, b) or "
        "pt.neq(a, b); a label goes by its position in panel.levels."
    )
