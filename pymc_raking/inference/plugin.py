"""The plug-in estimate and its delta-method variance."""

from functools import partial

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.correction.interface import Correction, Influence, Raked, StayerWeights
from pymc_raking.errors import ConvergenceError, listing
from pymc_raking.estimands.conditions import BoundTarget, Conditions
from pymc_raking.grid.placement import Resolution, TooCoarseError
from pymc_raking.results.plug_in import PlugIn, standard_errors
from pymc_raking.survey.data import SurveyData, respondents


def require_fine_enough(raked: Raked) -> None:
    if raked.quality.mass_error > raked.quality.mass_tolerance:
        raise TooCoarseError


def require_root(theta: Array, target: BoundTarget) -> Array:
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


def point_estimate(correction: Correction, target: BoundTarget, resolution: Resolution) -> Array:
    """Theta alone, on given cells."""
    correction.require_estimate()
    raker = correction.raker(resolution)
    raked = raker.rake()
    raked.require_solution()
    return require_root(target.on(raker.cells).solve(raked.masses)[0], target)


def plug_in_at(
    correction: Correction, target: BoundTarget, resolution: Resolution, insist: bool
) -> PlugIn:
    """Solve the conditions under the raked distribution, with variance ``A V(gamma) A'``."""
    raker = correction.raker(resolution)
    raked = raker.rake()
    if not insist:
        require_fine_enough(raked)
    raked.require_solution()
    conditions = target.on(raker.cells)
    theta = require_root(conditions.solve(raked.masses)[0], target)
    by_cell = conditions.influence(raked.masses[0], theta)
    influence = raked.influence(
        by_cell, partial(conditions.jackknife, raked.masses[0], theta, by_cell)
    )
    # The interval of a share allows for the ends of its range already.
    is_share = [name in target.shares for name in target.names]
    influence = influence._replace(floor_factor=np.where(is_share, 1, influence.floor_factor))
    left = _variance_left(correction, raked.masses[0], by_cell, influence.rows)
    forced = (left < thresholds.FORCED_ERROR**2) & (not correction.saturated)
    if correction.survey.published:  # exact margins leave nothing but the solver's rounding
        varies = ~(left < thresholds.FIXED_BY_MARGINS**2)
        influence = influence.times(varies)
        forced &= varies
    influence = _rescaled(influence, conditions, raked.masses[0], theta, correction.survey)
    cov = influence.covariance(correction.survey)
    if not np.isfinite(cov).all():
        raise ConvergenceError(
            "A density's gradient is not finite on the grid, so there is no standard error. "
            "Check the Custom model."
        )
    return PlugIn(theta, cov, influence, raked.quality, forced)


def _variance_left(correction: Correction, masses: Array, by_cell: Array, by_row: Array) -> Array:
    """Each parameter's over that from observing everyone; NaN where no masses could move it."""
    survey = correction.survey
    if correction.saturated and not survey.published:
        return np.ones(len(by_cell))
    free = np.array([np.sum(masses * (x - np.sum(masses * x)) ** 2) for x in by_cell])
    return survey.squared_weight @ by_row**2 * survey.count.sum() / np.where(free > 0, free, np.nan)


def weighted_gmm(weights: StayerWeights, target: BoundTarget, integrated: PlugIn) -> PlugIn:
    """Solve the conditions on the stayers with their raking weights.

    A stayer moves theta twice: directly, and through the densities behind everyone's weight.
    """
    survey = weights.correction.survey
    design = weights.stayers.weight
    ratio = weights.ratio / (design @ weights.ratio)
    masses = (design * ratio)[:, None, None]
    conditions = target.on(respondents(survey))
    theta = require_root(conditions.solve(masses[None])[0], target)
    direct = conditions.influence(masses, theta).reshape(len(theta), -1)
    direct = direct - direct @ masses[:, 0]
    by_row = weights.row_influence(direct * masses.ravel())
    weights.add_own_influence(by_row, (direct * ratio).T)
    influence = _rescaled(
        integrated.influence._replace(rows=by_row), conditions, masses, theta, survey
    )
    cov = survey.covariance(influence.rows)
    return PlugIn(theta, cov, influence, integrated.quality, np.zeros(len(theta), bool))


def _rescaled(
    influence: Influence, conditions: Conditions, masses: Array, theta: Array, survey: SurveyData
) -> Influence:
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
