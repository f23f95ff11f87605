"""The correction of the paper: fit a density to each sample, and rake the densities on a grid.

Gamma is the densities' parameters. The grid is this correction's own affair: it is refined until
the answer stops moving, and nothing outside sees more of it than its cells.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cache, cached_property, partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check
from pymc_raking.correction.attrition import SampleRoles, StayingModel
from pymc_raking.correction.empirical import EmpiricalCorrection
from pymc_raking.correction.family_checks import (
    density_checks,
    density_fit,
    grid_checks,
    is_rejected,
)
from pymc_raking.correction.family_densities import Densities, require_estimates
from pymc_raking.correction.family_logit import raker_of
from pymc_raking.correction.family_posterior import FamilyPosterior
from pymc_raking.correction.family_tables import GridRaker, Quality
from pymc_raking.correction.family_weights import CellWeights, FamilyWeights
from pymc_raking.correction.interface import Correction, Solution
from pymc_raking.correction.plug_in import (
    Influence,
    PlugIn,
    StayerWeights,
    plug_in,
    point_estimate,
    raking_checks,
    weighted_gmm,
)
from pymc_raking.correction.support import require_levels
from pymc_raking.densities.families import Categorical, Empirical, Family
from pymc_raking.errors import RakingError
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.formulas.expression import Expression
from pymc_raking.formulas.syntax import last_wave_named
from pymc_raking.grid.placement import Placement, Refined, Resolution, TooCoarseError, refine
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
from pymc_raking.survey.data import Cells, SurveyData
from pymc_raking.survey.sources import Source


@dataclass(frozen=True)
class Families:
    """The user's choice of a family for each sample, and of the grid."""

    by_source: Mapping[Source, Family]
    grid: Grid
    #: Whether the respondents' own rows are the nodes of the invariant variables.
    on_rows: bool
    #: Whether staying given the history is modelled under either link, as `Staying` needs.
    with_retention: bool = False

    @classmethod
    def chosen(
        cls, roles: SampleRoles, by_source: Mapping[Source, Family], grid: Grid
    ) -> "Families":
        # Free tables have a row for every combination of the invariants, whatever the nodes.
        free = any(isinstance(family, Categorical) for family in by_source.values())
        survey = roles.survey
        on_rows = not free and prefers_rows(survey, survey.sources[roles.anchor], grid)
        return cls(by_source, grid, on_rows)

    def why_unwieldy(self, roles: SampleRoles) -> str:
        """Why `Empirical` would serve far better, if that is plain before anything is fitted."""
        survey = roles.survey
        if survey.calibrated:
            return "It would not keep the published margins exactly."
        many_controls = prefers_rows(survey, survey.sources[roles.anchor], self.grid)
        if many_controls or prod(usual_cells(survey)) > thresholds.CHEAP_CELLS:
            return "Its grid would be too large."
        needed = thresholds.STAYERS_A_HISTORY * levels(survey.in_waves(*survey.waves[:-1]))
        if len(survey.waves) > 2 and needed > survey.stayers.count.sum():
            return "There are too few stayers for so many histories."
        return ""

    def require_room(self, roles: SampleRoles) -> None:
        """Refuse a grid that is too large, before anything is allocated."""
        survey = roles.survey
        nodes = levels(survey.in_waves(INVARIANT))
        if self.on_rows:
            nodes = count_patterns(survey, survey.sources[roles.anchor])
        require_room(survey, self.grid, nodes * levels(survey.in_waves(*survey.waves)))


@dataclass(frozen=True)
class _OnGrid:
    """A plug-in estimate on one grid, in the form that `refine` compares."""

    estimate: PlugIn
    quality: Quality

    @property
    def scale(self) -> Array:
        return self.estimate.std_errors

    @property
    def values(self) -> Array:
        return np.where(self.estimate.forced, np.nan, [self.estimate.theta, self.scale])


