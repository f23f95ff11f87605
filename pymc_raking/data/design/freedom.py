"""How many people and clusters stand behind each parameter's variance."""

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.data.sample import Sample


def _squares(influence: Array) -> Array:
    """Scaled by column, so that their own squares cannot overflow."""
    return (influence / np.maximum(np.abs(influence).max(axis=0), 1e-300)) ** 2


def respondents_behind(sample: Sample, influence: Array) -> Array:
    """Kish's effective number, with each respondent's share of a variance as the weight."""
    squares = _squares(influence)
    fourth_powers = sample.squared_weight**2 / sample.count @ squares**2
    return np.maximum((sample.squared_weight @ squares) ** 2 / np.maximum(fourth_powers, 1e-300), 1)


def clusters_behind(sample: Sample, influence: Array) -> Array:
    """One over the chance that two respondents share a cluster, if each is picked by that share.

    They are two different ones, so that an outlier alone is not taken for a small subgroup.
    """
    cluster, people = sample.design.apparent_clusters, sample.design.people
    if cluster is None:
        return np.full(influence.shape[1], np.inf)
    squares = _squares(influence) * sample.squared_weight[:, None]
    alone = squares**2 / sample.count[:, None]
    by_cluster = np.column_stack([np.bincount(cluster[people], x) for x in squares[people].T])
    together = (by_cluster**2).sum(axis=0) - alone[people].sum(axis=0)
    pairs = squares.sum(axis=0) ** 2 - alone.sum(axis=0)
    paired = together > 1e-12 * squares.sum(axis=0) ** 2
    return np.divide(pairs, together, out=np.full(len(pairs), np.inf), where=paired)


def degrees_of_freedom(sample: Sample, influence: Array) -> Array:
    """Satterthwaite's, from the clusters behind each variance; or else the design's."""
    design = sample.design
    own = (clusters_behind(sample, influence) - 1) * design.freedom_of_a_cluster
    whole = design.degrees_of_freedom
    return np.where(own < thresholds.MOST_OF_THE_CLUSTERS * whole, np.maximum(own, 1), whole)
