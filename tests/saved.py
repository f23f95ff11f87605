"""The results that releases saved in their folders of `fixtures`, as they were asked for them."""

import numpy as np

import pymc_raking as pr
from tests.helpers import COV, model, panel, survey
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


#: A model and a target for each, in release 56b5d0f. Every one has a fit and a posterior.
CASES = {
    "family": (lambda: model(survey(400), density=pr.Gaussian(), cluster="psu"), COV),
    "logit": (lambda: model(survey(1500), "c", **STAYING), pr.Transition("c")),
    "replicates": (replicated, [pr.Mean("y_2"), pr.Correlation("y_1", "y_2")]),
    "imputed": (imputed, pr.Covariance("y_1", "y_3")),
}
DERIVED = {"ratio": "`corr(y_1, y_2)` / `mean(y_2)`"}


def with_margins():
    data = survey(600).query("id < 360")
    margins = pr.Margins(2, {"d": {0: 0.6, 1: 0.4}}, size=5000)
    return pr.AttritionModel(panel(data, "d", refreshment=False), margins=margins)


#: The same for release 44fd90a, whose files hold leverages, degrees of freedom and shares' sizes.
LATER_CASES = {
    "default": (lambda: model(survey(600)), COV),
    "leverage": (
        lambda: model(survey(500), invariant="g", density=pr.Empirical(), cluster="psu"),
        [pr.Regression("y_2 ~ y_1 + I(y_1**2)"), pr.Mean("y_2 > 2", by="g")],
    ),
    "ordinal": (
        lambda: model(
            survey(500).eval("y = y.round().clip(0, 3)"), discrete="y", density=pr.Ordinal()
        ),
        pr.Transition("y"),
    ),
    "margins": (with_margins, pr.Mean("d_2 - d_1")),
}
