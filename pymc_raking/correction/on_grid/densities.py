"""The fitted densities, and the part that each plays in the raking."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_raking._types import Array
from pymc_raking.data.sample import INVARIANT, Sample
from pymc_raking.densities.factor import Factor
from pymc_raking.densities.families import Family
from pymc_raking.densities.patterns import Patterns


@dataclass(frozen=True)
class Densities:
    """The result is `population` times `seed` raked to `margins`, all products of factors."""

    sample: Sample
    #: The waves that are raked to.
    waves: tuple[int, ...]
    #: The first source gives the distribution of the invariant variables.
    by_source: Mapping[str, list[Factor]]

    @classmethod
    def fit(
        cls,
        sample: Sample,
        waves: tuple[int, ...],
        sources: Sequence[str],
        families: Mapping[str, Family],
        on_rows: bool,
    ) -> "Densities":
        by_source = {}
        for source in sources:
            recipe = families[source]._recipe
            factors = families[source]._factors(sample, source, families["wave1"])
            if not on_rows:
                factors = recipe.invariants(sample, source) + factors
            elif source == sources[0]:
                columns, rows = sample.in_waves(INVARIANT), sample.sources[source]
                factors = [Patterns(source, columns, rows, recipe.priors), *factors]
            by_source[source] = factors
        densities = cls(sample, waves, by_source)
        names = [name for factor in densities.all_factors for name in factor.dims]
        unused = [source for source in families if source not in sources]
        for source in sources:
            families[source]._recipe.priors.require_matches(names, unused)
        return densities

    def for_posterior(self) -> "Densities":
        relaxed = {
            source: [factor.for_posterior() for factor in factors]
            for source, factors in self.by_source.items()
        }
        return Densities(self.sample, self.waves, relaxed)

    def invariant(self, source: str) -> list[Factor]:
        return [x for x in self.by_source[source] if x.responses[0].wave == INVARIANT]

    def varying(self, source: str) -> list[Factor]:
        return [x for x in self.by_source[source] if x.responses[0].wave != INVARIANT]

    @property
    def population(self) -> list[Factor]:
        return self.invariant(next(iter(self.by_source)))

    @property
    def patterns(self) -> Patterns | None:
        """The population, if it is the respondents' own rows."""
        return next((x for x in self.population if isinstance(x, Patterns)), None)

    @property
    def margins(self) -> dict[int, list[Factor]]:
        return {wave: self.varying(f"wave{wave}") for wave in self.waves}

    @property
    def seed(self) -> list[Factor]:
        """The stayers' density, or just later waves given wave 1 where raking undoes the rest."""
        first = self.sample.waves[0]
        covered = {x: {column.wave for column in x.responses} for x in self.varying("stayers")}
        if first in self.waves and all(len(waves) == 1 for waves in covered.values()):
            return [factor for factor, waves in covered.items() if first not in waves]
        return list(covered)

    @property
    def factors(self) -> list[Factor]:
        """The factors that theta depends on."""
        of_margins = [factor for margin in self.margins.values() for factor in margin]
        return [*self.population, *of_margins, *self.seed]

    @property
    def all_factors(self) -> list[Factor]:
        return [factor for density in self.by_source.values() for factor in density]

    @property
    def other_factors(self) -> list[Factor]:
        """Those that theta does not depend on."""
        needed = self.factors
        return [factor for factor in self.all_factors if factor not in needed]

    @property
    def estimates(self) -> dict[Factor, Array]:
        """The estimates, as a batch of one draw."""
        return {factor: factor.estimate[None] for factor in self.all_factors}

    def row_influence(self, gradients: Mapping[Factor, Array]) -> Array:
        """What a unit of weight on each row adds to quantities with these gradients in gamma."""
        influence = np.zeros((len(self.sample), len(next(iter(gradients.values())))))
        for factor, gradient in gradients.items():
            directions = factor.solve_information(gradient)
            pushed = factor.push(factor.estimate, directions, factor.at_rows)
            self.sample.add_influence(influence, factor.source, pushed.T)
        return influence


def require_estimates(factors: Sequence[Factor]) -> None:
    """Raise if a likelihood has no maximum."""
    for factor in factors:
        if factor.problem is not None:
            raise factor.problem
