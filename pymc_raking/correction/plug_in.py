"""The plug-in estimate, its influence function and its delta-method variance.

Theta solves the moment conditions under the corrected masses p. Its influence function is the
derivative of theta in each respondent's design weight, by the chain rule::

    influence[i] = (d theta / d p) @ (d p / d weight[i])

The estimand supplies the first factor, and the correction the second. The variance of theta is then
the design-based variance of ``weight @ influence``. For fitted densities that is the paper's
``A V(gamma) A'``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, standard_errors
from pymc_raking.common.display import Check, at_most, note
from pymc_raking.correction.attrition import SampleRoles
from pymc_raking.errors import ConvergenceError, listing
from pymc_raking.estimands.conditions import BoundTarget, Conditions
from pymc_raking.estimands.retention import Raked, StepGradient
from pymc_raking.survey.data import Cells, Rows, SurveyData, respondents
from pymc_raking.survey.leverage import EstimandLeverage
from pymc_raking.survey.sources import Stayers, panel_in


class Influence(NamedTuple):
    """The influence function of some estimates, with all else that their variance needs."""

    #: The derivative in each row's design weight; shape (rows, estimates).
    rows: Array
    #: The covariance matrix from the inverse information, for true densities and a simple sample.
    model_cov: Array
    #: As `rows`, but allowing for each sampling unit's leverage, as a delete-one jackknife does.
    jackknife: Array | None = None
    #: What partial pooling adds to any design-based covariance, since it leans on a prior.
    prior_cov: Array | float = 0.0
    #: A factor on `jackknife`, at least one, that lifts each variance to its floor.
    floor_factor: Array | float = 1.0
    #: What puts `jackknife` on the scale of `rows`. For a quantile, each is rescaled apart.
    to_scale_of_rows: Array | float = 1.0

    def covariance(self, survey: SurveyData, *, linearized: bool = False) -> Array:
        """The design-based covariance matrix: the jackknife's if there is one and it is wanted."""
        if linearized or self.jackknife is None:
            return survey.covariance(self.rows) + self.prior_cov
        return survey.covariance(self.jackknife * self.floor_factor) + self.prior_cov

    def times(self, factors: Array) -> "Influence":
        """The influence function of the estimates, each multiplied by a factor."""
        jackknife = None if self.jackknife is None else self.jackknife * factors
        both = np.outer(factors, factors)
        return self._replace(
            rows=self.rows * factors,
            jackknife=jackknife,
            model_cov=self.model_cov * both,
            prior_cov=self.prior_cov * both,
        )


#: Corrects each row's influence for its sampling unit's leverage in the estimand.
LeverageCorrection = Callable[[Array, EstimandLeverage], Array]


@dataclass(frozen=True)
class PlugIn:
    """A plug-in estimate with all that its checks need, before it becomes a `Fit`."""

    theta: Array
    cov: Array
    influence: Influence
    #: The parameters that a family fixes whatever the data, as `Gaussian` does an interaction.
    forced: Array
    #: The positions of the coefficients of `Staying` that the assumption fixes.
    assumed: Sequence[int] = ()

    @property
    def std_errors(self) -> Array:
        return standard_errors(self.cov)


def require_root(theta: Array, target: BoundTarget) -> Array:
    """Theta, or an error that names the parameters for which the conditions have no root."""
    unsolved = np.array(target.names, object)[~np.isfinite(theta)]
    if len(unsolved):
        advice = next(filter(None, (diagnose() for diagnose in target.diagnoses)), "") or (
            "Look for an empty subgroup, collinear regressors or a perfectly predicted outcome; "
            "for Moments or an Estimand of your own, try another start=."
        )
        raise ConvergenceError(
            f"The moment conditions have no unique root for {listing(unsolved)}. {advice}"
        )
    return theta


def point_estimate(target: BoundTarget, cells: Cells, raked: Raked) -> Array:
    """Theta alone, under one distribution."""
    return require_root(target.solver(cells)(raked)[0], target)


def plug_in(
    survey: SurveyData,
    target: BoundTarget,
    cells: Cells,
    raked: Raked,
    backward: Callable[[Array, Sequence[StepGradient], LeverageCorrection], Influence],
    *,
    saturated: bool,
) -> PlugIn:
    """Theta under the corrected distribution, which is a batch of one, and its variance.

    `backward` takes gradients in the masses, and in any steps' retention, to influence functions. A
    `saturated` correction leaves every cell's mass free, so it can force no function of them.
    """
    conditions, masses = target.on(cells), raked.masses[0]
    steps = [(x, raked.retention(x.wave), target.positions(x.names)) for x in target.steps]
    grad_steps = [regression.gradient(step, positions) for regression, step, positions in steps]
    theta = require_root(target.add_staying(conditions.solve(raked.masses), raked)[0], target)
    grad_masses = conditions.influence(masses, theta)
    correct_leverage = partial(conditions.jackknife, masses, theta, grad_masses)
    influence = backward(grad_masses, grad_steps, correct_leverage)
    # The interval of a share allows for the ends of its range already, and needs no floor.
    is_share = [name in target.shares for name in target.names]
    influence = influence._replace(floor_factor=np.where(is_share, 1, influence.floor_factor))
    forced = np.zeros(len(theta), bool)
    if survey.published or not saturated:
        ratio = _variance_ratio(survey, masses, grad_masses, influence.rows)
        forced = (ratio < thresholds.FORCED_ERROR**2) & (not saturated)
        if survey.published:  # exact margins leave nothing but the solver's rounding
            varies = ~(ratio < thresholds.FIXED_BY_MARGINS**2)
            influence, forced = influence.times(varies), forced & varies
    assumed = []
    for regression, step, positions in steps:
        assumed += positions[~regression.is_estimated(step)].tolist()
        due = survey.sources[panel_in(regression.wave - 1)].count.sum()
        least = thresholds.BELOW_THE_BOUND**2 * regression.least_variances(step) / due
        forced[positions] = survey.squared_weight @ influence.rows[:, positions] ** 2 < least
    influence = _rescaled(influence, conditions, masses, theta, survey)
    cov = influence.covariance(survey)
    if not np.isfinite(cov).all():
        raise ConvergenceError(
            "A density's gradient is not finite on the grid, so there is no standard error. "
            "Check the Custom model."
        )
    return PlugIn(theta, cov, influence, forced, assumed)


