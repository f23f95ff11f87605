"""Make a weighted pseudo-posterior reflect the survey design.

The likelihood treats units as independent, so its posterior has covariance ``inv(H + prior)``
where the design calls for ``inv(H + prior) (J + prior) inv(H + prior)``, with `J` the design-based
variance of the score. One linear map about the mean takes the draws from the first to the second,
for all factors at once, since clusters and people are shared between them.
"""

import numpy as np
from scipy.linalg import block_diag

from pymc_raking._arrays import matrix_power
from pymc_raking._types import Array
from pymc_raking.data.sample import Sample
from pymc_raking.densities.draws import Gammas
from pymc_raking.densities.factor import Factor
from pymc_raking.errors import DataError

MAX_PARAMETERS = 3000


def adjust_to_design(gammas: Gammas, sample: Sample) -> dict[Factor, Array]:
    informed = {factor: factor.informed() for factor in gammas}
    total = sum(map(len, informed.values()))
    if total > MAX_PARAMETERS:
        raise DataError(
            f"The densities have {total:,} parameters, and a posterior can be adjusted to the "
            f"design for {MAX_PARAMETERS:,}. Use density=Chain(), or model.bootstrap."
        )
    scores = np.zeros((len(sample.role), total))
    roots, priors, noise, start = [], [], [], 0
    for factor, own in informed.items():
        draws = gammas[factor][:, own]
        gamma = factor.estimate if factor.problem is None else gammas[factor].mean(axis=0)
        information, precision = factor.curvatures(gamma, draws)
        scale = np.sqrt(np.diag(precision))
        correlation = precision / np.outer(scale, scale)
        # `root` takes standard normal noise to the posterior's spread.
        root = matrix_power(correlation, -0.5) / scale
        directions = np.zeros((len(own), len(gamma)))
        directions[:, own] = root
        pushed = factor.push(gamma, directions, factor.at_rows).T
        pushed -= np.average(pushed, axis=0, weights=factor.rows.weight)
        scores[factor.rows.index, start : start + len(own)] = factor.rows.scale * pushed
        roots.append(root)
        priors.append(root @ (precision - information) @ root.T)
        noise.append((draws - draws.mean(axis=0)) * scale @ matrix_power(correlation, 0.5))
        start += len(own)

    effect = matrix_power(sample.covariance(scores) + block_diag(*priors), 0.5)
    moved = np.hstack(noise) @ effect @ block_diag(*roots)
    adjusted, start = {}, 0
    for factor, own in informed.items():
        adjusted[factor] = gammas[factor].copy()
        adjusted[factor][:, own] = (
            gammas[factor][:, own].mean(axis=0) + moved[:, start : start + len(own)]
        )
        start += len(own)
    return adjusted
