"""Whether a result's standard errors can be believed."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check, at_least, failure, note
from pymc_raking.errors import listing
from pymc_raking.results.plug_in import PlugIn
from pymc_raking.survey.sample import Sample, clusters_behind, respondents_behind


def cluster_checks(sample: Sample, influence: Array, names: Iterable[str]) -> Iterator[Check]:
    """A subgroup can have many respondents and few clusters, as a region has."""
    design = sample.design
    clusters = clusters_behind(sample, influence)
    bunched = respondents_behind(sample, influence) > 2 * clusters
    if design.degrees_of_freedom < thresholds.FEW_CLUSTERS:  # which has a warning of its own
        bunched &= clusters < thresholds.ONE_CLUSTER
    if bunched.any():
        few = list(compress(names, bunched & (clusters < thresholds.FEW_CLUSTERS_BEHIND_AN_ERROR)))
        effect = "it is rough, and any interval but that of model.fit may be too short"
        if clusters[bunched].min() < thresholds.ONE_CLUSTER:
            effect = "its interval is too short; one cluster alone gives no variance at all"
        yield at_least(
            "clusters behind a standard error",
            clusters[bunched].min(),
            thresholds.FEW_CLUSTERS_BEHIND_AN_ERROR,
            f"The standard error of {listing(few)} rests on a few clusters, so {effect}. Merge "
            "that group or level with another.",
        )


def lone_stayer_checks(lone: Sequence[str]) -> Iterator[Check]:
    """`lone` names the groups and the coefficients that one stayer alone decides."""
    if lone:
        yield failure(
            "estimates that rest on one stayer",
            f"One stayer alone decides {', '.join(lone[:5])}{', ...' * (len(lone) > 5)}. One "
            "person gives no variance, so that standard error is zero or far too small.",
            "Merge that group or level with another.",
        )


def pooled_row_checks(shares: Mapping[str, float]) -> Iterator[Check]:
    """`shares` has the effective number of stayers that each is among."""
    if shares:
        few = [name for name, size in shares.items() if size < thresholds.FEW_STAYERS_IN_A_LEVEL]
        yield at_least(
            "stayers behind a pooled share",
            min(shares.values()),
            thresholds.FEW_STAYERS_IN_A_LEVEL,
            f"So few stayers are behind {listing(few)} that Ordinal takes the estimate from the "
            "neighbouring levels, and its interval is too short if this one is unlike them. Merge "
            "that level with the next.",
        )


def standard_error_checks(
    sample: Sample, result: PlugIn, names: Sequence[str], opaque: Array
) -> Iterator[Check]:
    """Standard errors that rest on nobody, or on a handful of respondents."""
    labels, floor = np.array(names, object), np.maximum(result.scale.max(), np.abs(result.theta))
    # Unlike the design's own, this is not zero for a group that lies in one cluster.
    unclustered = np.sqrt(sample.squared_weight @ result.influence.rows**2)
    fixed = (np.maximum(result.scale, unclustered) <= 1e-14 * floor) & ~result.forced & ~opaque
    if fixed.any():
        advice = (
            f"{listing(labels[fixed])} has no standard error, because an empty cell is taken as "
            f"impossible{', exact margins fix it,' if sample.published else ''} or a quantile lies "
            "deep within a heap."
        )
        yield note("estimates fixed by empty cells", advice, fixed.sum())
    if (widened := np.broadcast_to(result.influence.widening, labels.shape).round(1) > 1).any():
        advice = (
            f"Raking takes most of the weight off some stayers on whom {listing(labels[widened])} "
            "rests. model.fit restores it to find the standard error, which is larger for that."
        )
        yield note("standard errors near a ceiling", advice, widened.sum())
    pooled = np.diag(np.broadcast_to(result.influence.prior_cov, result.cov.shape)) > 0
    varies = ~fixed & ~result.forced & ~opaque & ~pooled
    if varies.any():
        behind = respondents_behind(sample, result.influence.rows[:, varies])
        remedy = "use density=Ordinal()" if sample.is_ordinal else "take the posterior of a family"
        few = labels[varies][behind < thresholds.FEW_BEHIND_AN_ERROR]
        yield at_least(
            "respondents behind a standard error",
            behind.min(),
            thresholds.FEW_BEHIND_AN_ERROR,
            f"The standard error of {listing(few)} rests on one or two respondents, so its "
            f"interval is unreliable. For a rare level, merge levels or {remedy}; otherwise look "
            "for outliers.",
        )
        yield from cluster_checks(sample, result.influence.rows[:, varies], labels[varies])
