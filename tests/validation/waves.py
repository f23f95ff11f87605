"""Coverage in panels of three and five waves, also where items are missing."""

from functools import partial

import numpy as np
from joblib import Parallel, delayed

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.helpers import draws_of, model
from tests.many_waves import (
    gaussian_people,
    impute,
    likert_people,
    long_panel,
    skip_items,
    targets,
    truth,
)

REPLICATIONS = 1000
THREE = partial(long_panel, 3, 3000, 1500)
FIVE = partial(long_panel, 5, 3000, 1500, refreshed=[2, 4, 5])
WEIGHTED = {"invariant": "x", "item_nonresponse": "weight"}
IMPUTED = {"invariant": "x", "imputation": "copy", "density": pr.Empirical()}
#: The panel, its people, the model's options, and how many of the targets are asked for.
CASES = {
    "3 waves, Gaussian": (THREE, gaussian_people, {}, 3),
    "3 waves, Likert": (THREE, likert_people, {"discrete": "y"}, 4),
    "5 waves": (FIVE, gaussian_people, {"invariant": "x"}, 4),
    "5 waves, items weighted": (FIVE, gaussian_people, WEIGHTED, 4),
    "3 waves, items imputed": (THREE, gaussian_people, IMPUTED, 4),
}


def replication(case, seed):
    """Rows: the estimate, its error and limits, the posterior's limits, and two naive estimates."""
    panel, people, options, count = CASES[case]
    data = panel(people=people, seed=seed)
    data = skip_items(data, seed) if "items" in case else data
    target, quiet = targets(data["wave"].max())[:count], {"check": False}
    with collecting_warnings():
        own = model(impute(data, 10, seed) if "imputation" in options else data, **options)
        fit = own.fit(target, **quiet)
        idata = own.sample(
            target, draws=500, chains=1, random_seed=seed, progressbar=False, **quiet
        )
        stayers = model(data, density=pr.Empirical(), assumption="mcar").fit(target, **quiet)
        excluded = model(data, density=pr.Empirical("y")) if "items" in case else None
        excluded = excluded.fit(target, **quiet) if excluded else fit
    limits = [*fit.conf_int().to_numpy().T, *np.quantile(draws_of(idata), [0.025, 0.975], axis=0)]
    return np.array([fit.params, fit.std_errors, *limits, stayers.params, excluded.params])


def many_waves():
    rows = []
    for case, (panel, people, _, count) in CASES.items():
        last = panel.args[0]
        found = Parallel(-1)(delayed(replication)(case, seed) for seed in range(REPLICATIONS))
        by_target = np.transpose(found, (2, 1, 0))
        for target, true, own in zip(
            targets(last)[:count], truth(last, people), by_target, strict=False
        ):
            estimate, error, *limits, stayers, excluded = own
            covered = (np.array(limits[::2]) <= true) & (true <= np.array(limits[1::2]))
            biases = [
                f"{(x.mean() - true) / estimate.std():.2f}" for x in (stayers, excluded, estimate)
            ]
            rows.append(
                {
                    "panel": case,
                    "target": f"`{target!r}`",
                    "stayers' bias in sds": biases[0],
                    "excluding's": biases[1] if "items" in case else "",
                    "our bias": biases[2],
                    "std error / sd": f"{error.mean() / estimate.std():.2f}",
                    "plug-in covers, %": f"{100 * covered[0].mean():.1f}",
                    "posterior covers, %": f"{100 * covered[1].mean():.1f}",
                }
            )
            print(rows[-1], flush=True)
    return rows
