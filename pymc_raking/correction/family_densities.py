"""The fitted densities, and the part that each plays in the raking."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.correction.attrition import SampleRoles, StayingModel, step_waves
from pymc_raking.densities.factor import Factor
from pymc_raking.densities.families import Family
from pymc_raking.densities.pooled import PooledTable
from pymc_raking.densities.table import Patterns, Table
from pymc_raking.grid.nodes import EARLIER, LATER
from pymc_raking.grid.placement import Placement
from pymc_raking.grid.settings import Grid
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.data import SurveyData
from pymc_raking.survey.figures import Figures
from pymc_raking.survey.sources import Newcomers, Source, panel_in


class GridStep(NamedTuple):
    """One step of raking on a grid: `seed` is raked to the margins. All are products of factors.

    A wave's carried variables get a step of their own, which only keeps the history.
    """

    wave: int
    #: The position of its columns among `SurveyData.groups`.
    group: int
    #: By side, the margins that come straight from a sample.
    margins: Mapping[int, list[Factor]]
    #: The density of this step's stayers, and as much of it as raking does not undo.
    joint: list[Factor]
    seed: list[Factor]
    #: Whether the rows are raked: to wave 1, or to the result of the step before.
    to_history: bool
    #: The probability of staying given the history, if the link or the target needs it.
    retention: list[Factor]
    #: Published figures, in place of the later margin.
    figures: Figures | None = None


@dataclass(frozen=True)
class Densities:
    """Every sample's fitted factors. The result is `population` times the last step's table."""

    roles: SampleRoles
    #: The first source gives the distribution of the invariant variables.
    by_source: Mapping[Source, list[Factor]]
    staying: StayingModel
    #: By wave, under the logit link or for `Staying`.
    retention: Mapping[int, Factor]

    @classmethod
    def fit(
        cls,
        roles: SampleRoles,
        families: Mapping[Source, Family],
        on_rows: bool,
        staying: StayingModel,
        with_retention: bool = False,
    ) -> "Densities":
        survey, sources, by_source = roles.survey, roles.sources, {}
        for source in sources:
            recipe = families[source]._recipe
            factors = families[source]._factors(survey, source, families)
            if not on_rows:
                factors = recipe.invariants(survey, source) + factors
            elif source == sources[0]:
                columns, rows = survey.in_waves(INVARIANT), survey.sources[source]
                factors = [Patterns(source, columns, rows, recipe.priors), *factors]
            by_source[source] = factors
        retention = {}
        if with_retention or staying.link == "logit":
            for wave in survey.waves[1:]:
                free = all(isinstance(x, Table) for x in by_source[panel_in(wave)]) and not on_rows
                retention[wave] = families[panel_in(wave)]._recipe.retention(survey, wave, free)
        densities = cls(roles, by_source, staying, retention)
        names = [name for factor in densities.all_factors for name in factor.dims]
        unused = [source.label for source in families if source not in sources]
        later = range(survey.waves[-1] + 1, len(survey.wave_labels) + 1)
        for source in sources:
            families[source]._recipe.priors.require_matches(names, unused, later)
        return densities

    @property
    def survey(self) -> SurveyData:
        return self.roles.survey

    @property
    def waves(self) -> tuple[int, ...]:
        """The waves that are raked to."""
        return self.roles.waves

    @property
    def saturated(self) -> bool:
        """Whether every cell's mass is free, so that the family cannot be wrong."""
        return all(isinstance(factor, Table) for factor in self.factors)

    @property
    def partially_pooled(self) -> bool:
        """Whether the estimate leans on a prior, so that resampling shows too little variance."""
        return any(isinstance(factor, PooledTable) for factor in self.factors)

    def placement(self, grid: Grid) -> Placement:
        """Where a grid's nodes go: each wave's by the sample that is nearest to its population."""
        survey, first_step = self.survey, step_waves(self.waves, self.survey)[0]
        nearest = [
            Newcomers(x.wave)
            if x.wave in self.waves and not x.carried
            else panel_in(max(x.wave, first_step))
            for x, *_ in survey.groups[1:]
        ]
        rows = [survey.sources[source] for source in (self.roles.anchor, *nearest)]
        nodes = self.patterns.values if self.patterns else None
        return Placement(survey, self.all_factors, rows, grid, nodes)

    def for_posterior(self) -> "Densities":
        """The densities without the restrictions that only maximum likelihood needs."""
        relaxed = {
            source: [factor.for_posterior() for factor in factors]
            for source, factors in self.by_source.items()
        }
        retention = {wave: factor.for_posterior() for wave, factor in self.retention.items()}
        return replace(self, by_source=relaxed, retention=retention)

    def invariant(self, source: Source) -> list[Factor]:
        return [x for x in self.by_source[source] if x.responses[0].wave == INVARIANT]

    def varying(self, source: Source) -> list[Factor]:
        return [x for x in self.by_source[source] if x.responses[0].wave != INVARIANT]

    @property
    def population(self) -> list[Factor]:
        """The factors of the population's distribution of the invariant variables."""
        return self.invariant(next(iter(self.by_source)))

    @property
    def patterns(self) -> Patterns | None:
        """The population, if it is the respondents' own rows."""
        return next((x for x in self.population if isinstance(x, Patterns)), None)

    @cached_property
    def steps(self) -> list[GridStep]:
        waves, groups = step_waves(self.waves, self.survey), self.survey.groups
        return [self._step(k) for k, group in enumerate(groups) if k and group[0].wave in waves]

    def _step(self, group: int) -> GridStep:
        columns = self.survey.groups[group]
        wave = columns[0].wave
        so_far = [x for members in self.survey.groups[: group + 1] for x in members]
        joint = [x for x in self.varying(panel_in(wave)) if x.responses[0] in so_far]
        latest = [x for x in joint if any(column in columns for column in x.responses)]
        given_history = all(column in columns for x in latest for column in x.responses)
        seed = latest if 1 in self.waves and given_history else joint
        if columns[0].carried:
            return GridStep(wave, group, {}, joint, seed, True, [])
        margin_waves = {LATER: wave} if wave > 2 else {EARLIER: 1, LATER: 2}
        margins = {
            side: self.varying(Newcomers(x)) for side, x in margin_waves.items() if x in self.waves
        }
        figures = self.survey.figures_for(panel_in(wave))
        retention = [self.retention[wave]] if self.retention else []
        return GridStep(wave, group, margins, joint, seed, 1 in self.waves, retention, figures)

    @property
    def seed(self) -> list[Factor]:
        """The factors of the stayers' densities that raking does not undo."""
        return list(dict.fromkeys(factor for step in self.steps for factor in step.seed))

    @property
    def factors(self) -> list[Factor]:
        """The factors that theta depends on."""
        margins = [margin for step in self.steps for margin in step.margins.values()]
        margin_factors = [factor for margin in margins for factor in margin]
        return [*self.population, *margin_factors, *self.seed, *self.retention.values()]

    @property
    def all_factors(self) -> list[Factor]:
        densities = [*self.by_source.values(), list(self.retention.values())]
        return [factor for density in densities for factor in density]

    @property
    def other_factors(self) -> list[Factor]:
        """The factors that theta does not depend on."""
        needed = self.factors
        return [factor for factor in self.all_factors if factor not in needed]

    @property
    def estimates(self) -> dict[Factor, Array]:
        """The estimates, as a batch of one draw."""
        return {factor: factor.estimate[None] for factor in self.all_factors}

    def row_influence(self, gradients: Mapping[Factor, Array]) -> Array:
        """The influence function of quantities with these gradients in gamma.

        For each factor, a row adds ``gradient @ inv(information) @ score``.
        """
        influence = np.zeros((len(self.survey), len(next(iter(gradients.values())))))
        for factor, gradient in gradients.items():
            directions = factor.solve_information(gradient)
            scores = factor.forward(factor.estimate, directions, factor.at_rows)
            self.survey.add_influence(influence, factor.source, scores.T)
        return influence


def summed(*parts: Mapping[Any, Array]) -> dict[Any, Array]:
    """Gradients in gamma, added up by factor."""
    total: dict[Factor, Array] = {}
    for part in parts:
        total |= {factor: total.get(factor, 0) + gradient for factor, gradient in part.items()}
    return total


def require_estimates(factors: Sequence[Factor]) -> None:
    """Raise if a likelihood has no maximum."""
    for factor in factors:
        if factor.problem is not None:
            raise factor.problem
