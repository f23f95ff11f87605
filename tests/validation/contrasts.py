"""The default on questions whose contrast a normal family would fix at zero."""

import numpy as np
import pandas as pd
from scipy.stats import norm

import pymc_raking as pr
from tests.validation.defaults import in_parallel

REPLICATIONS = 1000


def process(target, truth, correlation=(0.5, 0.5), sd=(1, 1), interaction=0):
    """Normal within the groups of g and h, which differ in one way. Both waves bear on staying."""

    def population(n, rng):
        g, h = rng.integers(2, size=(2, n))
        first, noise, rho = *rng.normal(size=(2, n)), np.take(correlation, g)
        second = np.take(sd, g) * (rho * first + np.sqrt(1 - rho**2) * noise) + interaction * g * h
        return pd.DataFrame({"g": g, "h": h, "y_1": first, "y_2": second})

    return pr.simulate.Process(
        population,
        lambda x: np.exp(-0.1 * x["y_1"].abs() - 0.3 * x["y_2"].abs()),
        target=target,
        truth=truth,
        columns={"variables": ["y"], "invariant": ["g", "h"] if interaction else ["g"]},
    )


#: Each with the coefficients of its contrast.
CASES = {
    "slopes": (
        process(pr.Regression("y_2 ~ y_1", by="g"), [0, 0.35, 0, 0.65], correlation=(0.35, 0.65)),
        [0, -1, 0, 1],
    ),
    "difference in differences": (
        process(pr.Mean("y_2 - y_1", by=["g", "h"]), [0, 0, 0, 0.4], interaction=0.4),
        [1, -1, -1, 1],
    ),
    "variances": (
        process(pr.Covariance("y_2", "y_2", by="g"), [1, 1.44], sd=(1, 1.2)),
        [-1, 1],
    ),
    "upper quartiles": (
        process(pr.Quantile("y_2", 0.75, by="g"), norm.ppf(0.75) * np.r_[1, 1.25], sd=(1, 1.25)),
        [-1, 1],
    ),
    "correlations": (
        process(pr.Correlation("y_1", "y_2", by="g"), [0.4, 0.6], correlation=(0.4, 0.6)),
        [-1, 1],
    ),
}


def replication(case, size, seed):
    """Whether the family answered, and whether each parameter and the contrast were covered."""
    own, contrast = CASES[case]
    panel = own.draw(size, random_seed=[2027, size, seed])
    fit = pr.AttritionModel(panel).fit(own.target, check=False)
    text = " + ".join(f"{x} * `{name}`" for x, name in zip(contrast, fit.params.index, strict=True))
    lower, upper = np.vstack([fit.conf_int(), pr.derive(fit, {"contrast": text}).conf_int()]).T
    truth = np.r_[own.truth, np.dot(contrast, own.truth)]
    return [not fit.attrs["density_choice"], *((lower <= truth) & (truth <= upper))]


def contrasts():
    rows = []
    for case in CASES:
        for size in (500, 2000):
            found = in_parallel(replication, [(case, size, seed) for seed in range(REPLICATIONS)])
            kept, *parameters, contrast = 100 * np.mean(found, axis=0)
            rows.append(
                {"groups differ in": case, "N": size, "family kept": f"{kept:.1f}"}
                | {"parameters covered": f"{min(parameters):.1f} to {max(parameters):.1f}"}
                | {"contrast covered": f"{contrast:.1f}"}
            )
    return rows
