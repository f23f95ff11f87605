"""Formulas, through formulaic, on arrays that broadcast against each other."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array, Points, common_shape, flat
from pymc_raking.data.column import INVARIANT, Column
from pymc_raking.data.formulas.calls import as_meant, factored_variable, names_in
from pymc_raking.data.formulas.code import unknown_name
from pymc_raking.data.formulas.functions import namespace
from pymc_raking.data.sample import each_unit
from pymc_raking.errors import DataError, first_line, listing

_ROWS_TO_COMPARE = 500


class Step(NamedTuple):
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
        used = {name for term in formula for name in _variables(term, columns)}
        self.used = [name for name in columns if name in used]
        # Only calls learn from the reference, and a mean or a median is that of the respondents.
        calls = _calls(formula, columns)
        rows = each_unit(count) if calls else slice(1)
        data = _frame(columns, {x: reference[x][rows] for x in self.used}, count[rows].shape)
        mended, self._as_written = _mended(formula, calls, columns, data)
        marked: dict[int, Any] = {}
        matrix = self._matrix(mended, data, {**namespace(), "_step": marked.setdefault})
        #: The factors that move by steps with a continuous variable, such as ``I(age >= 65)``.
        self.steps = [
            Step(number, text, names_in(calls[text], columns), levels)
            for number, text in enumerate(calls)
            if number in marked and (levels := _levels_of_step(text, marked[number]))
        ]
        #: The variables that ``C`` makes factors of.
        self.factored = {factored_variable(code, columns) for code in calls.values()} - {None}
        spec = matrix.model_spec
        self._keys: list[str] = list(spec.column_names)
        self.names = [_unmended(key, self._as_written) for key in self._keys]
        if calls:
            self._require_row_by_row(matrix, data)
        # Terms of one wave are evaluated on that wave's nodes, not on the whole grid.
        by_waves = defaultdict(list)
        #: Columns that are products of plain numbers. Each call of formulaic takes milliseconds.
        self._products: dict[str, list[str]] = {}
        #: For each column of the model matrix, the variables that it is made from.
        self.made_from = [set[str]()] * len(self._keys)
        for term in spec.terms:
            variables = _variables(term, columns)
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
            (spec.subset(terms), {name for term in terms for name in _variables(term, columns)})
            for terms in by_waves.values()
        ]

    def _require_row_by_row(self, matrix: Any, data: pd.DataFrame) -> None:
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
        found = self._columns(columns, points, self._of_known_levels)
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

    def _of_known_levels(self, spec: Any, frame: pd.DataFrame) -> Any:
        """formulaic would only warn, and take a level that is new to it for the reference level."""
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


def _variables(term: Any, columns: Mapping[str, Column]) -> list[str]:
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
        own = columns[name].decode(flat(stored, shape))
        if isinstance(own, pd.Categorical):
            own = own.as_ordered()  # `as_meant` warns where the order is a guess
        decoded[name] = own.astype(int) if own.dtype == bool else own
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
    """None if it has a slope, as ``I(x * (x > 0))`` has."""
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
