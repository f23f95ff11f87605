"""The correction that reweights the stayers, after giving all samples the same invariants.

The stayers as cells, with masses from a chain of steps, and the derivative back to each unit.

The Bayesian bootstrap: Dirichlet masses on the sampling units, within their strata.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs
from pymc_raking.correction.attrition import (
    DELTA,
    StayingModel,
    balanced_waves,
    control_samples,
    raked_waves,
)
from pymc_raking.correction.empirical_steps import FreshStep, Interactions, LogitStep, Step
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
from pymc_raking.correction.interface import (
    Correction,
    Drawn,
    Draws,
    Influence,
    LeverageCorrection,
    Posterior,
    Quality,
    Raked,
    Raker,
    SamplerOptions,
    Specification,
    StayerWeights,
)
from pymc_raking.densities.families import Empirical
from pymc_raking.errors import DataError, SupportError, warn
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.grid.placement import Refined, Resolution, Result
from pymc_raking.raking import status
from pymc_raking.survey.bayesian_bootstrap import Multipliers, Shortfall
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.data import SurveyData, exact_respondents
from pymc_raking.survey.design import ReplicateDesign
from pymc_raking.survey.leverage import EstimandLeverage, Jackknife
from pymc_raking.survey.sources import Newcomers, Source, panel_in

#: The model's variable, and what stands for it in `sample_stats`: each draw would otherwise hold
#: a number for every respondent.
MASS, SEED = "mass", "mass_seed"
#: A seed stands for other masses if these are inflated, so the draws keep that beside them.
CONSTANTS, INFLATION = "constant_data", "mass_inflation"


def holds_masses(groups: Mapping[str, Any]) -> bool:
    """Whether these are draws of `Empirical`'s gamma."""
    return MASS in groups.get("posterior", ()) or SEED in groups.get("sample_stats", ())


def row_multipliers(multipliers: Multipliers, draws: Draws) -> Array:
    if MASS in draws:
        return multipliers.on_rows(draws[MASS])
    return multipliers.on_rows(
        np.array([multipliers.draw(np.random.default_rng(x)) for x in draws[SEED]])
    )


class BayesianBootstrap(Posterior):
    has_prior = False

    def __init__(
        self,
        with_masses: Callable[[Array | float], tuple[Correction, Multipliers]],
        shortfall: Shortfall | None,
        inflation: Array | None = None,
    ) -> None:
        """`with_masses` gives the correction whose masses have some inflation."""
        self._with_masses, self._shortfall = with_masses, shortfall
        if inflation is None:
            inflation = shortfall.inflation if shortfall else np.ones(1)
        self._inflation = inflation
        self.correction, self._multipliers = with_masses(inflation)

    def as_drawn(self, groups: Mapping[str, Any]) -> "BayesianBootstrap":
        if self._shortfall is None or MASS in groups["posterior"]:
            return self
        inflation, kept = np.ones(len(self._inflation)), groups.get(CONSTANTS, {})
        if INFLATION in kept and kept[INFLATION].shape == inflation.shape:
            inflation = kept[INFLATION].values
        if (short := self._shortfall.left_by(inflation)) > thresholds.SHORT_PUSH:
            warn(
                "These draws were made for another target. This one rests on fewer people or "
                f"clusters, so an interval may be {1 - short**-0.5:.0%} too short. Give it to "
                "model.sample."
            )
        return BayesianBootstrap(self._with_masses, self._shortfall, inflation)

    def draw(self, options: SamplerOptions, units: SurveyData) -> Drawn:
        import xarray as xr

        from pymc_raking.graphs.draws import Variable, draws_dataset

        if options.sampler == "nuts":
            from pymc_raking.densities.sampling import private_model, sample_model
            from pymc_raking.graphs.compat import groups_of

            model = self._model(private_model(options.nuts))[0]
            trace = sample_model(model, options.chains, options.draws, options.rng, options.nuts)
            return Drawn(self.read(groups_of(trace)), "nuts", groups_of(trace))
        # Small enough to survive a trip through floating point.
        seeds = options.rng.integers(2**52, size=options.chains * options.draws)
        stats = draws_dataset({SEED: Variable({}, seeds)}, options.chains)
        groups = {"sample_stats": stats}
        if (self._inflation != 1).any():
            groups[CONSTANTS] = xr.Dataset({INFLATION: ("sampling_unit", self._inflation)})
        return Drawn({SEED: seeds}, "exact", groups)

    def read(self, groups: Mapping[str, Any]) -> Draws:
        if not holds_masses(groups):
            raise DataError(
                f"The draws have no variable {MASS!r}, nor {SEED!r} in sample_stats. Pass the "
                "whole result of model.sample, or sample model.density_model()."
            )
        if MASS not in groups["posterior"]:
            positions = {dim: groups["posterior"][dim] for dim in ("chain", "draw")}
            seeds = groups["sample_stats"][SEED].sel(positions).transpose("chain", "draw")
            return {SEED: seeds.values.ravel().astype(np.int64)}
        masses, size = (
            groups["posterior"][MASS].transpose("chain", "draw", ...),
            self._multipliers.size,
        )
        if masses.shape[2:] != (size,) or not (masses.values >= 0).all():
            raise DataError(
                f"{MASS!r} must hold a positive number for each of {size} sampling units, and has "
                f"shape {masses.shape[2:]}. Sample model.density_model()."
            )
        return {MASS: masses.values.reshape(-1, size)}

    def variables(self, draws: Draws, given: Mapping[str, Any]) -> dict[str, Any]:
        return {}  # the masses, if there are any, are in the given groups

    def density_model(self, label: str | None, units: SurveyData) -> Any:
        return self._model()[0]

    def declare(self, units: SurveyData) -> tuple[Any, Tensor]:
        return self._model()

    @building_graphs()
    def _model(self, into: Any = None) -> tuple[Any, Tensor]:
        import pymc as pm

        shape = self._multipliers.concentration
        with into or pm.Model(model=None) as model:
            model.add_coord("sampling_unit", np.arange(len(shape)))
            # Gamma variables over their total are Dirichlet, and NUTS finds them far easier.
            mass = pm.Gamma(MASS, shape, shape, dims="sampling_unit")
        return model, self._multipliers.symbolic(mass)

    def rough_draws(self, count: int) -> Draws:
        rng = np.random.default_rng(0)
        drawn = [self._multipliers.draw(rng) for _ in range(count)]
        return {MASS: np.array([np.ones(self._multipliers.size), *drawn])}


