"""The `Factor`, from which every density is built.

A density is a product of factors, each the distribution of some columns given others in one sample.
A factor declares itself in a PyMC model through `Observations`, and has NumPy shortcuts for its log
density and its scores.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array, Points, Tensor, scaled_inverse, sum_to
from pymc_raking.errors import RakingError, listing
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.data import Rows
from pymc_raking.survey.sources import Source


def observed_name(source: Source, column: str) -> str:
    """The name of a sample's observed variable. netCDF and PyMC take no slash in one."""
    return f"{source}_{column}".replace("/", "|")


class Observations:
    """Declares one sample's answers in the current model, with weights as Potentials.

    If `chained`, an answer depends on the variables of earlier answers, so that predictive draws
    are joint. Time-varying answers are always drawn given the respondent's own invariants.
    """

    def __init__(self, source: Source, rows: Rows, chained: bool) -> None:
        self.source, self.rows, self._chained = source, rows, chained
        self._variables: dict[Column, Tensor] = {}

    @property
    def weighted(self) -> bool:
        return bool(np.abs(self.rows.weight - 1).max() > 1e-12)

    def drawn_before(self, responses: Sequence[Column]) -> dict[str, Tensor]:
        """The observed variables that `responses` may depend on, by column."""
        invariant = responses[0].wave == INVARIANT
        earlier = self._variables.items() if self._chained else ()
        return {x.name: variable for x, variable in earlier if (x.wave == INVARIANT) == invariant}

    def answer(self, column: Column, responses: Sequence[Column]) -> Any:
        """A column as `responses` depend on it: its observed variable if chained, or its values."""
        return self.drawn_before(responses).get(column.name, self.rows.values[column.name])

    def observe(self, column: Column, distribution: Any, **parameters: Any) -> Tensor:
        values = self.rows.values[column.name]
        self._variables[column] = self.observe_values(
            column.name, values, distribution, **parameters
        )
        return self._variables[column]

    def observe_values(
        self, label: str, values: Array, distribution: Any, **parameters: Any
    ) -> Tensor:
        import pymc as pm

        model, dim = pm.modelcontext(None), f"{self.source}_unit"
        if dim not in model.coords:
            model.add_coord(dim, np.arange(len(values)))
        name = observed_name(self.source, label)
        while name in model.coords or name in model.named_vars or name.endswith(":"):
            name += "_"
        variable = distribution(name, **parameters, observed=values, dims=dim, shape=len(values))
        if self.weighted:
            self.weigh(name, pm.logp(variable, variable))
        return variable

    def weigh(self, name: str, log_likelihood: Tensor, as_data: bool = False) -> None:
        """Add the rest of each row's weight, which the observed variable counts once.

        `as_data` keeps the weights out of the graph, which another sample can then share.
        """
        import pymc as pm
        import pytensor

        rest = self.rows.weight - 1
        rest = pytensor.shared(rest, name=f"{name}_weights_") if as_data else rest
        pm.Potential(f"{name}_weights", (rest * log_likelihood).sum())


#: The suffix of a variable that gives another in the data's own units.
UNSCALED = "_unscaled"
#: Takes a batch of points. Returns the log posterior at each, and its gradient.
LogPosterior = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Support:
    """Where a continuous column lives, and what its grid must allow for."""

    lower: float = -np.inf
    upper: float = np.inf
    count: bool = False
    #: The tails may be heavier than a Gaussian's.
    heavy: bool = False
    #: Values that have a probability of their own, such as zero or a top code.
    atoms: tuple[float, ...] = ()
    #: The bounds at which the density does not fall to zero, as a truncated one's does not.
    abrupt: tuple[float, ...] = ()


