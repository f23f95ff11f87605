"""Name the terms that predict an outcome perfectly, so that the likelihood has no maximum.

A linear program finds the direction that separates with the least absolute coefficients.
"""

from itertools import compress

import numpy as np

from pymc_raking.common.arrays import Array, flat
from pymc_raking.errors import listing
from pymc_raking.estimands.groups import Groups
from pymc_raking.estimands.responses.response import Response
from pymc_raking.survey.sample import Sample, respondents

#: What an intercept or a cut costs beside a slope, so that it is named only if it is alone.
_COST_OF_A_CONSTANT = 1e-4


def separation(response: Response, sample: Sample, groups: Groups) -> str:
    """A message about the first group of stayers that has separation, if any has."""
    stayers, loadings = respondents(sample), response.loadings()
    moves = response.harmless_moves(flat(response.outcome(stayers), stayers.shape))
    spread = np.linalg.norm(loadings[1:], axis=(0, 1))
    is_slope = spread > 0
    by_parameter = np.tensordot(response.equations.observed, loadings, 1)
    rows = moves @ by_parameter / np.where(is_slope, spread, 1)
    for label, members in zip(groups.labels, groups.among_stayers(), strict=True):
        used = _separating(np.unique(np.concatenate(rows[members]), axis=0), is_slope)
        if used.any():
            terms = compress(response.names, used & is_slope if (used & is_slope).any() else used)
            return (
                f"{listing(terms)} predicts the outcome perfectly for some stayers"
                f"{label.replace(' | ', ' with ', 1)} (separation), so its coefficient is "
                "infinite. Drop that term, or merge its level or group with another."
            )
    return ""


def _separating(rows: Array, is_slope: Array) -> Array:
    """The parameters in a direction that lowers no ``row @ theta`` and raises some."""
    from scipy.optimize import linprog

    both = np.hstack([rows, -rows])  # theta's positive and negative parts
    costs = np.tile(np.where(is_slope, 1, _COST_OF_A_CONSTANT), 2)
    found = linprog(costs, -both, np.zeros(len(both)), both.sum(axis=0)[None], [len(both)])
    if not found.success:
        return np.zeros(len(is_slope), bool)
    sizes = found.x.reshape(2, -1).sum(axis=0)
    return sizes > 1e-6 * sizes.max()
