"""All that inference knows about a correction for attrition.

A `Specification` is a model without its data. Given a sample it makes a `Correction`. At one level
of fineness that is a `Raker`, which takes the parameters gamma to `Raked` masses on its cells.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.display import Check
from pymc_raking.correction.attrition import StayingModel, raked_waves, used_sources
from pymc_raking.densities.families import Empirical
from pymc_raking.errors import DataError
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.grid.placement import Refined, Resolution, Result
from pymc_raking.refusals import as_written
from pymc_raking.survey.data import Cells, Rows, SurveyData
from pymc_raking.survey.leverage import EstimandLeverage
from pymc_raking.survey.sources import Source, Stayers

#: Gamma in parts that only its correction understands, and any `DELTA`; draws along the first axis.
Draws = Mapping[Any, Array]


def count_draws(draws: Draws) -> int:
    return len(next(iter(draws.values())))


def take_draws(draws: Draws, which: Array | slice) -> Draws:
    return {part: values[which] for part, values in draws.items()}


@dataclass(frozen=True)
class Quality:
    """How well one raking went."""

    cells: str
    margin_error: float
    iterations: int
    #: How far the densities are from totalling one on the cells, and how far they may be.
    mass_error: float = 0.0
    mass_tolerance: float = 0.0


class Influence(NamedTuple):
    """How the samples move some quantities."""

    #: What a unit of weight on each of the sample's rows adds; shape (rows, quantities).
    rows: Array
    #: Their covariance if the densities are right and the sample is simple.
    model_cov: Array
    #: As `rows`, but with each sampling unit's leverage, where the variance allows for that.
    jackknife: Array | None = None
    #: What pooling adds to any design-based covariance, since it leans on a prior.
    prior_cov: Array | float = 0.0
    #: A factor on `deleted`, for a quantity near the end of what any weights could give.
    floor_factor: Array | float = 1.0
    #: What puts `deleted` on the scale of `rows`. A quantile's error is rescaled for each apart.
    to_scale_of_rows: Array | float = 1.0

    def covariance(self, survey: SurveyData, *, linearized: bool = False) -> Array:
        rows = (
            self.rows
            if linearized or self.jackknife is None
            else self.jackknife * self.floor_factor
        )
        return survey.covariance(rows) + self.prior_cov

    def times(self, factors: Array) -> "Influence":
        """With a factor on each quantity."""
        jackknife = None if self.jackknife is None else self.jackknife * factors
        both = np.outer(factors, factors)
        covs = {"model_cov": self.model_cov * both, "prior_cov": self.prior_cov * both}
        return self._replace(rows=self.rows * factors, jackknife=jackknife, **covs)


#: Takes each row's moves in a calibration to those in the estimand.
LeverageCorrection = Callable[[Array, EstimandLeverage], Array]


class Raked(ABC):
    """The corrected distribution, for a batch of values of gamma."""

    #: Shape (draws, *cells); NaN where raking failed.
    masses: Array

    @property
    @abstractmethod
    def quality(self) -> Quality: ...

    @abstractmethod
    def require_solution(self) -> None:
        """Raise an error that names the cause, if the first draw could not be raked."""

    @abstractmethod
    def influence(
        self, cotangents: Array, correct_leverage: LeverageCorrection | None = None
    ) -> Influence:
        """That of each ``(cotangent * masses).sum()``, where gamma is the estimate.

        `in_estimand` asks for `Influence.deleted` too. The families keep the paper's variance.
        """


class Raker(ABC):
    """Turns gamma into masses on one set of cells."""

    cells: Cells
    description: str

    @abstractmethod
    def rake(self, draws: Draws | None = None) -> Raked:
        """Under each of the draws, or else under the estimate."""

    @abstractmethod
    def symbolic(self, parameters: Any, deltas: Tensor = None) -> Tensor:
        """The masses as a graph of what `Posterior.declare` returned, through an Op."""

    def symbolic_mass_error(self, parameters: Any) -> Tensor | None:
        """As a graph, how far the densities are from totalling one on the cells, if they can be."""
        return None


class StayerWeights(ABC):
    """What the correction means for the stayers themselves: a factor on each one's weight."""

    correction: "Correction"
    #: The stayers, or some of them.
    stayers: Rows
    #: How many terms the weights were made to balance, if that is how they were found.
    balanced_terms = 0

    @property
    @abstractmethod
    def potentials(self) -> Array:
        """Each wave's part of the log factor, one row a wave: k1, k2 and so on.

        Under the logit link or an interaction it has no such parts, and is a single row.
        """

    @cached_property
    def ratio(self) -> Array:
        """The population's density over the stayers', at each stayer."""
        return np.exp(self.potentials.sum(axis=0))

    @abstractmethod
    def row_influence(self, cotangents: Array) -> Array:
        """What a unit of weight on each row of the sample adds to ``cotangents @ log(ratio)``."""

    def add_own_influence(self, influence: Array, grad_weights: Array) -> None:
        """Add what follows from a unit of each of these stayers' own design weights."""
        survey = self.correction.survey
        on_all = np.zeros((len(survey.stayers.index), grad_weights.shape[1]))
        on_all[np.searchsorted(survey.stayers.index, self.stayers.index)] = grad_weights
        survey.add_influence(influence, Stayers(survey.waves[-1]), on_all)

    def affordable(self) -> Self:
        """These weights or, where they are costly, those of an even subsample."""
        return self


