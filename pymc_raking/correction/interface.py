"""What inference knows about a correction for attrition.

A `Correction` takes the samples to the population's distribution over all waves. For a target it
gives a `Solution`, which is the plug-in estimate with its influence function. It also gives a
`Posterior`, which draws its parameters gamma and pushes them through raking to theta.

There are two corrections. `EmpiricalCorrection` reweights the stayers themselves, and
`FamilyCorrection` fits densities and rakes them on a grid. Each kind of inference is written once,
against these three classes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check
from pymc_raking.correction.attrition import SampleRoles, StayingModel
from pymc_raking.correction.draws import Drawn, Draws, Pushed, Reference, SamplerOptions
from pymc_raking.correction.plug_in import Influence, PlugIn, StayerWeights
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.survey.data import Cells, SurveyData


class Solution(ABC):
    """A target solved under the corrected distribution.

    It holds none of the target's functions, so that a fit which keeps it can be pickled.
    """

    #: Theta, its covariance matrix and its influence function.
    estimate: PlugIn
    #: The verdicts on the numerical work, and how a result describes it.
    checks: Sequence[Check]
    attrs: Mapping[str, Any]

    @property
    @abstractmethod
    def cells(self) -> Cells:
        """The support of the corrected distribution."""

    @property
    @abstractmethod
    def masses(self) -> Array:
        """The population's probability of each cell."""

    @property
    @abstractmethod
    def weights(self) -> StayerWeights:
        """The correction as a factor on each stayer's design weight."""

    @abstractmethod
    def resample(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        """People drawn from the corrected distribution."""

    @abstractmethod
    def reweighted_theta(self, target: BoundTarget, multipliers: Array) -> Array:
        """Theta under each of a batch of multipliers on the design weights; NaN without one."""

    @abstractmethod
    def estimator(self, target: BoundTarget) -> Callable[[SurveyData, StayingModel], Array]:
        """A small, picklable function that corrects other data from scratch, and returns theta."""


class Posterior(ABC):
    """The posterior of a correction's parameters, gamma."""

    @abstractmethod
    def draw(self, options: SamplerOptions) -> Drawn:
        """New draws of gamma."""

    @abstractmethod
    def read(self, groups: Mapping[str, Any]) -> Draws:
        """Gamma from the ArviZ groups of an earlier `draw`, or of the user's own sampler."""

    @abstractmethod
    def adjust(self, drawn: Drawn, wanted: bool) -> Drawn:
        """The draws with the design-based spread, if that is `wanted` and they lack it."""

    @abstractmethod
    def push(self, target: BoundTarget, draws: Draws, progressbar: bool) -> Pushed:
        """Theta under each draw."""

    @abstractmethod
    def density_model(self, label: str | None) -> Any:
        """The PyMC model of one sample's density, or of all."""

    @abstractmethod
    def joint_model(self, target: BoundTarget) -> Any:
        """One PyMC model from the data to theta, through a raking Op."""

    def reference(self, target: BoundTarget, estimate: PlugIn) -> Reference | None:
        """Draws that show how theta varies; none if that is as the linearized variance says."""
        return None

    def variables(self, drawn: Drawn) -> dict[str, Any]:
        """Gamma as `Variable`s of the posterior group, where the drawn groups may lack it."""
        return {}

    def pointwise(self, draws: Draws, options: SamplerOptions) -> dict[str, Any]:
        """The log-likelihood and predictive groups that the options ask for."""
        return {}

    @abstractmethod
    def checks(self, agrees: bool) -> Iterable[Check]:
        """As `Correction.checks`, with any that only a posterior needs."""


class Correction(ABC):
    """Takes the samples to the population's distribution over all waves."""

    #: The data as the correction sees them.
    survey: SurveyData
    staying: StayingModel
    roles: SampleRoles

    @abstractmethod
    def solve(self, target: BoundTarget) -> Solution:
        """The plug-in estimate of a target."""

    @abstractmethod
    def posterior(
        self,
        units: SurveyData,
        influence: Influence | None = None,
        groups: Mapping[str, Any] | None = None,
    ) -> Posterior:
        """The posterior of gamma.

        `units` is the survey data with a row for each respondent, and `influence` is the target's
        influence function, if it has one. `groups` are earlier draws that are to be read.
        """

    def density_fit(self) -> pd.DataFrame:
        """How far each fitted density is from its data."""
        return density_fit_table([])

    @abstractmethod
    def checks(self, density_fit: pd.DataFrame, agrees: bool) -> Iterable[Check]:
        """The verdicts on the correction. Misfit is only a note if `Empirical` `agrees`."""


def density_fit_table(records: Sequence[tuple[str, str, float, float, float]]) -> pd.DataFrame:
    table = pd.DataFrame(records, columns=["density", "variable", "gap", "limit", "skewness"])
    return table.set_index(["density", "variable"]).astype(float)
