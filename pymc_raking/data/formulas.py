"""Formulas, through formulaic, on arrays that broadcast against each other."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking._arrays import common_shape, flat
from pymc_raking._types import Array, Points
from pymc_raking.data.sample import INVARIANT, Column
from pymc_raking.errors import DataError, listing


def unknown_name(name: str, columns: Mapping[str, Column]) -> DataError:
    """The error for a name that an expression or formula cannot use."""
    if f"{name}_1" in columns and f"{name}_2" in columns:
        return DataError(f"{name!r} varies over time. Write {name}_1 or {name}_2.")
    return DataError(
        f"{name!r} is not available here. Use {listing(columns, 20) or 'a constant'}, with "
        "backticks around a name that has spaces or symbols."
    )


def parse(formula: str) -> Any:
    from formulaic import Formula

    try:
        return Formula(formula)
    except Exception as error:
        reason = str(error).splitlines()[0]
        raise DataError(f"Cannot read the formula {formula!r}: {reason}") from error


class Terms:
    """The model matrix of one side of a formula. Levels and transforms are fixed by `reference`.

    `columns` maps the formula's names to columns, and `reference` maps them to vectors.
    """

    def __init__(self, formula: Any, columns: Mapping[str, Column], reference: Points) -> None:
        self._formula = formula
        if hasattr(formula, "lhs"):
            raise DataError(f"Give only the right-hand side of {str(formula)!r}.")
        for name in sorted(formula.required_variables):
            # formulaic cuts a name at its first dot
            if name != "np" and not any(name in (x, x.split(".")[0]) for x in columns):
                raise unknown_name(str(name), columns)
        size = max(map(len, reference.values()), default=1)
        spec = self._matrix(formula, columns, reference, (size,)).model_spec
        self.names: list[str] = list(spec.column_names)
        self.used = [name for name in columns if name in spec.variables]
        # Terms of one wave are evaluated on that wave's nodes, not on the whole grid.
        by_waves = defaultdict(list)
        #: Columns that are products of plain numbers. Each call of formulaic takes milliseconds.
        self._products: dict[str, list[str]] = {}
        for term, variables in spec.term_variables.items():
            factors = [
                x.expr for x in term.factors if x.eval_method.name != "LITERAL" or x.expr != "1"
            ]
            if all(x in columns and columns[x].numeric and x in variables for x in factors):
                self._products |= {self.names[k]: factors for k in spec.term_indices[term]}
                continue
            waves = {columns[name].wave for name in variables if name in columns}
            by_waves[frozenset(waves - {INVARIANT})].append(term)
        self._parts = [spec.subset(terms) for terms in by_waves.values()]

    def evaluate(self, columns: Mapping[str, Column], points: Points) -> list[Array]:
        """Each column of the model matrix, on no more axes than it needs."""
        ndim = max((points[column.name].ndim for column in columns.values()), default=1)
        found: dict[str, Array] = {}
        for name, factors in self._products.items():
            numbers = (columns[x].numbers(points[columns[x].name]) for x in factors)
            found[name] = reduce(np.multiply, numbers, np.ones((1,) * ndim))
        for part in self._parts:
            values = {
                name: points[columns[name].name] for name in self.used if name in part.variables
            }
            shape = common_shape(values.values()) or (1,) * ndim
            matrix = self._matrix(part, columns, values, shape)
            found |= {name: matrix[name].to_numpy(float).reshape(shape) for name in matrix}
        for name, column in found.items():
            if not np.isfinite(column).all():
                raise undefined_somewhere(name)
        return [found[name] for name in self.names]

    def _matrix(
        self, spec: Any, columns: Mapping[str, Column], values: Points, shape: tuple[int, ...]
    ) -> Any:
        decoded = {name: columns[name].decode(flat(x, shape)) for name, x in values.items()}
        decoded = {name: x.astype(int) if x.dtype == bool else x for name, x in decoded.items()}
        frame = pd.DataFrame(decoded, index=range(int(np.prod(shape))))
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.filterwarnings("error", message=".*categories outside")
                return spec.get_model_matrix(frame, context={}, na_action="ignore")
        except Exception as error:
            reason = str(error).splitlines()[0]
            raise DataError(
                f"Cannot evaluate the formula {str(self._formula)!r}: {reason}"
            ) from error


def undefined_somewhere(what: str) -> DataError:
    return DataError(
        f"{what!r} is undefined for some values that respondents have or the densities allow. If "
        "a variable is always positive, say so with density=Chain(log=[...]); otherwise change "
        "the expression."
    )