class FamilyCorrection(Correction):
    """The fitted `densities`, and the `placement` of their grids."""

    def __init__(self, survey: SurveyData, staying: StayingModel, families: Families) -> None:
        self.survey, self.staying, self.families = survey, staying, families
        self.roles = SampleRoles(survey, staying.assumption)
        self.roles.require_respondents()
        families.require_room(self.roles)
        self._require_supported()
        self.densities = Densities.fit(
            self.roles, families.by_source, families.on_rows, staying, families.with_retention
        )
        self.placement = self.densities.placement(families.grid)

    def _require_supported(self) -> None:
        """Refuse the targets, margins and interactions that only `Empirical` can serve."""
        survey = self.survey
        if self.families.with_retention and 1 not in self.roles.waves:
            refuse(NAMED_FAMILY, "Staying under 'hw' or 'mcar'")
        if survey.published_waves and 1 not in self.roles.waves:
            refuse(NAMED_FAMILY, "margins under assumption='hw'")
        if set(survey.published_waves) & set(survey.refreshed):
            refuse(NAMED_FAMILY, "margins of what the refreshment sample lacks")
        carried = {x.variable for x in survey.columns.values() if x.carried}
        for text in self.staying.interactions:
            if carried and last_wave_named([text], survey.columns) <= survey.waves[-1]:
                used = Expression(text, survey.columns).used
                if any(x.wave > 1 and x.variable in carried for x in used):
                    refuse(NAMED_FAMILY, "an interaction in a carried variable", expression=text)

    @cached_property
    def rejected(self) -> bool:
        """Whether the data plainly reject the densities of the answers, even if harmlessly."""
        return is_rejected(self.densities, of_controls=False)

    @cached_property
    def controls_rejected(self) -> bool:
        """Whether they reject the density of the invariant variables, which few targets need."""
        return is_rejected(self.densities, of_controls=True)

    def density_fit(self) -> pd.DataFrame:
        return density_fit(self.densities)

    def checks(self, density_fit: pd.DataFrame, agrees: bool) -> Iterator[Check]:
        return density_checks(self.densities, density_fit, agrees)

    def require_estimate(self) -> None:
        """Raise if gamma has no point estimate. Its posterior may exist all the same."""
        require_levels(self.survey, self.roles.waves)
        require_estimates(self.densities.factors)

    def raker(self, resolution: Resolution) -> GridRaker:
        return raker_of(self.densities, self.placement.nodes(resolution))

    def solve(self, target: BoundTarget) -> "FamilySolution":
        self.require_estimate()
        return next(self.refining(target, [thresholds.PLUG_IN_AIM]))

    def refining(
        self, target: BoundTarget, aims: Iterable[float], most_cells: float = np.inf
    ) -> Iterator["FamilySolution"]:
        """A solution for each aim in turn, which is a grid error in standard errors."""

        @cache
        def evaluate(resolution: Resolution, insist: bool) -> _OnGrid:
            raker = self.raker(resolution)
            tables = raker.rake()
            if not insist and tables.quality.too_coarse:
                raise TooCoarseError
            tables.require_solution()
            estimate = plug_in(
                self.survey,
                target,
                raker.cells,
                tables,
                lambda grad_masses, steps, _: tables.influence(
                    grad_masses, steps
                ),  # with no jackknife
                saturated=self.densities.saturated,
            )
            return _OnGrid(estimate, tables.quality)

        for aim in aims:
            refined = refine(self.placement, evaluate, aim=aim, most_cells=most_cells)
            yield FamilySolution(self, refined)

    def posterior(
        self,
        units: SurveyData,
        influence: Influence | None = None,
        groups: Mapping[str, Any] | None = None,
    ) -> FamilyPosterior:
        rows = None if influence is None else influence.rows
        return FamilyPosterior(self.densities.for_posterior(), self.placement, units, rows)


class FamilySolution(Solution):
    """The estimate on the finest grid that was tried. All else uses the coarsest adequate grid."""

    def __init__(self, correction: FamilyCorrection, refined: Refined[_OnGrid]) -> None:
        self._correction, self._finest = correction, refined.resolution
        self._adequate, quality = refined.adequate, refined.result.quality
        self.estimate = refined.result.estimate
        self.is_accurate = not (refined.error > refined.tolerance or quality.too_coarse)
        self.checks = [
            *raking_checks(quality.margin_error, quality.iterations),
            *grid_checks(quality, refined.error, refined.tolerance),
        ]
        self.attrs = {
            "grid": quality.cells,
            "grid_error": float(refined.error),
            "cells_are_respondents": correction.families.on_rows,
        }

    def by_weights(self, target: BoundTarget) -> "FamilySolution":
        """The solution of ``method="weights"``, whose theta is that of the weighted stayers."""
        weighted = copy(self)
        weighted.estimate = weighted_gmm(weighted.weights, target, self.estimate)
        return weighted

    @property
    def cells(self) -> Cells:
        return self._correction.placement.nodes(self._adequate).cells

    @property
    def masses(self) -> Array:
        return self._correction.raker(self._adequate).rake().masses[0]

    @cached_property
    def weights(self) -> StayerWeights:
        """Only plain steps from wave to wave give a family's factor a closed form at a stayer."""
        correction, survey = self._correction, self._correction.survey
        carries = any(x.carried for x in survey.columns.values())
        if correction.staying.is_plain and not (survey.published_waves or carries):
            return FamilyWeights(correction.densities, correction.placement, self._adequate)
        if correction.densities.saturated and not correction.families.on_rows:
            return CellWeights(correction.roles, correction.raker(self._adequate))
        return EmpiricalCorrection(survey, correction.staying, Empirical()).weights

    def resample(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        correction = self._correction
        return _resample(correction.densities, correction.placement, self._finest, count, rng)

    def reweighted_theta(self, target: BoundTarget, multipliers: Array) -> Array:
        survey, staying = self._correction.survey, self._correction.staying
        theta = np.full((len(multipliers), len(target.names)), np.nan)
        for position, replicate in enumerate(multipliers):
            with suppress(RakingError):
                raker = _refitted(
                    self._correction.families, self._adequate, survey.reweighted(replicate), staying
                )
                theta[position] = target.solver(raker.cells)(raker.rake())[0]
        return theta

    def estimator(self, target: BoundTarget) -> Callable[[SurveyData, StayingModel], Array]:
        return partial(_estimate, self._correction.families, self._adequate, target)


def _refitted(
    families: Families, resolution: Resolution, survey: SurveyData, staying: StayingModel
) -> GridRaker:
    correction = FamilyCorrection(survey, staying, families)
    correction.require_estimate()
    return correction.raker(resolution)


def _estimate(
    families: Families,
    resolution: Resolution,
    target: BoundTarget,
    survey: SurveyData,
    staying: StayingModel,
) -> Array:
    raker = _refitted(families, resolution, survey, staying)
    tables = raker.rake()
    tables.require_solution()
    return point_estimate(target, raker.cells, tables)


_MOST_GRIDS = 100
_MOST_CELLS = 20_000_000


def _resample(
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
