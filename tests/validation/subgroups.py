"""Coverage for a subgroup that lies in a few of the design's clusters, as a region does."""

import numpy as np

import pymc_raking as pr
from tests.validation.defaults import POSTERIOR, covered, in_parallel
from tests.validation.small_samples import drawn, held_out, population

REPLICATIONS, WITH_POSTERIOR = 1000, 200
CHECK = "clusters behind a standard error"


def replication(in_region, seed):
    """The variables take turns. Whether each interval covers the region's mean; and any warning."""
    people, rng = population(list(held_out())[seed % 4]), np.random.default_rng([in_region, seed])
    panel, target = drawn(people, (600, 400), True, rng, in_region)[1], pr.Mean("y_2", by="region")
    model = pr.AttritionModel(panel, density=pr.Empirical())
    try:
        fit = model.fit(target)
    except pr.SupportError:
        return [np.nan] * 4
    draws = [model.sample(target, random_seed=rng, **POSTERIOR)] if seed < WITH_POSTERIOR else []
    covers = [*covered(pr.compare(fit, *draws), people["y_2"].mean())[-1], np.nan][:2]
    return (
        *covers,
        not fit.diagnostics().checks["ok"].get(CHECK, True),
        fit.degrees_of_freedom.iloc[-1] / 100,
    )


def few_clusters():
    rows, columns = [], ("plug-in, %", "posterior, %", "warned, %", "degrees of freedom")
    for in_region in (3, 5, 9, 14, 20):
        found = in_parallel(replication, [(in_region, seed) for seed in range(REPLICATIONS)])
        means = (f"{x:.1f}" for x in 100 * np.nanmean(found, axis=0))
        rows.append(
            {"clusters in the subgroup": in_region, **dict(zip(columns, means, strict=True))}
        )
    return rows