def row_influence(
    survey: SurveyData, steps: Sequence[Step], cotangents: Array, leverage: Jackknife | None = None
) -> Array:
    """What a unit of weight on each row adds to `cotangents` times the last step's log masses."""
    pending = {steps[-1]: cotangents}
    influence = np.zeros((len(survey), len(cotangents)))
    for step in reversed(steps):
        if step in pending:
            gradients = step.backward(pending.pop(step), leverage)
            for source, grad_weights in gradients.grad_weights.items():
                survey.add_influence(influence, source, grad_weights.T, leverage)
            for control_sample, grad_logs in gradients.grad_log_masses:
                pending[control_sample] = pending.get(control_sample, 0) + grad_logs
    return influence


class RespondentRaker(Raker):
    def __init__(self, survey: SurveyData, steps: Sequence[Step], multipliers: Multipliers) -> None:
        self.survey, self.steps, self._multipliers = survey, steps, multipliers
        self.cells = exact_respondents(survey, steps[-1].source)
        exact = steps[-1].exact
        self.description = (
            f"the stayers themselves, with {exact.sum()} terms balanced exactly and "
            f"{(~exact).sum()} shrunk"
        )

    def rake(self, draws: Draws | None = None) -> "RakedStayers":
        if draws is None:
            return RakedStayers(self, self.steps[-1].masses[None, :, None, None])
        return self.under(row_multipliers(self._multipliers, draws), draws.get(DELTA))

    def under(self, multipliers: Array, deltas: Array | None = None) -> "RakedStayers":
        """For each of a batch of multipliers on the rows' weights."""
        weights = self.survey.redrawn(multipliers)
        masses: dict[Step, Array] = {}
        for step in self.steps:
            masses[step] = step.redraw(weights, masses, deltas)
        return RakedStayers(self, masses[self.steps[-1]][..., None, None])

    def symbolic(self, parameters: Tensor, deltas: Tensor = None) -> Tensor:
        weights, masses = self.survey.redrawn(parameters), dict[Step, Tensor]()
        for step in self.steps:
            masses[step] = step.redraw(weights, masses, deltas)
        return masses[self.steps[-1]][:, None, None]


