"""The correction that reweights the stayers, after giving all samples the same invariants."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array
from pymc_raking.correction.assumptions import balanced_waves, guides, raked_waves
from pymc_raking.correction.interface import Correction, Influence, Specification
from pymc_raking.correction.on_respondents.formula_terms import terms_of_formula
from pymc_raking.correction.on_respondents.history import default_step_terms, products_across
from pymc_raking.correction.on_respondents.logit_step import LogitStep
from pymc_raking.correction.on_respondents.posterior import MassPosterior
from pymc_raking.correction.on_respondents.raking import CalibratedWeights, RespondentRaker
from pymc_raking.correction.on_respondents.steps import FreshStep, Interactions, Step
from pymc_raking.correction.on_respondents.support import (
    explain_failure,
    pool_rare_levels,
    require_cells,
)
from pymc_raking.correction.on_respondents.target_terms import terms_of_target
from pymc_raking.correction.on_respondents.terms import (
    Term,
    main_effect,
    published_terms,
    terms_by_type,
)
from pymc_raking.correction.staying import Staying
from pymc_raking.densities.families import Empirical
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.grid.placement import Level, Refined, Result
from pymc_raking.survey.bayesian_bootstrap import Multipliers, Shortfall
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.sample import Sample, exact_respondents
from pymc_raking.survey.sources import Newcomers, Source, panel_in

_BATCH_SIZE = 1_000_000


@dataclass(frozen=True)
class RespondentSpecification(Specification):
    family: Empirical
    assumption: str
    staying: Staying = field(default_factory=Staying)
    has_family = False

    @classmethod
    def beside(cls, other: Specification) -> "RespondentSpecification":
        """The same assumption, on the respondents."""
        return cls(other.empirical, other.assumption, other.staying)

    @property
    def empirical(self) -> Empirical:
        return self.family

    def describe(self, source: Source) -> str:
        return repr(self.family)

    def usable(self, sample: Sample) -> tuple[Sample, list[str]]:
        if self.family._formula is not None:
            return sample, []
        return pool_rare_levels(sample, raked_waves(self.assumption, sample))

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
        own_terms, steps = self._terms(target), dict[Source, Step]()
        published = published_terms(self.sample)

        def terms_at(wave: int) -> list[Term]:
            return [*(x for x in published if x.serves(wave)), *own_terms(wave)]

        for source in self.sources:
            wave, raked_to = source.wave, {INVARIANT: self.anchor} if steps else {}
            of_stayers = source != Newcomers(wave)
            raked_to |= guides(self.waves, wave) if of_stayers else {}
            if specification.family._formula is None:
                for own, guide in raked_to.items():
                    require_cells(self.sample, source, guide, sorted({INVARIANT, own}))
            own_guides = {own: steps[guide] for own, guide in raked_to.items()}
            if of_stayers:
                step = self._stayers_step(wave, terms_at(wave), own_guides, steps)
            else:
                step = FreshStep(self.sample, source, terms_at(1), own_guides)
            if not step.solved:
                raise explain_failure(self.sample, step)
            steps[source] = step
        self.steps = list(steps.values())
        self._multipliers = Multipliers(self.sample)

    def _stayers_step(
        self, wave: int, terms: list[Term], raked_to: dict[int, Step], earlier: dict[Source, Step]
    ) -> Step:
        sample, staying, source = self.sample, self.specification.staying, panel_in(wave)
        interactions = None
        if staying.interactions:
            values = staying.terms(exact_respondents(sample, source), wave)[..., 0, 0]
            interactions = Interactions(staying.deltas, values)
        logit = staying.link == "logit" and (wave in self.waves or sample.anyone_drops_out(wave))
        carried = earlier.get(panel_in(wave - 1)) if wave > 2 or logit else None
        kind = LogitStep if logit else Step
        return kind(sample, source, terms, raked_to, carried, interactions)

    def _terms(self, target: BoundTarget | None) -> Callable[[int], list[Term]]:
        """The terms for the step to each wave."""
        sample, formula = self.sample, self.specification.family._formula
        waves = balanced_waves(self.waves, sample)
        if formula is not None:
            terms = terms_of_formula(sample, waves, self.sources, formula)
            effects = {(x.name.rpartition(" in wave")[0], x.wave): [x] for x in terms}
            return lambda wave: [
                *(x for x in terms if x.serves(wave)),
                *products_across(sample, wave, effects, all_exact=True),
            ]
        if not waves:
            return lambda wave: []
        by_type = terms_by_type(sample, waves, self.smallest_source[1])
        of_target = terms_of_target(sample, waves, self.sources, target) if target else []
        main = {(x.variable, x.wave): main_effect(sample, x) for x in sample.in_waves(*waves)}
        return lambda wave: default_step_terms(sample, wave, of_target, by_type, main)

    def require_estimate(self) -> None:
        """A correction that could be built has one."""

    def refine(
        self, evaluate: Callable[[Level, bool], Result], aim: float, most_cells: float = np.inf
    ) -> Refined[Result]:
        return Refined(evaluate(Level(), True), Level(), 0.0, Level(), 0.0, 0.0)

    def raker(self, level: Level) -> RespondentRaker:
        return RespondentRaker(self.sample, self.steps, self._multipliers)

    def weights(self, level: Level) -> CalibratedWeights:
        return CalibratedWeights(self, self.steps)

    def posterior(self, influence: Influence | None = None) -> MassPosterior:
        def with_masses(inflation: Array | float) -> tuple[Correction, Multipliers]:
            own = copy(self)
            own._multipliers = Multipliers(self.sample, influence and influence.rows, inflation)
            return own, own._multipliers

        if influence is None or influence.deleted is None:
            return MassPosterior(with_masses, None)
        deleted = influence.deleted * influence.to_scale_of_rows
        return MassPosterior(with_masses, Shortfall.of(self.sample, influence.rows, deleted))

    def reweighted_theta(self, target: BoundTarget, multipliers: Array, level: Level) -> Array:
        """The terms stay as they are: a jackknife would magnify any change of them."""
        raker = self.raker(level)
        conditions = target.on(raker.cells)
        batches = np.array_split(multipliers, -(-multipliers.size // _BATCH_SIZE))
        return np.vstack([conditions.solve(raker.under(x).masses) for x in batches if len(x)])

    def reweighted_masses(self, multipliers: Array, deltas: Array | None = None) -> Array:
        return self.raker(Level()).under(multipliers, deltas).masses[..., 0, 0]

    def resample(self, level: Level, count: int, rng: np.random.Generator) -> pd.DataFrame:
        masses = self.steps[-1].masses
        return self.raker(level).cells.frame(rng.choice(len(masses), count, p=masses))
