"""What every regression in a chain shares: its right-hand side, and its priors."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from math import prod
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array, Points, Tensor, dependent_columns, flat, mean_and_sd
from pymc_raking.common.running import building_graphs
from pymc_raking.errors import DataError, is_real, listing
from pymc_raking.formulas.syntax import parse
from pymc_raking.formulas.terms import Terms
from pymc_raking.graphs.internals import resized
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Rows


class Regressors:
    """A constant, the main effects of some columns, and a formula's terms; standardised.

    A variable in `logged` enters a main effect as its logarithm. `scope` names the columns that
    the formula may use.
    """

    def __init__(
        self,
        main_effects: Sequence[Column],
        rows: Rows,
        *,
        logged: Collection[str] = (),
        standardize: bool = True,
        formula: str | None = None,
        scope: Mapping[str, Column] | None = None,
    ) -> None:
        self._logged, self._scope = logged, scope or {}
        self._effects: list[tuple[Column, int | None]] = []
        for column in main_effects:
            seen = np.unique(rows.values[column.name])[1:] if column.discrete else [None]
            self._effects += [(column, level) for level in seen]
        names = ["Intercept", *(self._label(*effect) for effect in self._effects)]
        self.parents = list(main_effects)
        self._terms = None
        if formula is not None:
            reference = {name: rows.values[column.name] for name, column in self._scope.items()}
            self._terms = Terms(parse(formula, self._scope), self._scope, reference, rows.count)
            self.parents += [self._scope[name] for name in self._terms.used]
            names += self._terms.names
        self.parents = list(dict.fromkeys(self.parents))

        raw = np.broadcast_to(self._raw(rows.values), (len(rows.weight), len(names)))
        self._centre, self._scale = np.zeros(len(names)), np.ones(len(names))
        varies = np.ptp(raw, axis=0) > 0
        if standardize:
            self._centre[varies], self._scale[varies] = mean_and_sd(raw[:, varies], rows.weight)
        # Main effects must be estimable; a formula may repeat them or name an empty cell.
        dependent = dependent_columns((raw - self._centre) / self._scale)
        self.collinear = [names[k] for k in dependent if k <= len(self._effects)]
        self._kept = [k for k in range(len(names)) if k not in dependent]
        self.names = [names[k] for k in self._kept]

    @property
    def saturated(self) -> bool:
        """Whether every combination of the parents' levels has its own coefficient."""
        if not all(column.discrete for column in self.parents):
            return False
        return (len(self.parents) <= 1 and not self._terms) or len(self.names) == prod(
            column.size for column in self.parents
        )

    def require_independent(self, what: object) -> None:
        if self.collinear:
            raise DataError(
                f"The regressors of {what} are collinear: {listing(self.collinear)} follows from "
                "the others there. Drop one of the variables, or merge rare levels."
            )

    def __call__(self, points: Points) -> Array:
        """The design matrix at some points; shape (*points, regressors)."""
        return ((self._raw(points) - self._centre) / self._scale)[..., self._kept]

    @property
    def unscaling(self) -> Array:
        """``coef @ unscaling`` are the coefficients of the regressors as they are in the data."""
        matrix = np.diag(1 / self._scale[self._kept])
        matrix[:, 0] -= (self._centre / self._scale)[self._kept]
        return matrix

    def symbolic(self, values: Points, variables: Mapping[str, Tensor]) -> Any:
        """The design of some rows, with `variables` in place of those columns' values."""
        import pytensor.tensor as pt

        changing: dict[int, Tensor] = {}
        for position, (column, level) in enumerate(self._effects, 1):
            if (variable := variables.get(column.name)) is not None:
                number = pt.log(variable) if column.variable in self._logged else variable
                changing[position] = number if level is None else pt.eq(variable, level)
        terms = self._symbolic_terms(values, variables)
        changing |= dict(enumerate(terms, 1 + len(self._effects)))
        design = self(values)
        moving = [k for k, position in enumerate(self._kept) if position in changing]
        if not moving:
            return design
        positions = [self._kept[k] for k in moving]
        raw = pt.stack([changing[position].astype("float64") for position in positions], axis=1)
        places = np.eye(len(self._kept))[moving]
        standardised = (raw - self._centre[positions]) / self._scale[positions]
        return design * (1 - places.sum(axis=0)) + standardised @ places

    def _symbolic_terms(self, values: Points, variables: Mapping[str, Tensor]) -> list[Tensor]:
        import pytensor.tensor as pt

        from pymc_raking.graphs.ops import Callback

        terms = self._terms
        used = {name: self._scope[name] for name in terms.used} if terms else {}
        drawn = [column.name for column in used.values() if column.name in variables]
        if terms is None or not drawn:
            return []
        rows = len(values[drawn[0]])

        def evaluate(stacked: Array) -> Array:
            vectors = zip(drawn, np.split(stacked, len(drawn)), strict=True)
            points = {**values, **{name: x.astype(values[name].dtype) for name, x in vectors}}
            return np.concatenate([flat(x, (rows,)) for x in terms.evaluate(used, points)])

        stacked = pt.concatenate([variables[name].astype("float64") for name in drawn])
        example = evaluate(np.concatenate([values[name] for name in drawn]))
        matrix = Callback.like(example, evaluate)(stacked).reshape((-1, rows))
        return [matrix[k] for k in range(len(terms.names))]

    def _raw(self, points: Points) -> Array:
        columns = [np.ones((1,) * next(iter(points.values())).ndim)]
        for column, level in self._effects:
            values = points[column.name]
            if level is not None:
                columns.append(values == level)
            else:
                columns.append(np.log(values) if column.variable in self._logged else values)
        if self._terms is not None:
            used = {name: self._scope[name] for name in self._terms.used}
            columns += self._terms.evaluate(used, points)
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def _label(self, column: Column, level: int | None) -> str:
        if level is not None:
            return f"{column.name}={column.labels[level]}"
        return f"log({column.name})" if column.variable in self._logged else column.name