@dataclass(frozen=True)
class RakedStayers(Raked):
    raker: RespondentRaker
    masses: Array

    @property
    def quality(self) -> Quality:
        worst = np.max([step.calibration.fit.report for step in self.raker.steps], axis=0)
        return Quality(
            self.raker.description, float(worst[status.ERROR]), int(worst[status.PASSES])
        )

    def require_solution(self) -> None:
        if np.isnan(self.masses[0]).any():
            raise SupportError(
                "Under these draws of the masses, no weights on the stayers match the other "
                "samples. Balance fewer terms with Empirical(formula), or use model.fit."
            )

    def influence(
        self, cotangents: Array, correct_leverage: LeverageCorrection | None = None
    ) -> Influence:
        survey, masses, steps = self.raker.survey, self.masses[0], self.raker.steps
        design, leverage, jackknife = survey.design, None, None
        if correct_leverage and not isinstance(
            design, ReplicateDesign
        ):  # those are refitted instead
            leverage = Jackknife(design, survey.weight, survey.squared_weight, len(cotangents))
        grad_logs = (cotangents * masses).reshape(len(cotangents), -1)
        rows = row_influence(survey, steps, grad_logs, leverage)
        if correct_leverage and leverage:
            units = EstimandLeverage(leverage, steps[-1].rows, masses.ravel())
            jackknife = correct_leverage(rows + leverage.added, units)
            if not design.is_simple:  # its variance has a factor of its own for a mean's leverage
                jackknife *= 1 - 1 / design.sizes.sum()
            jackknife[design.people.stop :] = rows[design.people.stop :]
        # Free masses cannot be misspecified, so their information gives the sandwich.
        found = Influence(rows, (rows.T * survey.squared_weight) @ rows, jackknife)
        if jackknife is None:
            return found
        return found._replace(floor_factor=self._floor_factor(cotangents, jackknife))

    def _floor_factor(self, cotangents: Array, jackknife: Array) -> Array | float:
        """Noise can rake away the very stayers who make a quantity vary, and its error with them.

        So that error is at least what it would be if they kept a weight that is possible.
        """
        survey, (*earlier, last) = self.raker.survey, self.raker.steps
        raised = last.with_least_ratio(survey.stay_rate / thresholds.IMPOSSIBLE_STAYING)
        if raised is None:
            return 1.0
        grad_logs = (cotangents * raised.masses[:, None, None]).reshape(len(cotangents), -1)
        rows = row_influence(survey, [*earlier, raised], grad_logs)
        least, own = (np.diag(survey.covariance(x)) for x in (rows, jackknife))
        return np.sqrt(np.maximum(np.divide(least, own, out=np.ones(len(own)), where=own > 0), 1))


class CalibratedWeights(StayerWeights):
    def __init__(self, correction: Correction, steps: Sequence[Step]) -> None:
        self.correction, self._steps = correction, steps
        self.stayers = correction.survey.stayers
        self.balanced_terms = len(steps[-1].names)

    @cached_property
    def potentials(self) -> Array:
        """Each later wave's has a population mean of zero; the first takes all that is left."""
        if not self.correction.specification.staying.is_plain:
            return self._steps[-1].log_ratio[None]
        by_wave = {wave: np.zeros(len(self.stayers.index)) for wave in self.correction.survey.waves}
        for step in self._steps:
            wave = step.source.wave
            if wave > 1 and step.source == panel_in(wave):
                effect = step.terms @ (step.calibration.fit.coefficients * (step.waves == wave))
                own = np.searchsorted(step.rows, self.stayers.index)
                by_wave[wave] = effect[own] - step.masses @ effect
        by_wave[1] = self._steps[-1].log_ratio - sum(by_wave.values())
        return np.array(list(by_wave.values()))

    def row_influence(self, cotangents: Array) -> Array:
        # The ratio is the raked mass over the stayer's share of the design weight.
        influence = row_influence(self.correction.survey, self._steps, cotangents)
        step = self._steps[-1]
        grad_shares = cotangents - cotangents.sum(axis=1, keepdims=True) * step.design_shares
        self.correction.survey.add_influence(influence, step.source, -(grad_shares / step.weight).T)
        return influence


_BATCH_SIZE = 1_000_000


@dataclass(frozen=True)
class RespondentSpecification(Specification):
    family: Empirical
    assumption: str
    staying: StayingModel = field(default_factory=StayingModel)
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

    def usable(self, survey: SurveyData) -> tuple[SurveyData, list[str]]:
        if self.family._formula is not None:
            return survey, []
        return merge_rare_levels(survey, raked_waves(self.assumption, survey))

    def correct(
        self, survey: SurveyData, target: BoundTarget | None = None
    ) -> "EmpiricalCorrection":
        return EmpiricalCorrection(survey, self, target)


