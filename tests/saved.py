"""The results that release 56b5d0f saved in `fixtures/56b5d0f`, as it was asked for them."""

import numpy as np

import pymc_raking as pr
from tests.helpers import COV, model, survey
from tests.many_waves import impute, long_panel, skip_items

DRAWS = {"draws": 10, "chains": 2, "random_seed": 1, "progressbar": False, "check": False}
STUDY = {"replications": 3, "random_seed": 1, "progressbar": False}
STAYING = {"link": "logit", "interaction": {"c_2 != c_1": -0.1}}


def replicated():
    data, rng = survey(400), np.random.default_rng(0)
    factors = {f"rep{k}": data["w"] * rng.gamma(9, 1 / 9, 30)[data["psu"]] for k in range(6)}
    design = {"weight": "w", "replicates": pr.Replicates("^rep", type="bootstrap")}
    return model(data.assign(**factors), density=pr.Empirical(), **design)


def imputed():
    data = impute(skip_items(long_panel(n=300, fresh=200)), 2)
    return model(data, imputation="copy", density=pr.Empirical("y"))


#: A model and a target for each. Every one has a fit and a posterior.
CASES = {
    "family": (lambda: model(survey(400), density=pr.Gaussian(), cluster="psu"), COV),
    "logit": (lambda: model(survey(1500), "c", **STAYING), pr.Transition("c")),
    "replicates": (replicated, [pr.Mean("y_2"), pr.Correlation("y_1", "y_2")]),
    "imputed": (imputed, pr.Covariance("y_1", "y_3")),
}
DERIVED = {"ratio": "`corr(y_1, y_2)` / `mean(y_2)`"}