class SamplerOptions(NamedTuple):
    """The user's options for drawing gamma."""

    sampler: str
    draws: int
    chains: int
    rng: np.random.Generator
    nuts: Mapping[str, Any]
    adjust: bool | None
    log_likelihood: bool
    predictive: bool

    @property
    def pointwise(self) -> list[str]:
        """Those that ask for a value for each respondent, as the table of refusals names them."""
        return as_written(
            log_likelihood=bool(self.log_likelihood), posterior_predictive=bool(self.predictive)
        )

    @property
    def need_gamma(self) -> bool:
        """Whether they ask for something of a family's parameters."""
        return self.sampler != "auto" or self.log_likelihood or self.predictive


class Drawn(NamedTuple):
    draws: Draws
    #: How they were drawn, and the ArviZ groups that came with them.
    sampler: str
    groups: Mapping[str, Any]


class Posterior(ABC):
    """The posterior of a correction's parameters: its PyMC model, and draws from it."""

    #: The correction to push the draws through.
    correction: "Correction"
    #: Whether it is a likelihood times a prior. If not, it follows a survey design by itself.
    has_prior = True

    @abstractmethod
    def draw(self, options: SamplerOptions, units: SurveyData) -> Drawn:
        """`units` is the sample with one row per respondent."""

    def pointwise(self, draws: Draws, options: SamplerOptions, units: SurveyData) -> dict[str, Any]:
        """The groups that the options ask for, with a value for each respondent."""
        return {}

    @abstractmethod
    def read(self, groups: Mapping[str, Any]) -> Draws:
        """Gamma from the ArviZ groups of `draw`, or of the user's own sampler."""

    def as_drawn(self, groups: Mapping[str, Any]) -> "Posterior":
        """The posterior that these groups are of, which may have been drawn for another target."""
        return self

    def adjusted(self, draws: Draws) -> Draws:
        """The draws with the design-based variance."""
        return draws

    def brought_along(
        self, draws: Draws, groups: Mapping[str, Any], units: SurveyData
    ) -> dict[str, Any]:
        """The groups, with all that follows from gamma computed again from adjusted draws."""
        return dict(groups)

    @abstractmethod
    def variables(self, draws: Draws, given: Mapping[str, Any]) -> dict[str, Any]:
        """The posterior group's variables, by name: their dims with labels, and their draws."""

    @abstractmethod
    def density_model(self, label: str | None, units: SurveyData) -> Any:
        """The PyMC model of one sample's density, or of all."""

    @abstractmethod
    def declare(self, units: SurveyData) -> tuple[Any, Any]:
        """A PyMC model of what theta depends on, started at the estimate, and its parameters."""

    @abstractmethod
    def rough_draws(self, count: int) -> Draws:
        """The model's starting point and then rough draws, to choose cells before real ones."""


def density_fit_table(records: Sequence[tuple[str, str, float, float, float]]) -> pd.DataFrame:
    table = pd.DataFrame(records, columns=["density", "variable", "gap", "limit", "skewness"])
    return table.set_index(["density", "variable"]).astype(float)


