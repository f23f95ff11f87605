"""The correction of `Empirical`, which reweights the stayers and fits no density.

The samples are calibrated one after another. Each refreshment sample first gets the panel's
distribution of the invariant variables. Then, wave by wave, the stayers are raked until some
balance terms have the means that they have in the control samples: the history so far, and that
wave's refreshment sample. The stayers are the cells, and their raked weights the masses.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check, failure
from pymc_raking.correction.attrition import (
    SampleRoles,
    StayingModel,
    balanced_waves,
    control_samples,
    raked_waves,
)
from pymc_raking.correction.empirical_posterior import BayesianBootstrap
from pymc_raking.correction.empirical_retention import RakedStayers, backward_retention
from pymc_raking.correction.empirical_steps import (
    FreshStep,
    Interactions,
    LogitStep,
    RakingChain,
    Step,
)
from pymc_raking.correction.empirical_support import (
    explain_failure,
    merge_rare_levels,
    require_cells,
)
from pymc_raking.correction.empirical_target_terms import terms_of_formula, terms_of_target
from pymc_raking.correction.empirical_terms import (
    Term,
    default_step_terms,
    main_effect,
    products_across,
    published_terms,
    terms_by_type,
)
from pymc_raking.correction.interface import Correction, Solution
from pymc_raking.correction.plug_in import (
    Influence,
    LeverageCorrection,
    PlugIn,
    StayerWeights,
    plug_in,
    point_estimate,
    raking_checks,
)
from pymc_raking.densities.families import Empirical
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.estimands.retention import StepGradient
from pymc_raking.raking import status
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.data import Cells, SurveyData, exact_respondents
from pymc_raking.survey.sources import Newcomers, Source, Stayers, panel_in

#: Weights that are raked in one call.
WEIGHTS_PER_CALL = 1_000_000


def usable_data(
    survey: SurveyData, staying: StayingModel, density: Empirical
) -> tuple[SurveyData, list[str]]:
    """The data as the correction will see them, and a note on each rare level that was merged."""
    if density._formula is not None:
        return survey, []
    return merge_rare_levels(survey, raked_waves(staying.assumption, survey))


class EmpiricalCorrection(Correction):
    """The `chain` of calibrations. With a `target`, its own terms are balanced too."""

    def __init__(
        self,
        survey: SurveyData,
        staying: StayingModel,
        density: Empirical,
        target: BoundTarget | None = None,
    ) -> None:
        SampleRoles(survey, staying.assumption).require_respondents()
        self.staying, self._density = staying, density
        self.survey, self._merged = usable_data(survey, staying, density)
        self.roles = SampleRoles(self.survey, staying.assumption)
        terms_at, published = self._terms(target), published_terms(self.survey)
        steps: dict[Source, Step] = {}
        sources = self.roles.sources
        if target and target.steps and not self.roles.waves:  # even if nothing is raked in them
            sources = [Stayers(wave) for wave in self.survey.waves[1:]]
        for source in sources:
            wave = 1 if source == Newcomers(source.wave) else source.wave
            terms = [*(x for x in published if x.serves(wave)), *terms_at(wave)]
            steps[source] = step = self._step(source, terms, steps)
            if not step.calibration.solved:
                raise explain_failure(self.survey, step)
        self.chain = RakingChain(self.survey, list(steps.values()))

    def _step(self, source: Source, terms: list[Term], earlier: Mapping[Source, Step]) -> Step:
        """The calibration of one sample, given those of the samples before it."""
        survey, staying, wave = self.survey, self.staying, source.wave
        is_fresh = source == Newcomers(wave)
        raked_to = {INVARIANT: self.roles.anchor} if self.roles.anchor in earlier else {}
        if not is_fresh:
            raked_to |= control_samples(self.roles.waves, wave)
        if self._density._formula is None:
            for control_wave, control_sample in raked_to.items():
                require_cells(survey, source, control_sample, sorted({INVARIANT, control_wave}))
        control_steps = {control_wave: earlier[x] for control_wave, x in raked_to.items()}
        if is_fresh:
            return FreshStep(survey, source, terms, control_steps)
        interactions = None
        if staying.interactions:
            values = staying.terms(exact_respondents(survey, source), wave)[..., 0, 0]
            interactions = Interactions(staying.deltas, values)
        logit = staying.link == "logit" and (
            wave in self.roles.waves or survey.anyone_drops_out(wave)
        )
        previous = earlier.get(panel_in(wave - 1)) if wave > 2 or logit else None
        kind = LogitStep if logit else Step
        return kind(survey, source, terms, control_steps, previous, interactions)

    def _terms(self, target: BoundTarget | None) -> Callable[[int], list[Term]]:
        """The terms for the step to each wave."""
        survey, formula = self.survey, self._density._formula
        waves = balanced_waves(self.roles.waves, survey)
        if formula is not None:
            terms = terms_of_formula(survey, waves, self.roles.sources, formula)
            effects = {(x.name.rpartition(" in wave")[0], x.wave): [x] for x in terms}
            return lambda wave: [
                *(x for x in terms if x.serves(wave)),
                *products_across(survey, wave, effects, all_exact=True),
            ]
        if not waves:
            return lambda wave: []
        by_type = terms_by_type(survey, waves, self.roles.smallest[1])
        target_terms = terms_of_target(survey, waves, self.roles.sources, target) if target else []
        main = {(x.variable, x.wave): main_effect(survey, x) for x in survey.in_waves(*waves)}
        return lambda wave: default_step_terms(survey, wave, target_terms, by_type, main)

    @cached_property
    def weights(self) -> "CalibratedWeights":
        return CalibratedWeights(self.roles, self.chain, self.staying.is_plain)

    def solve(self, target: BoundTarget) -> "EmpiricalSolution":
        chain = self.chain

        def backward(
            grad_masses: Array, grad_steps: Sequence[StepGradient], correct: LeverageCorrection
        ) -> Influence:
            others = backward_retention(chain, grad_steps, len(grad_masses))
            return chain.influence(grad_masses, correct, others)

        raked = RakedStayers(chain, self.staying)
        estimate = plug_in(self.survey, target, chain.cells, raked, backward, saturated=True)
        return EmpiricalSolution(estimate, chain, self.staying, self.weights, self._density)

    def posterior(
        self,
        units: SurveyData,
        influence: Influence | None = None,
        groups: Mapping[str, Any] | None = None,
    ) -> BayesianBootstrap:
        return BayesianBootstrap(self.chain, self.staying, self.checks(), influence, groups)

    def checks(self, density_fit: pd.DataFrame | None = None, agrees: bool = False) -> list[Check]:
        if not self._merged:
            return []
        remedy = "Merge levels to choose yourself."
        return [failure("pooled levels", " ".join(self._merged), remedy)]


class EmpiricalSolution(Solution):
    """A plug-in estimate on the raked stayers."""

    def __init__(
        self,
        estimate: PlugIn,
        chain: RakingChain,
        staying: StayingModel,
        weights: StayerWeights,
        density: Empirical,
    ) -> None:
        self._staying = staying
        self.estimate, self._chain, self._weights, self._density = estimate, chain, weights, density
        worst = np.max([step.calibration.fit.report for step in chain.steps], axis=0)
        self.checks = raking_checks(float(worst[status.ERROR]), int(worst[status.PASSES]))
        self.attrs = {"grid": chain.description, "grid_error": 0.0, "cells_are_respondents": True}

    @property
    def cells(self) -> Cells:
        return self._chain.cells

    @property
    def masses(self) -> Array:
        return self._chain.masses

    @property
    def weights(self) -> StayerWeights:
        return self._weights

    def resample(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        return self.cells.frame(rng.choice(self.masses.size, count, p=self.masses.ravel()))

    def reweighted_theta(self, target: BoundTarget, multipliers: Array) -> Array:
        """The balance terms stay as they are: a jackknife would magnify any change of them."""
        solve = target.solver(self.cells)
        batches = np.array_split(multipliers, ceil(multipliers.size / WEIGHTS_PER_CALL))
        return np.vstack(
            [solve(RakedStayers(self._chain, self._staying, x)) for x in batches if len(x)]
        )

    def estimator(self, target: BoundTarget) -> Callable[[SurveyData, StayingModel], Array]:
        return partial(_estimate, self._density, target)


def _estimate(
    density: Empirical, target: BoundTarget, survey: SurveyData, staying: StayingModel
) -> Array:
    chain = EmpiricalCorrection(survey, staying, density, target).chain
    return point_estimate(target, chain.cells, RakedStayers(chain, staying))


class CalibratedWeights(StayerWeights):
    """The stayers' factors from a chain of calibrations. If `is_additive`, k1 and k2 exist."""

    def __init__(self, roles: SampleRoles, chain: RakingChain, is_additive: bool) -> None:
        super().__init__(roles, roles.survey.stayers)
        self._chain, self._is_additive = chain, is_additive
        self.balanced_terms = len(chain.steps[-1].names)

    @cached_property
    def potentials(self) -> Array:
        """Each later wave's potential has a population mean of zero, and k1 takes what is left."""
        steps = self._chain.steps
        if not self._is_additive:
            return steps[-1].log_ratio[None]
        by_wave = {wave: np.zeros(len(self.stayers.index)) for wave in self.survey.waves}
        for step in steps:
            wave = step.source.wave
            if wave > 1 and step.source == panel_in(wave):
                effect = step.terms @ (step.calibration.fit.coefficients * (step.waves == wave))
                last_stayers = np.searchsorted(step.rows, self.stayers.index)
                by_wave[wave] = effect[last_stayers] - step.masses @ effect
        by_wave[1] = steps[-1].log_ratio - sum(by_wave.values())
        return np.array(list(by_wave.values()))

    def row_influence(self, cotangents: Array) -> Array:
        # The ratio is the raked mass over the stayer's share of the design weight.
        influence, step = self._chain.row_influence(cotangents), self._chain.steps[-1]
        grad_shares = cotangents - cotangents.sum(axis=1, keepdims=True) * step.design_shares
        self.survey.add_influence(influence, step.source, -(grad_shares / step.weight).T)
        return influence