def _variance_ratio(survey: SurveyData, masses: Array, grad_masses: Array, rows: Array) -> Array:
    """Each parameter's variance over the one from observing everyone in every wave.

    It is NaN where no change of the masses could move the parameter.
    """
    complete = np.array([np.sum(masses * (x - np.sum(masses * x)) ** 2) for x in grad_masses])
    complete = np.where(complete > 0, complete, np.nan)
    return survey.squared_weight @ rows**2 * survey.count.sum() / complete


def _rescaled(
    influence: Influence, conditions: Conditions, masses: Array, theta: Array, survey: SurveyData
) -> Influence:
    """The influence function after `Conditions.rescaling`, which only quantiles use."""

    def factors(rows: Array) -> Array:
        return conditions.rescaling(masses, theta, standard_errors(survey.covariance(rows)))

    row_factors = factors(influence.rows)
    rescaled = influence._replace(jackknife=None).times(row_factors)
    if influence.jackknife is None:
        return rescaled
    jackknife_factors = factors(influence.jackknife)
    return rescaled._replace(
        jackknife=influence.jackknife * jackknife_factors,
        to_scale_of_rows=row_factors / np.where(jackknife_factors > 0, jackknife_factors, np.inf),
    )


def raking_checks(margin_error: float, iterations: int) -> list[Check]:
    """Whether raking reached its margins, and in how many iterations."""
    return [
        at_most("margin error", margin_error, 1e-9, "Raking did not reach the margins."),
        note("raking iterations", "", iterations),
    ]


class StayerWeights(ABC):
    """The raking factor ``exp(k1 + k2 + ...)`` on the design weight of each of some `stayers`."""

    #: How many terms the weights were made to balance, if that is how they were found.
    balanced_terms = 0

    def __init__(self, roles: SampleRoles, stayers: Rows) -> None:
        self.roles, self.survey, self.stayers = roles, roles.survey, stayers

    @property
    @abstractmethod
    def potentials(self) -> Array:
        """Each wave's part of the log factor, one row a wave: k1, k2 and so on.

        Under the logit link or an interaction the factor has no such parts, and is a single row.
        """

    @cached_property
    def ratio(self) -> Array:
        """The factor itself: the population's density over the stayers', at each stayer."""
        return np.exp(self.potentials.sum(axis=0))

    @abstractmethod
    def row_influence(self, cotangents: Array) -> Array:
        """The influence function of ``cotangents @ log(ratio)``."""

    def add_own_influence(self, influence: Array, grad_weights: Array) -> None:
        """Add to an influence function the part that goes through these stayers' design weights."""
        survey = self.survey
        on_all = np.zeros((len(survey.stayers.index), grad_weights.shape[1]))
        on_all[np.searchsorted(survey.stayers.index, self.stayers.index)] = grad_weights
        survey.add_influence(influence, Stayers(survey.waves[-1]), on_all)

    def affordable(self) -> Self:
        """These weights or, where they are costly to compute, those of an even subsample."""
        return self


def weighted_gmm(weights: StayerWeights, target: BoundTarget, integrated: PlugIn) -> PlugIn:
    """Solve the conditions on the stayers under their raking weights, for ``method="weights"``.

    A stayer moves theta twice: directly, and through the densities behind everyone's weight.
    """
    survey, design = weights.survey, weights.stayers.weight
    ratio = weights.ratio / (design @ weights.ratio)
    masses = (design * ratio)[:, None, None]
    conditions = target.on(respondents(survey))
    theta = require_root(conditions.solve(masses[None])[0], target)
    direct = conditions.influence(masses, theta).reshape(len(theta), -1)
    direct = direct - direct @ masses[:, 0]
    rows = weights.row_influence(direct * masses.ravel())
    weights.add_own_influence(rows, (direct * ratio).T)
    # The coefficients of Staying are about the weights themselves, and are the same either way.
    of_staying = target.positions([name for step in target.steps for name in step.names])
    theta[of_staying] = integrated.theta[of_staying]
    rows[:, of_staying] = integrated.influence.rows[:, of_staying]
    forced = integrated.forced & np.isin(np.arange(len(theta)), of_staying)
    influence = integrated.influence._replace(rows=rows)
    influence = _rescaled(influence, conditions, masses, theta, survey)
    return PlugIn(theta, survey.covariance(influence.rows), influence, forced, integrated.assumed)