class Correction(ABC):
    """Takes the samples to the population's distribution over all waves."""

    #: Whether the cells hold respondents' own answers, which a saved fit must not give away.
    on_respondents = False
    #: What was done about levels that no stayer has.
    pooling: Sequence[str] = ()

    def __init__(self, survey: SurveyData, specification: "Specification") -> None:
        self.survey, self.specification = survey, specification
        #: The waves whose margins are raked to.
        self.waves = raked_waves(specification.assumption, survey)
        self.sources = used_sources(self.waves, survey)
        if any(source not in survey.sources for source in self.sources):
            raise DataError("No stayers or no refreshment units are left to fit a density to.")
        #: The sample that gives the distribution of the invariant variables.
        self.anchor = self.sources[0]

    @property
    def smallest_source(self) -> tuple[Source, float]:
        """The sample with the fewest effective respondents, and their number."""
        survey = self.survey
        sizes = {x: survey.sources[x].effective_size for x in self.sources}
        smallest = min(sizes, key=sizes.__getitem__)
        return smallest, sizes[smallest]

    @property
    def saturated(self) -> bool:
        """Whether every cell's mass is free, so that no family can be wrong."""
        return True

    @property
    def pools(self) -> bool:
        """Whether its estimate leans on a prior, so that resampling shows too little."""
        return False

    @property
    def rejected(self) -> bool:
        """Whether the data plainly reject its densities of the answers, even if harmlessly."""
        return False

    @property
    def controls_rejected(self) -> bool:
        """The same for its density of the invariant variables, on which few targets depend."""
        return False

    def density_fit(self) -> pd.DataFrame:
        """How far each fitted density is from its data."""
        return density_fit_table([])

    def checks(self, fit: pd.DataFrame, agrees: bool) -> Iterable[Check]:
        """Of its densities and their `fit`. Misfit is only a note if `Empirical` `agrees`."""
        return ()

    def total_checks(self) -> Iterable[Check]:
        """Those of `checks` that say whether each density totals one."""
        return ()

    def prior_checks(self) -> Iterable[Check]:
        """Whether a posterior would rest on its prior."""
        return ()

    @abstractmethod
    def require_estimate(self) -> None:
        """Raise if gamma has no point estimate. Its posterior may exist all the same."""

    @abstractmethod
    def refine(
        self, evaluate: Callable[[Resolution, bool], Result], aim: float, most_cells: float = np.inf
    ) -> Refined[Result]:
        """Evaluate an answer on ever finer cells, until it settles or they would be too many."""

    def roomier(self, resolution: Resolution) -> Resolution:
        """Cells that serve further from the estimate, if those are cheap."""
        return resolution

    @abstractmethod
    def raker(self, resolution: Resolution) -> Raker: ...

    @abstractmethod
    def weights(self, resolution: Resolution) -> StayerWeights: ...

    @abstractmethod
    def posterior(self, influence: Influence | None = None) -> Posterior:
        """`influence` is that on the plug-in estimate of the target, if there is one."""

    @abstractmethod
    def reweighted_theta(
        self, target: BoundTarget, multipliers: Array, resolution: Resolution
    ) -> Array:
        """The estimate under each of a batch of multipliers on the weights; NaN without one."""

    def reweighted_masses(self, multipliers: Array, deltas: Array | None = None) -> Array:
        """Likewise the stayers' masses, if it works `on_respondents`."""
        raise NotImplementedError

    @abstractmethod
    def resample(
        self, resolution: Resolution, count: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        """People drawn from the corrected distribution."""


class Specification(ABC):
    """Everything about a model but its data."""

    assumption: str
    staying: StayingModel
    #: Whether its densities have parameters and priors, and so a shape that can be wrong.
    has_family: ClassVar[bool]

    @property
    @abstractmethod
    def empirical(self) -> Empirical:
        """The way of raking the respondents that it is, or that it is checked against."""

    @abstractmethod
    def describe(self, source: Source) -> str:
        """The family of one sample's density, as the user would write it."""

    @abstractmethod
    def correct(self, survey: SurveyData, target: BoundTarget | None = None) -> Correction: ...

    def why_unwieldy(self, survey: SurveyData) -> str:
        """Why `Empirical` would serve far better, if that is plain before anything is fitted."""
        return ""

    def require_room(self, survey: SurveyData) -> None:  # noqa: B027
        """Refuse a correction that is too large, before anything is allocated."""

    def usable(self, survey: SurveyData) -> tuple[SurveyData, list[str]]:
        """The sample as the correction will see it, and what had to be changed."""
        return survey, []

    def under(self, **changes: Any) -> Self:
        """With some of its fields changed."""
        own: Any = self
        return replace(own, **changes)
