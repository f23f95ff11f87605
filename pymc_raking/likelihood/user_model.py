"""The user's PyMC or bambi model of the stayers, as functions of its parameters and of weights.

A point is the unconstrained values of the parameters that all persons share. The model gives each
person's log-likelihood there, the prior, and what is reported under the model's own names.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs, built_once
from pymc_raking.errors import DataError
from pymc_raking.graphs.compat import groups_of, inference_data
from pymc_raking.graphs.draws import Variable, as_one_vector, draws_dataset
from pymc_raking.graphs.evaluate import OverDraws
from pymc_raking.graphs.internals import as_bambi_reports
from pymc_raking.likelihood.averages import Averages, descendants
from pymc_raking.likelihood.built import Build
from pymc_raking.likelihood.effects import PersonEffects, find_effects
from pymc_raking.likelihood.owners import Layout, Rebuilds
from pymc_raking.likelihood.pointwise import Integrated, Pointwise
from pymc_raking.likelihood.terms import Term, terms_of


class _Named(NamedTuple):
    """The names of a model's free variables and Deterministics, by kind."""

    parameters: list[str]
    #: With a value for each person or row, but free of the persons' effects.
    by_row: list[str]
    #: The persons' effects and all that depends on them, and of those the `summaries`.
    personal: list[str]
    summaries: list[str]


