"""The fitted densities, and the part that each plays under an assumption about attrition."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from pymc_raking._types import Array
from pymc_raking.data.sample import INVARIANT, WAVES, Sample
from pymc_raking.densities.factor import Factor
from pymc_raking.densities.families import Family
from pymc_raking.errors import DataError
from pymc_raking.grid.placement import Placement
from pymc_raking.grid.settings import Grid

#: The waves whose margins each assumption rakes to.
RAKED_WAVES = {"an": (1, 2), "mar": (1,), "hw": (2,), "mcar": ()}


@dataclass(frozen=True)
class Specification:
    """Everything about a model but its data."""

    families: Mapping[str, Family]
    assumption: str
    grid: Grid


class Correction:
    """The result is `population` times `seed` raked to `margins`, all products of factors."""

    def __init__(self, sample: Sample, specification: Specification) -> None:
        self.sample, self.specification = sample, specification
        self.waves = RAKED_WAVES[specification.assumption]
        sources = [*(f"wave{wave}" for wave in self.waves), "stayers"]
        if any(source not in sample.sources for source in sources):
            raise DataError("No stayers or no refreshment units are left to fit a density to.")
        families = specification.families
        self.densities = {x: families[x]._factors(sample, x, families["wave1"]) for x in sources}
        names = [name for factor in self.all_factors for name in factor.dims]
        for source in sources:
            families[source]._recipe.priors.require_matches(
                names, [x for x in families if x not in sources]
            )
        #: The sample that gives the distribution of the invariant variables.
        self.anchor = sources[0]
        nearest = [self.anchor, *(f"wave{x}" if x in self.waves else "stayers" for x in WAVES)]
        self.placement = Placement(
            sample, self.all_factors, [sample.sources[x] for x in nearest], specification.grid
        )

    def for_posterior(self) -> "Correction":
        other = copy(self)
        other.densities = {x: [f.for_posterior() for f in own] for x, own in self.densities.items()}
        return other

    def invariant(self, source: str) -> list[Factor]:
        return [x for x in self.densities[source] if x.responses[0].wave == INVARIANT]

    def varying(self, source: str) -> list[Factor]:
        return [x for x in self.densities[source] if x.responses[0].wave != INVARIANT]

    @property
    def population(self) -> list[Factor]:
        return self.invariant(self.anchor)

    @property
    def margins(self) -> dict[int, list[Factor]]:
        return {wave: self.varying(f"wave{wave}") for wave in self.waves}

    @property
    def seed(self) -> list[Factor]:
        """The stayers' density, or just wave 2 given wave 1 where raking undoes the rest."""
        joint = self.varying("stayers")
        waves = [{column.wave for column in factor.responses} for factor in joint]
        if 1 in self.waves and all(len(own) == 1 for own in waves):
            return [factor for factor, own in zip(joint, waves, strict=True) if own == {2}]
        return joint

    @property
    def factors(self) -> list[Factor]:
        """The factors that theta depends on."""
        return [*self.population, *(x for own in self.margins.values() for x in own), *self.seed]

    @property
    def all_factors(self) -> list[Factor]:
        return [factor for own in self.densities.values() for factor in own]

    @property
    def estimates(self) -> dict[Factor, Array]:
        """The estimates, as a batch of one draw."""
        return {factor: factor.estimate[None] for factor in self.all_factors}

    def row_influence(self, gradients: Mapping[Factor, Array]) -> Array:
        """What a unit of weight on each row adds to quantities with these gradients in gamma."""
        influence = np.zeros((len(self.sample.role), len(next(iter(gradients.values())))))
        for factor, gradient in gradients.items():
            pushed = factor.push(
                factor.estimate, factor.solve_information(gradient), factor.at_rows
            )
            influence[factor.rows.index] += factor.rows.scale * pushed.T
        return influence


def require_estimates(factors: Sequence[Factor]) -> None:
    """Raise if a likelihood has no maximum."""
    for factor in factors:
        if factor.problem is not None:
            raise factor.problem
