"""Survey designs, with replicate weights for some."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_raking as pr
from tests.many_waves import impute, long_panel, skip_items


def jackknifed(data):
    """Clusters that matter, and a replicate without each."""
    data = data.assign(y=data["y"] + 0.4 * np.cos(data["psu"] * data["wave"]))
    return data.assign(**{f"rep{k}": data["w"] * (data["psu"] != k) * 40 / 39 for k in range(40)})


def bootstrapped(data, count=30):
    counts = np.random.default_rng(0).multinomial(40, np.full(40, 1 / 40), count)
    return pd.DataFrame(counts.T[data["psu"]], data.index).add_prefix("rep")


TWO = long_panel(2, 800, 400)
TERMS = pr.Empirical("y")


def negative():
    factors = bootstrapped(TWO)
    return TWO.join(factors.where(TWO["psu"] > 3, factors * 1.02 - 0.02))


DESIGNS = {
    "simple": (TWO, {}),
    "clusters in strata": (jackknifed(TWO).eval("s = psu % 4"), {"cluster": "psu", "stratum": "s"}),
    "jackknife": (jackknifed(TWO), {"replicates": pr.Replicates("^rep", type="JK1")}),
    "negative": (negative(), {"replicates": pr.Replicates("^rep", type="bootstrap", mse=True)}),
    "imputed": (impute(skip_items(TWO), 3), {"imputation": "copy"}),
    "skipped": (skip_items(TWO), {"item_nonresponse": "weight", "invariant": "x"}),
    "three waves": (long_panel(3, 800, 400), {"cluster": "psu"}),
    "prior on delta": (TWO, {"interaction": {"y_2 > y_1": pm.Normal.dist(0, 0.5)}}),
}
