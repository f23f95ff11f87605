"""How many people and clusters stand behind each parameter's variance."""

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.types import Array
from pymc_raking.data.sample import Sample


def _squares(influence: Array) -> Array:
    """Scaled by column, so that their own squares cannot overflow."""
    return (influence / np.maximum(np.abs(influence).max(axis=0), 1e-300)) ** 2


def _effective_number(total: Array, total_of_squares: Array) -> Array:
    return np.maximum(total**2 / np.maximum(total_of_squares, 1e-300), 1)


def respondents_behind(sample: Sample, influence: Array) -> Array:
    """Kish's effective number, with each respondent's share of a variance as the weight."""
    squares = _squares(influence)
    fourth_powers = sample.squared_weight**2 / sample.count @ squares**2
    return _effective_number(sample.squared_weight @ squares, fourth_powers)


def clusters_behind(sample: Sample, influence: Array) -> Array:
    """The same for clusters; infinite without any, or for what no respondent moves."""
    cluster, people = sample.design.apparent_clusters, sample.design.people
    if cluster is None:
        return np.full(influence.shape[1], np.inf)
    # Summed within clusters after squaring, which is far less noisy than the other way round.
    squares = _squares(influence) * sample.squared_weight[:, None]
    shares = np.column_stack([np.bincount(cluster[people], x) for x in squares[people].T])
    number = _effective_number(squares.sum(axis=0), (shares**2).sum(axis=0))
    return np.where(shares.any(axis=0), number, np.inf)


def degrees_of_freedom(sample: Sample, influence: Array) -> Array:
    """Satterthwaite's, from the clusters behind each variance; or else the design's."""
    design = sample.design
    own = (clusters_behind(sample, influence) - 1) * design.freedom_of_a_cluster
    whole = design.degrees_of_freedom
    return np.where(own < thresholds.MOST_OF_THE_CLUSTERS * whole, np.maximum(own, 1), whole)
