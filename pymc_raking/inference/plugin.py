"""The plug-in estimate and its delta-method variance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_raking._types import Array
from pymc_raking.densities.draws import Gammas
from pymc_raking.errors import ConvergenceError, listing
from pymc_raking.estimands.conditions import Bound
from pymc_raking.grid.nodes import respondents
from pymc_raking.grid.placement import Level
from pymc_raking.grid.refinement import Refined, TooCoarseError, refine
from pymc_raking.inference.correction import Correction, require_estimates
from pymc_raking.inference.raked import Raked, Tables
from pymc_raking.inference.support import require_levels
from pymc_raking.inference.weights import StayerWeights
from pymc_raking.raking import status

#: Grids on which the densities miss a total of one by more than this are not trusted.
MASS_TOLERANCE = {"quadrature": 0.02, "scattered": 0.3}


@dataclass(frozen=True)
class Quality:
    """How well one grid's raking went."""

    grid: str
    mass_error: float
    mass_tolerance: float
    margin_error: float
    iterations: int


@dataclass(frozen=True)
class PlugIn:
    theta: Array
    cov: Array
    #: What a unit of weight on each of the sample's rows adds to theta.
    influence: Array
    quality: Quality

    @property
    def scale(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @property
    def values(self) -> Array:
        return np.stack([self.theta, self.scale])


def rake_at(
    correction: Correction, gammas: Gammas, level: Level, insist: bool
) -> tuple[Raked, Tables, Quality]:
    """Rake on one grid, unless it is plainly too coarse."""
    placement = correction.placement
    raked = Raked(correction, placement.nodes(level))
    tables = raked.tables(gammas)
    error, tolerance = (
        raked.mass_error(tables),
        MASS_TOLERANCE["scattered" if placement.is_scattered else "quadrature"],
    )
    if error > tolerance and not insist:
        raise TooCoarseError
    margin_error, passes = 0.0, 1
    if tables.solution:
        report = tables.solution[2]
        margin_error, passes = report[..., status.ERROR].max(), report[..., status.PASSES].max()
    return (
        raked,
        tables,
        Quality(raked.nodes.description, error, tolerance, float(margin_error), int(passes)),
    )


def require_root(theta: Array, bound: Bound) -> Array:
    if not np.isfinite(theta).all():
        names = listing(
            name for name, value in zip(bound.names, theta, strict=True) if not np.isfinite(value)
        )
        raise ConvergenceError(
            f"The moment conditions have no unique root for {names}. Look for an empty subgroup, "
            "collinear regressors or a perfectly predicted outcome; for Moments, try "
            "another start=."
        )
    return theta


def point_estimate(correction: Correction, bound: Bound, level: Level) -> Array:
    """Theta alone, on a given grid."""
    require_levels(correction.sample, correction.waves)
    require_estimates(correction.factors)
    raked, tables, _ = rake_at(correction, correction.estimates, level, True)
    raked.require_solution(tables)
    return require_root(bound.on(raked.nodes.cells).solve(tables.joint)[0], bound)


def plug_in_at(
    correction: Correction, bound: Bound, level: Level, insist: bool, variance: str
) -> PlugIn:
    """Solve the conditions under the raked distribution, with variance ``A V(gamma) A'``."""
    require_estimates(correction.factors)
    raked, tables, quality = rake_at(correction, correction.estimates, level, insist)
    raked.require_solution(tables)
    conditions = bound.on(raked.nodes.cells)
    theta = require_root(conditions.solve(tables.joint)[0], bound)
    gradients = raked.pull(tables, conditions.influence(tables.joint[0], theta))
    influence = correction.row_influence(gradients)
    if variance == "information":
        cov = np.sum([factor.solve_information(a) @ a.T for factor, a in gradients.items()], axis=0)
    else:
        cov = correction.sample.covariance(influence)
    if not np.isfinite(cov).all():
        raise ConvergenceError(
            "A density's gradient is not finite on the grid, so there is no standard error. "
            "Check the Custom model."
        )
    return PlugIn(theta, cov, influence, quality)


def plug_in(correction: Correction, bound: Bound, variance: str = "sandwich") -> Refined[PlugIn]:
    """The plug-in estimate, on a grid that is refined until it settles."""
    require_levels(correction.sample, correction.waves)
    require_estimates(correction.factors)
    return refine(correction.placement, partial(plug_in_at, correction, bound, variance=variance))


def weighted_gmm(weights: StayerWeights, bound: Bound, integrated: PlugIn) -> PlugIn:
    """Solve the conditions on the stayers with their raking weights.

    A stayer moves theta twice: directly, and through the densities behind everyone's weight.
    """
    correction, sample = weights.correction, weights.correction.sample
    rows = sample.sources["stayers"].index
    ratio = weights.ratio / (sample.weight[rows] @ weights.ratio)
    joint = (sample.weight[rows] * ratio)[:, None, None]
    conditions = bound.on(respondents(sample))
    theta = require_root(conditions.solve(joint[None])[0], bound)
    direct = conditions.influence(joint, theta).reshape(len(theta), -1)
    direct = direct - direct @ joint[:, 0]
    influence = weights.row_influence(direct * joint.ravel())
    influence[rows] += (direct * ratio).T
    return replace(
        integrated, theta=theta, cov=correction.sample.covariance(influence), influence=influence
    )
