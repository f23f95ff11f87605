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
#: So many replications measure the bias of the estimates that are only there for comparison.
COMPARED = 100
THREE = partial(long_panel, 3, 3000, 1500)
FIVE = partial(long_panel, 5, 3000, 1500, refreshed=[2, 4, 5])
WEIGHTED = {"invariant": "x", "item_nonresponse": "weight"}
IMPUTED = {"invariant": "x", "imputation": "copy"}
QUADRATIC = {"density": pr.Empirical("y + I(y**2) + x")}
#: The panel, its people, the model's options, and how many of the targets are asked for.
COMPLETE = {
    "3 waves, Gaussian": (THREE, gaussian_people, {}, 3),
    "3 waves, Likert": (THREE, likert_people, {"discrete": "y"}, 4),
    "5 waves": (FIVE, gaussian_people, {"invariant": "x"}, 4),
}
SKIPPING = {
    "3 waves, weighted": (THREE, gaussian_people, WEIGHTED | QUADRATIC, 4),
    "5 waves, weighted": (FIVE, gaussian_people, WEIGHTED, 4),
    "3 waves, imputed": (THREE, gaussian_people, IMPUTED | QUADRATIC, 4),
    "5 waves, imputed": (FIVE, gaussian_people, IMPUTED | QUADRATIC, 4),
}
CASES = COMPLETE | SKIPPING


def drawn(case, seed):
    panel, people, _, count = CASES[case]
    data = panel(people=people, seed=seed)
    return skip_items(data, seed) if case in SKIPPING else data, targets(panel.args[0])[:count]


def corrected(case, seed):
    """Rows: the estimate, its error, its limits, and the posterior's limits."""
    (data, target), options = drawn(case, seed), CASES[case][2]
    with collecting_warnings():
        own = model(impute(data, 10, seed) if "imputation" in options else data, **options)
        fit = own.fit(target, check=False)
        idata = own.sample(
            target, draws=400, chains=1, check=False, random_seed=seed, progressbar=False
        )
    limits = [*fit.conf_int().to_numpy().T, *np.quantile(draws_of(idata), [0.025, 0.975], axis=0)]
    return np.array([fit.params, fit.std_errors, *limits])


def naive(case, seed):
    """Rows: the stayers alone, and the correction that excludes whoever skipped a question."""
    data, target = drawn(case, seed)
    with collecting_warnings():
        models = (model(data, density=pr.Empirical("y"), assumption=x) for x in ("mcar", "an"))
        return np.array([own.fit(target, check=False).params for own in models])


def by_target(function, case, count):
    found = Parallel(-1)(delayed(function)(case, seed) for seed in range(count))
    return np.transpose(found, (2, 1, 0))


def coverage(case):
    panel, people, _, count = CASES[case]
    last = panel.args[0]
    for target, true, (estimate, error, *limits), (stayers, excluding) in zip(
        targets(last)[:count],
        truth(last, people)[:count],
        by_target(corrected, case, REPLICATIONS),
        by_target(naive, case, COMPARED),
        strict=True,
    ):
        covered = (np.array(limits[::2]) <= true) & (true <= np.array(limits[1::2]))
        means = {"stayers' bias in sds": stayers.mean()}
        if case in SKIPPING:
            means["excluding's"] = excluding.mean()
        means["our bias"] = estimate.mean()
        yield {
            "panel": case,
            "target": f"`{target!r}`",
            **{name: f"{(mean - true) / estimate.std():.2f}" for name, mean in means.items()},
            "std error / sd": f"{error.mean() / estimate.std():.2f}",
            "plug-in covers, %": f"{100 * covered[0].mean():.1f}",
            "posterior covers, %": f"{100 * covered[1].mean():.1f}",
        }


def many_waves():
    return [row for case in COMPLETE for row in coverage(case)]


def skipped_questions():
    return [row for case in SKIPPING for row in coverage(case)]


SECTIONS = [many_waves, skipped_questions]
