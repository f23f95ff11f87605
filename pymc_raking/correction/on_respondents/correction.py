"""The correction that reweights the stayers, after giving all samples the same invariants."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_raking._types import Array
from pymc_raking.correction.assumptions import raked_waves
from pymc_raking.correction.interface import Correction, Specification
from pymc_raking.correction.on_respondents.formula_terms import terms_of_formula
from pymc_raking.correction.on_respondents.outliers import variance_inflation
from pymc_raking.correction.on_respondents.posterior import MassPosterior
from pymc_raking.correction.on_respondents.raking import CalibratedWeights, RespondentRaker
from pymc_raking.correction.on_respondents.steps import Step
from pymc_raking.correction.on_respondents.support import (
    explain_failure,
    pool_rare_levels,
    require_cells,
)
from pymc_raking.correction.on_respondents.target_terms import terms_of_target
from pymc_raking.correction.on_respondents.terms import Term, terms_by_type
from pymc_raking.data.multipliers import Multipliers
from pymc_raking.data.sample import INVARIANT, Sample
from pymc_raking.densities.empirical import Empirical
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.grid.placement import Level
from pymc_raking.grid.refinement import Refined, Result


@dataclass(frozen=True)
class RespondentSpecification(Specification):
    family: Empirical
    assumption: str

    def describe(self, source: str) -> str:
        return repr(self.family)

    def usable(self, sample: Sample) -> tuple[Sample, list[str]]:
        if self.family._formula is not None:
            return sample, []
        return pool_rare_levels(sample, raked_waves(self.assumption, sample.waves))

    def correct(self, sample: Sample, target: BoundTarget | None = None) -> "RespondentCorrection":
        return RespondentCorrection(sample, self, target)


class RespondentCorrection(Correction):
    """Gamma is the units' masses. Each sample in turn is raked to those before it."""

    specification: RespondentSpecification
    on_respondents = True

    def __init__(
        self, sample: Sample, specification: RespondentSpecification, target: BoundTarget | None
    ) -> None:
        super().__init__(sample, specification)
        self.sample, self.pooling = specification.usable(sample)
        terms, steps = self._terms(target), dict[str, Step]()
        for source in self.sources:
            guides = {INVARIANT: self.anchor} if steps else {}
            if source == "stayers":
                guides |= {wave: f"wave{wave}" for wave in self.waves}
            if specification.family._formula is None:
                for wave, guide in guides.items():
                    require_cells(self.sample, source, guide, sorted({INVARIANT, wave}))
            step = Step(self.sample, source, terms, {x: steps[y] for x, y in guides.items()})
            if not step.solved:
                raise explain_failure(self.sample, self.waves, step)
            steps[source] = step
        self.steps = list(steps.values())
        self._multipliers = Multipliers(self.sample)

    def _terms(self, target: BoundTarget | None) -> list[Term]:
        formula, where = self.specification.family._formula, (self.sample, self.waves, self.sources)
        if formula is not None:
            return terms_of_formula(*where, formula)
        if not self.waves:
            return []
        by_type = terms_by_type(self.sample, self.waves, self.smallest_source[1])
        return terms_of_target(*where, target) + by_type if target else by_type

    @property
    def _guards_against_outliers(self) -> bool:
        """A formula, clusters and the stayers as they are keep the textbook's variance."""
        default_terms = self.specification.family._formula is None and bool(self.waves)
        return default_terms and self.sample.design.cluster is None

    def covariance(self, influence: Array) -> Array:
        if self._guards_against_outliers:
            influence = influence * np.sqrt(variance_inflation(self.sample, influence))
        return self.sample.covariance(influence)

    def require_estimate(self) -> None:
        """A correction that could be built has one."""

    def refine(self, evaluate: Callable[[Level, bool], Result], aim: float) -> Refined[Result]:
        return Refined(evaluate(Level(), True), Level(), 0.0, Level(), 0.0, 0.0)

    def raker(self, level: Level) -> RespondentRaker:
        return RespondentRaker(self.sample, self.steps, self._multipliers)

    def weights(self, level: Level) -> CalibratedWeights:
        return CalibratedWeights(self, self.steps)

    def posterior(self, influence: Array | None = None) -> MassPosterior:
        guarded = copy(self)
        if influence is not None and self._guards_against_outliers:
            inflation = variance_inflation(self.sample, influence).max(axis=1)
            guarded._multipliers = Multipliers(self.sample, inflation)
        return MassPosterior(guarded, guarded._multipliers)

    def resample(self, level: Level, count: int, rng: np.random.Generator) -> pd.DataFrame:
        masses = self.steps[-1].masses
        return self.raker(level).cells.frame(rng.choice(len(masses), count, p=masses))
