"""The correction that fits a family to each sample, and rakes the densities on a grid.

Draw people from the raked distribution.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check, failure
from pymc_raking.correction.attrition import StayingModel, raked_waves, step_waves, used_sources
from pymc_raking.correction.empirical import RespondentSpecification
from pymc_raking.correction.family_checks import (
    density_fit,
    is_rejected,
    misfit_checks,
    sparsity_checks,
    total_checks,
)
from pymc_raking.correction.family_densities import Densities, require_estimates
from pymc_raking.correction.family_logit import raker_of
from pymc_raking.correction.family_posterior import FamilyPosterior
from pymc_raking.correction.family_tables import GridRaker
from pymc_raking.correction.family_weights import CellWeights, FamilyWeights
from pymc_raking.correction.interface import Correction, Influence, Specification, StayerWeights
from pymc_raking.correction.support import require_levels, unseen_levels
from pymc_raking.densities.families import Categorical, Empirical, Family
from pymc_raking.densities.pooled import PooledTable
from pymc_raking.densities.table import Table
from pymc_raking.errors import RakingError
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.formulas.expression import Expression
from pymc_raking.formulas.syntax import last_wave_named
from pymc_raking.grid.placement import Placement, Refined, Resolution, Result, refine
from pymc_raking.grid.settings import (
    Grid,
    count_patterns,
    levels,
    prefers_rows,
    require_room,
    usual_cells,
)
from pymc_raking.refusals import NAMED_FAMILY, refuse
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.data import Rows, SurveyData
from pymc_raking.survey.sources import Newcomers, Source, panel_in

_MOST_GRIDS = 100
_MOST_CELLS = 20_000_000


def resample(
    densities: Densities,
    placement: Placement,
    resolution: Resolution,
    size: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Rake on shifted copies of the grid, so that continuous values do not pile up on nodes."""
    continuous = [name for name, column in densities.survey.columns.items() if not column.discrete]
    affordable = max(4, _MOST_CELLS // placement.size(resolution))
    grids = min(size, _MOST_GRIDS if continuous else 1, affordable)
    offsets = {name: (rng.permutation(grids) + 0.5) / grids - 0.5 for name in continuous}
    parts = []
    for grid, people in enumerate(np.diff(np.arange(grids + 1) * size // grids)):
        shift = {name: offset[grid] for name, offset in offsets.items()}
        raker = raker_of(densities, placement.nodes(resolution, offsets=shift))
        raked = raker.rake()
        raked.require_solution()
        mass = raked.masses.ravel() / raked.masses.sum()
        parts.append(raker.cells.frame(rng.choice(len(mass), people, p=mass)))
    return pd.concat(parts).sample(frac=1, random_state=rng, ignore_index=True)


def _anchor(survey: SurveyData, assumption: str) -> Rows:
    return survey.sources[used_sources(raked_waves(assumption, survey), survey)[0]]


@dataclass(frozen=True)
class GridSpecification(Specification):
    families: Mapping[Source, Family]
    assumption: str
    grid: Grid
    #: Whether the respondents' own rows are the nodes of the invariant variables.
    on_rows: bool
    staying: StayingModel = field(default_factory=StayingModel)
    has_family = True

    @property
    def empirical(self) -> Empirical:
        return Empirical()

    @classmethod
    def for_sample(
        cls, survey: SurveyData, families: Mapping[Source, Family], assumption: str, grid: Grid
    ) -> "GridSpecification":
        # Free tables have a row for every combination of the invariants, whatever the nodes.
        free = any(isinstance(family, Categorical) for family in families.values())
        on_rows = not free and prefers_rows(survey, _anchor(survey, assumption), grid)
        return cls(families, assumption, grid, on_rows)

    def why_unwieldy(self, survey: SurveyData) -> str:
        if survey.calibrated:
            return "It would not keep the published margins exactly."
        many_controls = prefers_rows(survey, _anchor(survey, self.assumption), self.grid)
        if many_controls or prod(usual_cells(survey)) > thresholds.CHEAP_CELLS:
            return "Its grid would be too large."
        needed = thresholds.STAYERS_A_HISTORY * levels(survey.in_waves(*survey.waves[:-1]))
        if len(survey.waves) > 2 and needed > survey.stayers.count.sum():
            return "There are too few stayers for so many histories."
        return ""

    def require_room(self, survey: SurveyData) -> None:
        nodes = levels(survey.in_waves(INVARIANT))
        if self.on_rows:
            nodes = count_patterns(survey, _anchor(survey, self.assumption))
        require_room(survey, self.grid, nodes * levels(survey.in_waves(*survey.waves)))

    def describe(self, source: Source) -> str:
        return repr(self.families[source])

    def correct(self, survey: SurveyData, target: BoundTarget | None = None) -> "FamilyCorrection":
        return FamilyCorrection(survey, self)


class FamilyCorrection(Correction):
    """Gamma is the parameters of the densities' factors."""

    specification: GridSpecification

    def __init__(self, survey: SurveyData, specification: GridSpecification) -> None:
        super().__init__(survey, specification)
        specification.require_room(survey)
        if survey.published_waves and 1 not in self.waves:
            refuse(NAMED_FAMILY, "margins under assumption='hw'")
        if set(survey.published_waves) & set(survey.refreshed):
            refuse(NAMED_FAMILY, "margins of what the refreshment sample lacks")
        carried = {x.variable for x in survey.columns.values() if x.carried}
        for text in specification.staying.interactions if carried else ():
            held = last_wave_named([text], survey.columns) <= survey.waves[-1]
            used = Expression(text, survey.columns).used if held else ()
            if any(x.wave > 1 and x.variable in carried for x in used):
                refuse(NAMED_FAMILY, "an interaction in a carried variable", expression=text)
        families, self.on_respondents = specification.families, specification.on_rows
        self.densities = Densities.fit(
            survey, self.waves, self.sources, families, specification.on_rows, specification.staying
        )
        self.placement = self.placement_of(specification.grid)

    def placement_of(self, grid: Grid) -> Placement:
        survey, patterns = self.survey, self.densities.patterns
        steps = step_waves(self.waves, survey)
        nearest = [
            Newcomers(x.wave)
            if x.wave in self.waves and not x.carried
            else panel_in(max(x.wave, steps[0]))
            for x, *_ in survey.groups[1:]
        ]
        control_samples = [survey.sources[source] for source in (self.anchor, *nearest)]
        nodes = patterns.values if patterns else None
        return Placement(survey, self.densities.all_factors, control_samples, grid, nodes)

    @property
    def saturated(self) -> bool:
        return all(isinstance(factor, Table) for factor in self.densities.factors)

    @property
    def pools(self) -> bool:
        return any(isinstance(factor, PooledTable) for factor in self.densities.factors)

    @cached_property
    def rejected(self) -> bool:
        return is_rejected(self.densities, of_controls=False)

    @cached_property
    def controls_rejected(self) -> bool:
        return is_rejected(self.densities, of_controls=True)

    def density_fit(self) -> pd.DataFrame:
        return density_fit(self.densities)

    def checks(self, fit: pd.DataFrame, agrees: bool) -> Iterator[Check]:
        yield from misfit_checks(self.survey, fit, agrees)
        yield from self.total_checks()
        yield from () if self.pools else sparsity_checks(self.densities)

    def total_checks(self) -> Iterator[Check]:
        return total_checks(self.densities, self.placement_of)

    def prior_checks(self) -> Iterator[Check]:
        """A table that only cells without stayers can rake. Unseen levels warn elsewhere."""
        if self.placement.ladders != ((0,), (0,)) or any(unseen_levels(self.survey, self.waves)):
            return
        try:
            self.raker(Resolution()).rake().require_solution()
        except RakingError as error:
            cause = " ".join(f"{part}." for part in str(error).split(". ")[:-1])
            yield failure("support", cause, "The prior decides the result there.")

    def require_estimate(self) -> None:
        require_levels(self.survey, self.waves)
        require_estimates(self.densities.factors)

    def refine(
        self, evaluate: Callable[[Resolution, bool], Result], aim: float, most_cells: float = np.inf
    ) -> Refined[Result]:
        return refine(self.placement, evaluate, aim=aim, most_cells=most_cells)

    def roomier(self, resolution: Resolution) -> Resolution:
        rungs = range(resolution.waves, len(self.placement.ladders.waves))
        finer = [resolution._replace(waves=rung) for rung in rungs]
        return [
            resolution,
            *(x for x in finer if self.placement.size(x) <= thresholds.CHEAP_CELLS_IN_A_GRAPH),
        ][-1]

    def raker(self, resolution: Resolution) -> GridRaker:
        return raker_of(self.densities, self.placement.nodes(resolution))

    def weights(self, resolution: Resolution) -> StayerWeights:
        """Only plain steps from wave to wave give a family's factor a closed form at a stayer."""
        specification, columns = self.specification, self.survey.columns.values()
        between_samples = not (self.survey.published_waves or any(x.carried for x in columns))
        if specification.staying.is_plain and between_samples:
            return FamilyWeights(self, self.densities, self.placement, resolution)
        if self.saturated and not self.on_respondents:
            return CellWeights(self, self.raker(resolution))
        return (
            RespondentSpecification.beside(specification).correct(self.survey).weights(resolution)
        )

    def posterior(self, influence: Influence | None = None) -> FamilyPosterior:
        relaxed = copy(self)
        relaxed.densities = self.densities.for_posterior()
        return FamilyPosterior(relaxed, relaxed.densities, influence and influence.rows)

    def reweighted_theta(
        self, target: BoundTarget, multipliers: Array, resolution: Resolution
    ) -> Array:
        theta = np.full((len(multipliers), len(target.names)), np.nan)
        for position, own in enumerate(multipliers):
            with suppress(RakingError):
                refitted = self.specification.correct(self.survey.reweighted(own))
                refitted.require_estimate()
                raker = refitted.raker(resolution)
                theta[position] = target.on(raker.cells).solve(raker.rake().masses)[0]
        return theta

    def resample(
        self, resolution: Resolution, count: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        return resample(self.densities, self.placement, resolution, count, rng)
