"""The whole correction again under each of the replicate weights that came with the data."""

import numpy as np

from pymc_raking.common.types import Array
from pymc_raking.data.design.replicates import ReplicateDesign
from pymc_raking.errors import warn
from pymc_raking.inference.plan import Answer


def replicate_deviations(answer: Answer) -> Array:
    """How far each replicate moves theta."""
    correction, target, refined = answer.correction, answer.target, answer.estimate
    design = correction.sample.design
    assert isinstance(design, ReplicateDesign)
    influence, weight = refined.result.influence.rows, correction.sample.weight
    # Nothing can be raked with negative weights, so those few enter through their influence.
    negative = np.minimum(design.factors, 0).T
    multipliers = np.vstack([np.ones(len(design.factors)), design.factors.T - negative])
    full, *replicates = correction.reweighted_theta(target, multipliers, refined.adequate)
    deviations = np.array(replicates) - full + (negative * weight) @ influence
    if failed := np.isnan(deviations).any(axis=1).sum():
        warn(
            f"{failed} of {len(deviations)} replicates could not be raked or solved, and their "
            "estimates are linear approximations. Some level or group is too small: merge it."
        )
    # A jackknife cannot measure the spread of a quantile, which moves in steps.
    approximate = np.isnan(deviations) | target.on(
        correction.raker(refined.adequate).cells
    ).stepwise(len(full))
    linear = design.deviations(influence, weight)
    return np.where(approximate, linear, deviations)


def design_covariance(answer: Answer) -> Array:
    """The plug-in's variance: by refitting if there are replicates, and else the sandwich."""
    design = answer.correction.sample.design
    if isinstance(design, ReplicateDesign):
        return design.variance(replicate_deviations(answer))
    return answer.estimate.result.cov
