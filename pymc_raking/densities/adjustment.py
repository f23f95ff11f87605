"""Make a weighted pseudo-posterior reflect the survey design.

The likelihood treats units as independent, so its posterior has covariance ``inv(H + prior)``
where the design calls for ``inv(H + prior) (J + prior) inv(H + prior)``, with `J` the design-based
variance of the score. One linear map about the mean takes the draws from the first to the second,
for all factors at once, since clusters and people are shared between them.

Respondents' own rows as nodes have too many masses for that map. They take the design's Bayesian
bootstrap, and the other factors follow each of its draws along their scores.
"""

from zlib import crc32

import numpy as np
from scipy.linalg import block_diag

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, matrix_power, slices_of
from pymc_raking.densities.charts import chart_of
from pymc_raking.densities.draws import Gammas
from pymc_raking.densities.factor import Factor
from pymc_raking.densities.patterns import Patterns
from pymc_raking.errors import DataError
from pymc_raking.survey.bayesian_bootstrap import Multipliers
from pymc_raking.survey.design import NOISE_SD
from pymc_raking.survey.sample import Sample


def adjust_to_design(
    gammas: Gammas, sample: Sample, influence: Array | None = None, normals: Array | None = None
) -> dict[Factor, Array]:
    """`influence` is each row's on the target, for the Bayesian bootstrap of replicate weights.

    A sample that is calibrated to published margins follows the draws of their noise, `normals`.
    """
    patterns = next((factor for factor in gammas if isinstance(factor, Patterns)), None)
    gammas = {factor: draws for factor, draws in gammas.items() if factor is not patterns}
    total = sum(len(factor.informed()) for factor in gammas)
    if total > thresholds.MOST_ADJUSTED_PARAMETERS:
        raise DataError(
            f"The densities have {total:,} parameters, and a posterior can be adjusted to the "
            f"design for {thresholds.MOST_ADJUSTED_PARAMETERS:,}. Use density=Empirical(), or "
            "model.bootstrap."
        )
    charts = {factor: chart_of(factor, draws) for factor, draws in gammas.items()}
    sizes = [len(chart.precision) for chart in charts.values()]
    parts = dict(zip(charts, slices_of(sizes), strict=True))
    scores = np.zeros((len(sample), sum(sizes)))
    roots, priors, noise = [], [], []
    for factor, chart in charts.items():
        scale = np.sqrt(np.diag(chart.precision))
        correlation = chart.precision / np.outer(scale, scale)
        # `root` takes standard normal noise to the posterior's spread.
        root = matrix_power(correlation, -0.5) / scale
        pushed = factor.push(chart.centre, chart.directions(root), factor.at_rows).T
        pushed -= np.average(pushed, axis=0, weights=factor.rows.weight)
        sample.add_influence(scores[:, parts[factor]], factor.source, pushed)
        roots.append(root)
        priors.append(root @ (chart.precision - chart.information) @ root.T)
        centred = chart.points - chart.points.mean(axis=0)
        noise.append(centred * scale @ matrix_power(correlation, 0.5))

    adjusted: dict[Factor, Array] = {}
    moves = NOISE_SD * (np.empty((len(noise[0]), 0)) if normals is None else normals)
    published = slice(len(sample) - moves.shape[1], None)
    of_margins, scores[published] = moves @ scores[published], 0
    if patterns is None:
        effect = matrix_power(sample.covariance(scores) + block_diag(*priors), 0.5)
        standard = np.hstack(noise) @ effect
    else:
        standard = np.hstack(noise) @ matrix_power(block_diag(*priors), 0.5)
        adjusted[patterns] = np.empty((len(standard), len(patterns.estimate)))
        # Seeded by the draws, so that the same draws are always adjusted alike.
        rng = np.random.default_rng(crc32(noise[0].tobytes()))
        multipliers = Multipliers(sample, influence=scores if influence is None else influence)
        for draw in range(len(standard)):
            by_row = multipliers.on_rows(multipliers.draw(rng)[None])
            by_row[0, published] = 1 + moves[draw]
            adjusted[patterns][draw] = patterns.reweighted(sample.redrawn(by_row)[patterns.source])[
                0
            ]
            standard[draw] += (by_row[0] * sample.weight) @ scores
    moved = (standard + of_margins) @ block_diag(*roots)
    for factor, chart in charts.items():
        adjusted[factor] = chart.moved_to(chart.points.mean(axis=0) + moved[:, parts[factor]])
    return adjusted
