"""Whether there are enough respondents, and whether the stayers cover the other samples."""

from collections.abc import Iterator

import numpy as np

from pymc_raking import thresholds
from pymc_raking.checks.dropouts import dropout_checks
from pymc_raking.common.display import Check, at_least, at_most, failure
from pymc_raking.correction.attrition import balanced_waves
from pymc_raking.correction.interface import Correction
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.sources import Newcomers, panel_in


def sample_checks(correction: Correction) -> Iterator[Check]:
    sample, (smallest, size) = correction.sample, correction.smallest_source
    if correction.pooling:
        yield failure(
            "pooled levels", " ".join(correction.pooling), "Merge levels to choose yourself."
        )
    yield at_least(
        "smallest sample",
        size,
        thresholds.FEW_RESPONDENTS,
        f"There are effectively {size:.0f} respondents in {smallest.description}, so "
        "standard errors may be too small. Check them against the posterior.",
    )
    if (fraction := sample.design.fraction.max()) > 0 and (sample.last < sample.waves[-1]).any():
        yield at_most(
            "sampling fraction",
            fraction,
            thresholds.LARGE_SAMPLING_FRACTION,
            f"The finite-population correction takes up to {fraction:.0%} off the variance, also "
            "off the part that comes from who drops out, which a census would have too. If "
            "dropping out is a matter of chance, standard errors are too small: drop fpc=.",
        )
    if np.isfinite(df := sample.design.degrees_of_freedom):
        yield at_least(
            "clusters minus strata",
            df,
            thresholds.FEW_CLUSTERS,
            f"The design has {df:.0f} degrees of freedom, so variances are noisy. Report "
            "fit.conf_int(), which allows for that; posterior and bootstrap intervals do not.",
        )
    yield from dropout_checks(sample, correction.waves)
    stayers = sample.stayers
    for wave in balanced_waves(correction.waves, sample):
        source = Newcomers(wave) if wave in correction.waves else panel_in(wave)
        rows, shares = sample.sources[source], {}
        for column in filter(source.has, sample.in_waves(INVARIANT, wave)):
            in_margin, in_stayers = rows.values[column.name], stayers.values[column.name]
            if column.discrete:
                counts = np.bincount(in_stayers, sample.count[stayers.index], column.size)
                outside = counts[in_margin] < thresholds.FEW_STAYERS_IN_A_LEVEL
            else:
                outside = (in_margin < in_stayers.min()) | (in_margin > in_stayers.max())
            shares[column.name] = np.average(outside, weights=rows.weight)
        worst, where = max(shares, key=shares.__getitem__), source.description
        yield at_most(
            f"share of wave {wave} beyond the stayers",
            shares[worst],
            thresholds.BEYOND_THE_STAYERS + thresholds.BEYOND_BY_CHANCE / stayers.effective_size,
            f"{shares[worst]:.0%} of {where} has values of {worst!r} that few or no "
            "stayers have, so "
            "the model is extrapolating there. Merge levels, or restrict the population.",
        )