Dims = Mapping[str, list[str]]
#: The default ``prior_weight``, which stands for the prior that `Linear` scales to the data.
DEFAULT_LINEAR_WEIGHT = 0.01


@dataclass(frozen=True)
class Priors:
    """How a family sets its priors. Keys of `replacements` match the end of a variable's name."""

    replacements: Mapping[str, Any] = field(default_factory=dict)
    standardize: bool = True
    #: Respondents' worth of prior in each row of a table, and in a linear regression.
    table_weight: float = 1.0
    linear_weight: float = DEFAULT_LINEAR_WEIGHT

    def __post_init__(self) -> None:
        for weight in (self.table_weight, self.linear_weight):
            if not (is_real(weight) and 0 < weight < float("inf")):
                raise DataError(f"prior_weight must be a positive number, not {weight!r}.")
        for key, prior in self.replacements.items():
            if not (callable(prior) or getattr(prior, "owner", None) is not None):
                raise DataError(
                    f"The prior for {key!r} must be like pm.Normal.dist(0, 1), or a function "
                    "(name, dims) that returns a PyMC variable."
                )
            if hasattr(prior, "owner") and has_random_parameters(prior):
                raise DataError(
                    f"The prior for {key!r} has a parameter that is itself random, which .dist() "
                    "cannot add to a model. For a hierarchical prior, give a function (name, dims) "
                    "that declares the variables, and returns the one with that name."
                )

    @property
    def are_default(self) -> bool:
        return not self.replacements and replace(self, replacements={}) == Priors()

    def key_for(self, name: str) -> str | None:
        """The most specific key that matches a variable."""
        return max((key for key in self.replacements if _matches(key, name)), key=len, default=None)

    def require_matches(
        self, names: Sequence[str], unused_densities: Sequence[str], unused_waves: Sequence[int]
    ) -> None:
        """Refuse a key that would silently do nothing."""
        for key in self.replacements:
            elsewhere = any(re.match(rf"{source}(?!\d)", key) for source in unused_densities)
            elsewhere |= any(f"_{wave}_" in key for wave in unused_waves)
            if not elsewhere and not any(_matches(key, x) for x in names):
                raise DataError(
                    f"The prior for {key!r} matches no variable. They are {listing(names, 20)}."
                )

    def declare(self, name: str, dims: Dims, default: Callable[..., Tensor]) -> Tensor:
        """Add a variable to the current model: ``default(name, dims, shape)`` unless replaced."""
        import pymc as pm

        model = pm.modelcontext(None)
        model.add_coords(dims)
        key, names = self.key_for(name), tuple(dims)
        shape = tuple(len(labels) for labels in dims.values())
        if key is None:  # the lengths of dims are variables, which would have to be compiled
            return default(name, dims=names, shape=shape)
        prior = self.replacements[key]
        if not hasattr(prior, "owner"):
            variable = prior(name, names)
            return (
                variable
                if name in model.named_vars
                else pm.Deterministic(name, variable, dims=names)
            )
        size = shape[: len(shape) - prior.owner.op.ndim_supp]
        return model.register_rv(resized(prior, size), name, dims=names)


@building_graphs()
def has_random_parameters(prior: Tensor) -> bool:
    """Whether a prior has a parameter that is itself random. A mixture's components are not."""
    import pymc as pm
    from pymc.distributions import SymbolicRandomVariable
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor.random.op import RandomVariable

    def draws_in(graphs: Sequence[Tensor]) -> bool:
        ops = (x.owner.op for x in ancestors(graphs) if x.owner)
        return any(isinstance(op, RandomVariable | SymbolicRandomVariable) for op in ops)

    if not draws_in(prior.owner.inputs):
        return False
    try:
        return draws_in([pm.logp(prior, prior.type(), warn_rvs=False)])
    except NotImplementedError:
        return True


def _matches(key: str, name: str) -> bool:
    return key == name or fnmatchcase(name, key) or fnmatchcase(name, f"*_{key}")