class UserModel:
    """The model that `build` makes of the persons in `wide`, once they are in its `layout`."""

    @building_graphs()
    def __init__(self, build: Build, wide: pd.DataFrame, layout: Layout) -> None:
        self._rebuilds = Rebuilds(build, wide, layout)
        self.ids, self.persons = wide.index, len(wide)
        self.built = built = self._rebuilds.original
        terms = terms_of(self._rebuilds) if built.model.free_RVs else []
        #: The terms of the observed variables and of Potentials of the data.
        self.data_terms = [x for x in terms if x.owners]
        if not self.data_terms:
            raise DataError(
                "The model needs an observed variable and a parameter. State the likelihood with "
                "observed=."
            )
        effects, terms = find_effects(built.space, terms, self.persons)
        self.effects = [x.value for x in effects]
        self.space = built.space.without(self.effects)
        if not self.space.starts:
            raise DataError(
                "The model has effects of persons, and no parameter that they share. Give a prior "
                "to the effects' mean or sd."
            )
        own = [x for x in terms if x.owners]
        self.likelihood = (
            Integrated(self.space, own, self.persons, PersonEffects(effects, self.persons))
            if effects
            else Pointwise(self.space, own, self.persons)
        )
        self.log_prior = pt.add(*(x.graph.sum() for x in terms if not x.owners), 0.0)
        self._require_possible_start()

    def _require_possible_start(self) -> None:
        if np.isfinite(self.likelihood(self.space.start[None])).all():
            return
        values = self.built.evaluate([x.graph for x in self.data_terms])
        name = self.data_terms[int(np.argmin([np.isfinite(x).all() for x in values]))].name
        raise DataError(
            f"Some observations of {name!r} are impossible at the model's start. Check that they "
            "lie in its distribution's support, and set initval= on its parameters."
        )

    @property
    def uses_all_rows(self) -> bool:
        return all(np.ptp(self._entries_by_person(x)) == 0 for x in self.data_terms)

    def _entries_by_person(self, term: Term) -> Array:
        return np.bincount(term.persons, minlength=self.persons)

    @property
    def has_nested_priors(self) -> bool:
        free = set(map(self.space.variable_of, self.space.starts))
        return any(free & set(ancestors(x.owner.inputs)) for x in free)

    @property
    def is_transformed(self) -> Array:
        """Which entries of a point stand for a constrained parameter."""
        space, transforms = self.space, self.built.model.rvs_to_transforms
        found = [transforms[space.variable_of(x)] is not None for x in space.starts]
        return np.repeat(found, [x.size for x in space.starts.values()])

    @built_once
    def prior(self) -> Callable[[Array], tuple[Array, Array]]:
        """The log prior and its gradient, at a batch of points."""
        return self.space.with_gradient(self.log_prior)[0]

    def objective(self, points: Array, weights: Array, with_priors: bool) -> tuple[Array, Array]:
        """The weighted log-likelihood or log-posterior, and its gradient."""
        value, gradient = self.likelihood.total(points, weights)
        prior = self.prior(points) if with_priors else (0, 0)
        return value + prior[0], gradient + prior[1]

    @built_once
    def _named(self) -> _Named:
        model, space = self.built.model, self.built.space
        variables = [*model.free_RVs, *model.deterministics]
        graphs = space.in_values(variables)
        personal = {*self.effects, *descendants(self.effects, graphs)}
        named, lengths = _Named([], [], [], []), {self.persons, self.built.rows}
        for variable, graph, shape in zip(
            variables, graphs, self.built.shapes(graphs), strict=True
        ):
            name = variable.name
            by_row = lengths & set(shape) or self._is_response_parameter(name)
            if graph not in personal:
                (named.by_row if by_row else named.parameters).append(name)
                continue
            named.personal.append(name)
            if not by_row and variable not in model.free_RVs:
                named.summaries.append(name)
        return named

    def _is_response_parameter(self, name: str) -> bool:
        """Whether bambi has it for each row, if only by broadcasting. Its sampler leaves it out."""
        return "__obs__" in self.built.model.named_vars_to_dims.get(name, ())

    @built_once
    def averages(self) -> Averages:
        return Averages(self._rebuilds, self._named.parameters, self.effects)

    @property
    def unweighted_summaries(self) -> list[str]:
        return self._named.summaries

    @built_once
    def _parameters_at(self) -> OverDraws:
        return OverDraws([*self.space.starts, self.averages.weights], [], self.averages.graphs)

    def _variables(self, names: Sequence[str], draws: Sequence[Array]) -> dict[str, Variable]:
        return {
            name: Variable(self.space.dims_of(name, x.shape[1:]), x)
            for name, x in zip(names, draws, strict=True)
        }

    def parameters(self, points: Array, weights: Array) -> dict[str, Variable]:
        """The shared parameters and their Deterministics. `weights` may differ by point."""
        weights = np.broadcast_to(weights, (len(points), self.persons))
        rows = self.built.rows if self.averages else 1
        found = self._parameters_at(*self.space.split(points), weights, rows=rows)
        return self._variables(self._named.parameters, found)

    def _as_vector(self, points: Array, weights: Array) -> Any:
        return as_one_vector(self.as_posterior(self.parameters(points, weights)))

    def estimates(self, points: Array, weights: Array) -> Array:
        """The parameters as a fit reports them, with a row for each point."""
        return self._as_vector(points, weights).values[0]

    @built_once
    def names(self) -> Array:
        return self._as_vector(self.space.start[None], np.ones(self.persons))["parameter"].values

    def weight_basis(self, point: Array, weights: Array) -> Array:
        """The changes of the weights, in rows, that move a parameter by themselves."""
        return self.averages.basis([x[0, ...] for x in self.space.split(point[None])], weights)

    def with_effects(self, points: Array, effects: Sequence[Mapping[Tensor, Array]]) -> Array:
        """Points of the whole model, from those of the parameters and the persons' effects."""
        shared = {x: points[:, span] for x, span in self.space.spans.items()}
        drawn = {x: np.array([own[x].ravel() for own in effects]) for x in self.effects}
        return np.hstack([(shared | drawn)[x] for x in self.built.space.starts])

    @building_graphs()
    def by_person(self, points: Array) -> dict[str, Variable]:
        """What has a value for each row, and what follows from any effects in the `points`."""
        model, has_effects = self.built.model, points.shape[1] > len(self.space.start)
        space, names = self.space, self._named.by_row
        if has_effects:
            space, names = self.built.space, [*self._named.personal, *names]
        names = [name for name in names if not self._is_response_parameter(name)]
        return space.variables([model[x] for x in names])(points) if names else {}

    def as_posterior(self, variables: Mapping[str, Variable], chains: int = 1) -> Any:
        """Draws as a dataset, under the names and coords that the model's own sampler gives."""
        posterior = draws_dataset(variables, chains)
        if self.built.bambi is None:
            return posterior
        idata = inference_data({"posterior": posterior}, {})
        return groups_of(as_bambi_reports(self.built.bambi, idata))["posterior"]
