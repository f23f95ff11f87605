"""Coverage for a subgroup that lies in a few of the design's clusters, as a region does."""

import numpy as np
from joblib import Parallel, delayed

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.helpers import lose, model

N, CLUSTERS, REPLICATIONS, CHANGE = 5000, 80, 1000, 0.2
CHECK = "clusters behind a standard error"


def replication(in_region, seed):
    """Whether the interval covers the region's change, and whether the check warns."""
    rng = np.random.default_rng(seed)
    psu = rng.integers(CLUSTERS, size=N)
    first = rng.normal(size=N) + 0.3 * rng.normal(size=CLUSTERS)[psu]
    second = CHANGE + 0.6 * first + 0.8 * rng.normal(size=N) + 0.3 * rng.normal(size=CLUSTERS)[psu]
    people = {"psu": psu, "region": 1 * (psu < in_region), "y_1": first, "y_2": second}
    data = lose(people, np.exp(0.1 * np.minimum(second, 3) - 0.3), ["y"], seed)
    with collecting_warnings():
        own = model(data, invariant="region", cluster="psu", density=pr.Empirical())
        fit = own.fit(pr.Mean("y_2 - y_1", by="region"))
    lower, upper = fit.conf_int().iloc[-1]
    return lower <= CHANGE <= upper, not fit.diagnostics().checks["ok"].get(CHECK, True)


def few_clusters():
    rows = []
    for in_region in (3, 5, 7, 8, 9, 10, 20):
        found = Parallel(-1)(delayed(replication)(in_region, seed) for seed in range(REPLICATIONS))
        covers, warns = 100 * np.mean(found, axis=0)
        rows.append(
            {
                "clusters in the subgroup": in_region,
                "coverage, %": f"{covers:.1f}",
                "warned, %": f"{warns:.1f}",
            }
        )
    return rows
