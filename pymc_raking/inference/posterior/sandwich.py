"""Take draws of a user's weighted model to the spread that the design and the raking call for.

With information H, the pseudo-posterior's variance S should be ``S + S (J - H) S``, where J is the
variance of the weighted score through the whole correction. Under flat priors that is the
sandwich; what the priors decide stays as it is.

The map acts on coordinates in which the likelihood is nearly normal, and the parameters follow.
A map of the parameters themselves would bend the ridges of a non-centred hierarchy.
"""

from collections.abc import Iterator

import numpy as np

from pymc_raking.common.arrays import Array, matrix_power
from pymc_raking.correction.interface import Correction, InEstimand
from pymc_raking.estimands.user_model import UserModel
from pymc_raking.grid.placement import Level
from pymc_raking.inference.reweighting import Reweighting
from pymc_raking.survey.leverage import EstimandDeletion

#: Draws times stayers in one array.
_CHUNK = 2_000_000
#: Along a direction, which is about a posterior sd long.
_STEP = 1e-3


def to_sandwich(
    points: Array, model: UserModel, weights: Array, correction: Correction, has_maximum: bool
) -> Array:
    """`points` are unconstrained draws under these `weights`, which are the correction's.

    A person's leverage in the model counts only if its likelihood alone `has_maximum`.
    """
    centre = points.mean(axis=0)
    directions = model.informed(centre, np.diag(points.std(axis=0)), weights)
    scores = model.scores(centre, directions)
    # Under these weights the score is zero, so the curvature is that of the likelihood alone.
    balanced = weights * (1 - scores @ (weights @ scores))
    information = model.curvature(centre, directions, balanced, with_priors=False)
    unseen = _within_one_cluster(scores, weights, correction)

    def columns() -> Iterator[tuple[Array, Array]]:
        for part, direction in zip(np.linalg.pinv(information), directions, strict=True):
            moved = model.scores(centre + _STEP * direction, directions)
            yield part, len(scores) * (scores - moved).T / _STEP

    def in_estimand(moves: Array, units: EstimandDeletion) -> Array:
        return (
            units.of_roots(moves, columns)
            if has_maximum
            else units.of_means(moves, np.ones(scores.T.shape))
        )

    variance = _score_variance(scores, correction, in_estimand) + unseen @ information @ unseen

    parts = np.array_split(points, 1 + points.shape[0] * model.rows // _CHUNK)
    coordinates = np.vstack([model.pointwise(x) @ (scores * weights[:, None]) for x in parts])
    coordinates -= coordinates.mean(axis=0)
    spread = coordinates.T @ coordinates / len(points)
    root = matrix_power(spread, 0.5)
    data_shares, axes = np.linalg.eigh(root @ information @ root)
    standard = coordinates @ matrix_power(spread, -0.5) @ axes
    # The data's share of the precision can pass one only by the noise of the draws.
    root = root @ axes / np.sqrt(np.maximum(data_shares, 1))
    wanted = np.eye(len(root)) + root.T @ (variance - information) @ root
    moves = standard @ matrix_power(wanted, 0.5) - standard
    return points + moves @ (standard.T @ (points - centre) / len(points))


def _score_variance(scores: Array, correction: Correction, in_estimand: InEstimand) -> Array:
    totals = len(scores) * scores.T
    raked, cotangents = correction.raker(Level()).rake(), totals[..., None, None]
    influence = raked.influence(cotangents, in_estimand)
    variance = influence.covariance(correction.sample)
    for move in Reweighting(correction).doubted_deltas():
        variance = variance + np.outer(totals @ move, totals @ move)
    return variance


def _within_one_cluster(scores: Array, weights: Array, correction: Correction) -> Array:
    """Nearly a projection on the directions that a single cluster informs, as its own effect is.

    The design gives those no variance at all, so they keep the model's.
    """
    sample, scaled = correction.sample, scores * np.sqrt(weights)[:, None]
    if (cluster := sample.design.apparent_clusters) is None:
        return (scaled.T * (scaled**2).sum(axis=1)) @ scaled
    cluster = cluster[sample.stayers.index]
    parts = np.split(scaled[cluster.argsort()], np.flatnonzero(np.diff(np.sort(cluster))) + 1)
    return np.asarray(sum(np.linalg.multi_dot([x.T, x, x.T, x]) for x in parts))
