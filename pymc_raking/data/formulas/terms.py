"""Formulas, through formulaic, on arrays that broadcast against each other."""

import re
from collections import defaultdict
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import common_shape, flat
from pymc_raking.common.types import Array, Points
from pymc_raking.data.column import INVARIANT, Column
from pymc_raking.data.formulas.calls import as_meant, names_in
from pymc_raking.data.formulas.code import unknown_name
from pymc_raking.data.sample import each_unit
from pymc_raking.errors import DataError, first_line, listing

_ROWS_TO_COMPARE = 500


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
        calls = any(x.eval_method.name == "PYTHON" for term in formula for x in term.factors)
        rows = each_unit(count) if calls else slice(1)
        data = _frame(columns, {x: reference[x][rows] for x in self.used}, count[rows].shape)
        mended, as_written = _mended(formula, columns, data)
        matrix = self._matrix(mended, data)
        spec = matrix.model_spec
        self._keys: list[str] = list(spec.column_names)
        self.names = [_unmended(key, as_written) for key in self._keys]
        if as_written:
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
        alone = self._matrix(matrix.model_spec, data.iloc[rows].reset_index(drop=True))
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
        ndim = max((points[column.name].ndim for column in columns.values()), default=1)
        found: dict[str, Array] = {}
        for name, factors in self._products.items():
            numbers = [columns[x].numbers(points[columns[x].name]) for x in factors]
            product = reduce(np.multiply, numbers or [np.ones((1,) * ndim)])
            found[name] = np.asarray(product, float)
        for part, variables in self._parts:
            values = {x: points[columns[x].name] for x in variables}
            shape = common_shape(values.values()) or (1,) * ndim
            matrix = self._matrix(part, _frame(columns, values, shape))
            found |= {name: matrix[name].to_numpy(float).reshape(shape) for name in matrix}
        for name, key in zip(self.names, self._keys, strict=True):
            if not np.isfinite(found[key]).all():
                raise undefined_somewhere(name)
        return [found[key] for key in self._keys]

    def _matrix(self, spec: Any, frame: pd.DataFrame) -> Any:
        try:
            with np.errstate(all="ignore"):
                _require_known_levels(spec, frame)
                return spec.get_model_matrix(frame, context={}, na_action="ignore")
        except Exception as error:
            raise DataError(
                f"Cannot evaluate the formula {str(self._formula)!r}: {first_line(error)}"
            ) from error


def _require_known_levels(spec: Any, frame: pd.DataFrame) -> None:
    """formulaic would only warn, and take a level that is new to it for the reference level."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    states = getattr(spec, "encoder_state", {})
    for factor in (x for term in getattr(spec, "terms", ()) for x in term.factors):
        levels = states[factor.expr][1].get("categories") if factor.expr in states else None
        if levels is not None and factor.eval_method.name == "PYTHON":
            names = {**TRANSFORMS, **dict(frame.items())}
            values = stateful_eval(factor.expr, names, {}, spec.transform_state, spec)
            if new := set(np.asarray(values, object)) - set(levels):
                raise DataError(
                    f"{factor.expr} has categories outside those of the stayers: {listing(new)}. "
                    "Merge levels, or list the variable in discrete=."
                )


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


def _mended(
    formula: Any, columns: Mapping[str, Column], data: pd.DataFrame
) -> tuple[Any, dict[str, str]]:
    """The formula with its calls as they are meant, and how each of those was written."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    calls = dict.fromkeys(
        x.expr for term in formula for x in term.factors if x.eval_method.name == "PYTHON"
    )
    meant = {text: Factor(as_meant(text, columns, data), eval_method="python") for text in calls}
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