class EmpiricalCorrection(Correction):
    """Gamma is the units' masses. Each sample in turn is raked to those before it."""

    specification: RespondentSpecification
    on_respondents = True

    def __init__(
        self, survey: SurveyData, specification: RespondentSpecification, target: BoundTarget | None
    ) -> None:
        super().__init__(survey, specification)
        self.survey, self.pooling = specification.usable(survey)
        own_terms, steps = self._terms(target), dict[Source, Step]()
        published = published_terms(self.survey)

        def terms_at(wave: int) -> list[Term]:
            return [*(x for x in published if x.serves(wave)), *own_terms(wave)]

        for source in self.sources:
            wave, raked_to = source.wave, {INVARIANT: self.anchor} if steps else {}
            is_stayers = source != Newcomers(wave)
            raked_to |= control_samples(self.waves, wave) if is_stayers else {}
            if specification.family._formula is None:
                for own, control_sample in raked_to.items():
                    require_cells(self.survey, source, control_sample, sorted({INVARIANT, own}))
            control_steps = {own: steps[control_sample] for own, control_sample in raked_to.items()}
            if is_stayers:
                step = self._stayers_step(wave, terms_at(wave), control_steps, steps)
            else:
                step = FreshStep(self.survey, source, terms_at(1), control_steps)
            if not step.calibration.solved:
                raise explain_failure(self.survey, step)
            steps[source] = step
        self.steps = list(steps.values())
        self._multipliers = Multipliers(self.survey)

    def _stayers_step(
        self, wave: int, terms: list[Term], raked_to: dict[int, Step], earlier: dict[Source, Step]
    ) -> Step:
        survey, staying, source = self.survey, self.specification.staying, panel_in(wave)
        interactions = None
        if staying.interactions:
            values = staying.terms(exact_respondents(survey, source), wave)[..., 0, 0]
            interactions = Interactions(staying.deltas, values)
        logit = staying.link == "logit" and (wave in self.waves or survey.anyone_drops_out(wave))
        previous = earlier.get(panel_in(wave - 1)) if wave > 2 or logit else None
        kind = LogitStep if logit else Step
        return kind(survey, source, terms, raked_to, previous, interactions)

    def _terms(self, target: BoundTarget | None) -> Callable[[int], list[Term]]:
        """The terms for the step to each wave."""
        survey, formula = self.survey, self.specification.family._formula
        waves = balanced_waves(self.waves, survey)
        if formula is not None:
            terms = terms_of_formula(survey, waves, self.sources, formula)
            effects = {(x.name.rpartition(" in wave")[0], x.wave): [x] for x in terms}
            return lambda wave: [
                *(x for x in terms if x.serves(wave)),
                *products_across(survey, wave, effects, all_exact=True),
            ]
        if not waves:
            return lambda wave: []
        by_type = terms_by_type(survey, waves, self.smallest_source[1])
        target_terms = terms_of_target(survey, waves, self.sources, target) if target else []
        main = {(x.variable, x.wave): main_effect(survey, x) for x in survey.in_waves(*waves)}
        return lambda wave: default_step_terms(survey, wave, target_terms, by_type, main)

    def require_estimate(self) -> None:
        """A correction that could be built has one."""

    def refine(
        self, evaluate: Callable[[Resolution, bool], Result], aim: float, most_cells: float = np.inf
    ) -> Refined[Result]:
        return Refined(evaluate(Resolution(), True), Resolution(), 0.0, Resolution(), 0.0, 0.0)

    def raker(self, resolution: Resolution) -> RespondentRaker:
        return RespondentRaker(self.survey, self.steps, self._multipliers)

    def weights(self, resolution: Resolution) -> CalibratedWeights:
        return CalibratedWeights(self, self.steps)

    def posterior(self, influence: Influence | None = None) -> BayesianBootstrap:
        def with_masses(inflation: Array | float) -> tuple[Correction, Multipliers]:
            own = copy(self)
            own._multipliers = Multipliers(self.survey, influence and influence.rows, inflation)
            return own, own._multipliers

        if influence is None or influence.jackknife is None:
            return BayesianBootstrap(with_masses, None)
        jackknife = influence.jackknife * influence.to_scale_of_rows
        return BayesianBootstrap(with_masses, Shortfall.of(self.survey, influence.rows, jackknife))

    def reweighted_theta(
        self, target: BoundTarget, multipliers: Array, resolution: Resolution
    ) -> Array:
        """The terms stay as they are: a jackknife would magnify any change of them."""
        raker = self.raker(resolution)
        conditions = target.on(raker.cells)
        batches = np.array_split(multipliers, -(-multipliers.size // _BATCH_SIZE))
        return np.vstack([conditions.solve(raker.under(x).masses) for x in batches if len(x)])

    def reweighted_masses(self, multipliers: Array, deltas: Array | None = None) -> Array:
        return self.raker(Resolution()).under(multipliers, deltas).masses[..., 0, 0]

    def resample(
        self, resolution: Resolution, count: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        masses = self.steps[-1].masses
        return self.raker(resolution).cells.frame(rng.choice(len(masses), count, p=masses))
