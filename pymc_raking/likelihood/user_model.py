"""The user's PyMC or bambi model of the stayers, as functions of its parameters and of weights."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs, built_once
from pymc_raking.errors import DataError, first_line, listing
from pymc_raking.graphs.compat import groups_of, inference_data
from pymc_raking.graphs.draws import Variable, draws_dataset
from pymc_raking.graphs.evaluate import interpret, stabilised
from pymc_raking.graphs.internals import as_bambi_reports, solving_all_rows
from pymc_raking.graphs.unconstrained import Unconstrained

Build = Callable[[pd.DataFrame], Any]
#: For central differences, in about the parameters' standard errors.
_STEP = 1e-4
_ONE_A_ROW = "Observe one value, or one vector, for each row of the data and in their order."


def _built(build: Build, data: pd.DataFrame) -> tuple[Any, Any]:
    """The PyMC model, and any bambi model that it belongs to."""
    try:
        returned = build(data.copy())
        if any(x.__module__.startswith("bambi.") for x in type(returned).__mro__):
            returned.build()
            return returned.backend.model, returned
    except Exception as error:
        raise DataError(
            f"The function given to Likelihood failed ({type(error).__name__}: "
            f"{first_line(error)}). It gets a DataFrame with the columns {listing(data, 12)}."
        ) from error
    if not isinstance(returned, pm.Model):
        raise DataError(
            f"The function given to Likelihood returned {type(returned).__name__}. Return the "
            "pm.Model or the bambi Model, without sampling or fitting it."
        )
    return returned, None


def _by_row(logps: Sequence[Tensor]) -> Tensor:
    return pt.add(*(x.sum(axis=list(range(1, x.ndim))) for x in logps), 0.0)


def _observed(model: Any) -> list[Array]:
    return interpret([], [model.rvs_to_values[x] for x in model.observed_RVs])()


class UserModel:
    """The user's model of the stayers, as functions of a batch of unconstrained points."""

    @building_graphs()
    def __init__(self, build: Build, data: pd.DataFrame) -> None:
        self._build, self._data, self.rows = build, data, len(data)
        self.model, self._bambi = _built(build, data)
        self._require_usable_variables()
        self.space = Unconstrained(self.model, self.rows)
        logps = self.model.logp(self.model.observed_RVs, sum=False)
        self._logps = solving_all_rows(stabilised(logps))
        self._by_variable = self.space.function(self._logps)
        at_start = self._by_variable(self.space.start[None])
        for variable, logp in zip(self.model.observed_RVs, at_start, strict=True):
            if logp.shape[1:2] != (self.rows,):
                raise DataError(
                    f"{variable.name!r} has observations of shape {logp.shape[1:]}, and there are "
                    f"{self.rows} stayers. {_ONE_A_ROW} For a subgroup, give it its own parameters."
                )
            if not np.isfinite(logp).all():
                raise DataError(
                    f"Some observations of {variable.name!r} are impossible at the model's start. "
                    "Check that they lie in its distribution's support, and set initval= on its "
                    "parameters."
                )

    def _require_usable_variables(self) -> None:
        model = self.model
        if not (model.observed_RVs and model.free_RVs) or model.discrete_value_vars:
            raise DataError(
                "The model needs an observed variable, and parameters that are all continuous. "
                "State the likelihood with observed=, and sum any discrete parameter out."
            )
        for potential in model.potentials:
            inputs = (x for x in ancestors([potential]) if x.owner is None)
            values = (x.get_value() if hasattr(x, "get_value") else x.data for x in inputs)
            if any(np.shape(x)[:1] == (self.rows,) for x in values):
                raise DataError(
                    f"The Potential {potential.name!r} uses the data, and cannot be weighted. "
                    "State that likelihood with pm.CustomDist(..., observed=)."
                )

    @building_graphs()
    def require_rows_of_people(self) -> None:
        """Refuse a model that reorders the stayers, or has a parameter for each of them."""
        free = self.space.variables(self.model.free_RVs)(self.space.start[None])
        if latent := [name for name, x in free.items() if x.draws.shape[1:2] == (self.rows,)]:
            raise DataError(
                f"{listing(latent)} has a parameter for each stayer, which weights would bias. "
                "Integrate it out, as a negative binomial or a multivariate normal does."
            )
        order = np.random.default_rng(0).permutation(self.rows)
        shuffled = _observed(_built(self._build, self._data.iloc[order])[0])
        pairs = zip(self.model.observed_RVs, _observed(self.model), shuffled, strict=True)
        for variable, before, after in pairs:
            if not _same_answers(before[order], after):
                raise DataError(
                    f"The observations of {variable.name!r} do not follow the rows of the data "
                    f"that the function is given, so they cannot be weighted. {_ONE_A_ROW}"
                )

    @property
    def has_nested_priors(self) -> bool:
        free = set(self.model.free_RVs)
        return any(free & set(ancestors(x.owner.inputs)) for x in free)

    def pointwise(self, points: Array) -> Array:
        """Each stayer's log-likelihood, with a row for each point."""
        logps = self._by_variable(points)
        return np.sum([x.reshape(len(points), self.rows, -1).sum(axis=2) for x in logps], axis=0)

    @built_once
    def _objective(self) -> tuple[Callable[..., tuple[Array, Array]], Any]:
        model, weights, with_priors = self.model, pt.dvector(), pt.dscalar()
        priors = model.logp([*model.free_RVs, *model.potentials])
        total = (weights * _by_row(self._logps)).sum() + with_priors * priors
        return self.space.with_gradient(total, weights, with_priors)

    @property
    def is_quick(self) -> bool:
        return self.space.is_double and self._objective[1].is_quick

    def objective(self, points: Array, weights: Array, with_priors: bool) -> tuple[Array, Array]:
        """The weighted log-likelihood or log-posterior, and its gradient."""
        return self._objective[0](points, weights, np.array(float(with_priors)))

    def scores(self, point: Array, directions: Array) -> Array:
        """Each stayer's derivative along each row of `directions`, by central differences."""
        above, below = (self.pointwise(point + x * directions) for x in (_STEP, -_STEP))
        return (above - below).T / (2 * _STEP)

    def curvature(
        self, point: Array, directions: Array, weights: Array, with_priors: bool
    ) -> Array:
        """Minus the objective's second derivatives along `directions`."""
        points = point + _STEP * np.vstack([-directions, directions])
        below, above = np.split(self.objective(points, weights, with_priors)[1] @ directions.T, 2)
        return (below - above + (below - above).T) / (4 * _STEP)

    def informed(self, point: Array, directions: Array, weights: Array) -> Array:
        """The combinations of `directions` that move the likelihood, each by one unit of score."""
        scores = self.scores(point, directions)
        products = (scores.T * weights) @ scores
        values, vectors = np.linalg.eigh(np.nan_to_num(products))
        kept = values > 1e-12 * values.max()
        return (vectors[:, kept] / np.sqrt(values[kept])).T @ directions

    @built_once
    def _reported(self) -> tuple[list[Tensor], list[Tensor]]:
        """The model's parameters, and the Deterministics that have a value for each stayer."""
        named = [*self.model.free_RVs, *self.model.deterministics]
        found = self.space.variables(named)(self.space.start[None])
        by_row = [x for x in named if self.rows in found[x.name].draws.shape[1:]]
        return [x for x in named if x not in by_row], by_row

    @built_once
    def _parameters_at(self) -> Any:
        return self.space.variables(self._reported[0])

    def parameters(self, points: Array, chains: int = 1) -> Any:
        """The parameters as a dataset, under the names and coords of the model's own sampler."""
        posterior = draws_dataset(self._parameters_at(points), chains)
        if self._bambi is None:
            return posterior
        idata = inference_data({"posterior": posterior}, {})
        return groups_of(as_bambi_reports(self._bambi, idata))["posterior"]

    def by_stayer(self, points: Array, chains: int) -> Any:
        """The Deterministics with a value for each stayer. bambi leaves its own out."""
        wanted = [] if self._bambi else self._reported[1]
        return draws_dataset(self.space.variables(wanted)(points), chains) if wanted else {}

    def log_likelihood(self, points: Array, chains: int) -> Any:
        """The log-likelihood group. PyMC's own function refuses a model with starting values."""
        pairs = zip(self.model.observed_RVs, self._by_variable(points), strict=True)
        found = {rv.name: Variable(self.space.dims_of(rv.name, x.shape[1:]), x) for rv, x in pairs}
        return draws_dataset(found, chains)

    @building_graphs()
    def observed_data(self) -> Any:
        found = {}
        for variable, values in zip(self.model.observed_RVs, _observed(self.model), strict=True):
            dims = self.space.dims_of(variable.name, values.shape)
            found[variable.name] = xr.DataArray(values, dims, list(dims))
        return xr.Dataset(found)

    @building_graphs()
    def weighted(self, weights: Array) -> Any:
        """A new copy of the model with its likelihood weighted, for PyMC's samplers."""
        with _built(self._build, self._data)[0] as model:
            observed = ((x, model.rvs_to_values[x]) for x in model.observed_RVs)
            logps = [pm.logp(x, value, warn_rvs=False) for x, value in observed]
            pm.Potential("pymc_raking_weights", ((weights - 1) * _by_row(logps)).sum())
        return model


def _same_answers(first: Array, second: Array) -> bool:
    """Whether two observed arrays are equal, even if levels are numbered as they first appear."""
    if first.shape != second.shape or np.allclose(first, second):
        return first.shape == second.shape
    codes = [pd.factorize(x.ravel())[0] for x in (first, second)]
    return bool(np.array_equal(*codes) and 2 * codes[0].max() < first.size)