class Factor(ABC):
    """The density of some columns given others, fitted to one sample. A density is their product.

    `gamma` is a factor's parameters as one unconstrained vector. `at` is what `prepare` returns.
    The PyMC model that `declare` builds is the definition; the NumPy methods are shortcuts.
    """

    estimate: Array
    #: Why `estimate` is no maximum of the likelihood. The posterior may still exist.
    problem: RakingError | None = None
    #: Whether `draw` is available.
    conjugate = False
    #: Whether the density is sure to total one.
    normalised = True
    #: Whether its PyMC model can take rows of counts in place of the respondents.
    takes_counts = True

    def __init__(
        self, source: Source, responses: Sequence[Column], parents: Sequence[Column], rows: Rows
    ) -> None:
        self.source, self.rows = source, rows
        self.responses, self.parents = tuple(responses), tuple(parents)
        columns = "_".join(column.name for column in responses)
        self.name = f"{source}_{columns}".replace("/", "|").replace(":", ";")

    def __str__(self) -> str:
        return f"{listing(c.name for c in self.responses)} in {self.source.description}"

    @abstractmethod
    def prepare(self, points: Points) -> Any:
        """Everything about the points that does not depend on the parameters."""

    @abstractmethod
    def log_density(self, gammas: Array, at: Any) -> Array:
        """The log density under a batch of gammas; shape (draws, *points)."""

    @abstractmethod
    def simulate(self, gamma: Array, points: Points, rng: np.random.Generator) -> Points:
        """New responses for vectors of parents."""

    @abstractmethod
    def information(self, gamma: Array) -> Array:
        """Minus the Hessian of the weighted log-likelihood."""

    @abstractmethod
    def declare(self, observations: Observations) -> Tensor:
        """Add priors and observed variables to the current PyMC model; return the parameters."""

    @abstractmethod
    def symbolic_log_density(self, parameters: Tensor, at: Any) -> Tensor:
        """`log_density` in terms of what `declare` returned."""

    @abstractmethod
    def to_named(self, gammas: Array) -> dict[str, Array]:
        """Draws as the PyMC model's variables."""

    @abstractmethod
    def from_named(self, draws: Mapping[str, Array]) -> Array:
        """The inverse of `to_named`."""

    def unscaled(self, named: Mapping[str, Any]) -> dict[str, Any]:
        """Variables on a standardised scale, as draws or as tensors, in the data's own units."""
        return {}

    def log_densities(self, gammas: Array, points: Points) -> dict[str, Array]:
        """`log_density` as one term for each response, given the responses before it."""
        return {self.responses[0].name: self.log_density(gammas, self.prepare(points))}

    def scores(self, gamma: Array, at: Any) -> Array:
        """The gradient of the log density in gamma; shape (parameters, *points).

        A factor provides this, or both `backward` and `forward`.
        """
        raise NotImplementedError

    def backward(self, gamma: Array, cotangents: Array, at: Any) -> Array:
        """``cotangents @ scores``: the gradient in gamma of each weighted sum of log densities."""
        scores = self.scores(gamma, at)
        weights = sum_to(cotangents, scores.shape[1:])
        return weights.reshape(len(weights), -1) @ scores.reshape(len(scores), -1).T

    def forward(self, gamma: Array, directions: Array, at: Any) -> Array:
        """The derivative of the log density at each point along each of the `directions`."""
        return np.tensordot(directions, self.scores(gamma, at), 1)

    def solve_information(self, gradients: Array) -> Array:
        """``gradients @ inv(information)``, at the estimate."""
        return gradients @ self._inverse_information

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Exact posterior draws, if `conjugate`."""
        raise NotImplementedError

    def log_posterior(self) -> LogPosterior | None:
        """A NumPy shortcut to the PyMC model's log posterior, up to a constant, if there is one."""
        return None

    @property
    def sampled_estimate(self) -> Array:
        """The part of gamma that `log_posterior` takes, at the estimate."""
        return self.estimate

    def completed(self, points: Array, rng: np.random.Generator) -> Array:
        """Draws of gamma, from draws of the part that `log_posterior` takes."""
        return points

    def prior_variance(self, gradients: Array) -> Array:
        """The variance beyond the sandwich that a prior adds, under these gradients."""
        return np.zeros((len(gradients),) * 2)

    def informed(self) -> Array:
        """The parameters that the data bear on."""
        return np.arange(len(self.estimate))

    def curvatures(self, gamma: Array, draws: Array) -> tuple[Array, Array]:
        """The information and the posterior's precision, for the `informed` parameters."""
        return self.information(gamma), scaled_inverse(np.atleast_2d(np.cov(draws.T)))

    def for_posterior(self) -> "Factor":
        """This factor without the restrictions that only maximum likelihood needs."""
        return self

    @property
    def supports(self) -> dict[str, Support]:
        return {}

    @property
    def dims(self) -> dict[str, dict[str, list[str]]]:
        """For each named variable, its dimensions and their labels."""
        return {}

    @cached_property
    def at_rows(self) -> Any:
        return self.prepare(self.rows.values)

    @cached_property
    def _inverse_information(self) -> Array:
        return scaled_inverse(self.information(self.estimate))

    def _declare_unscaled(self, named: Mapping[str, Tensor]) -> None:
        import pymc as pm

        for name, value in self.unscaled(named).items():
            pm.Deterministic(name + UNSCALED, value, dims=tuple(self.dims[name]))
