"""How far anything but the question moves the default's estimate, on the GSS."""

from itertools import product

import numpy as np
import pandas as pd

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.pages import gss_folder

#: The time-varying variables, the invariant ones and the target. Siblings use the first variable.
QUESTIONS = [
    ("wordsum", (), pr.Correlation("wordsum_1", "wordsum_2")),
    ("wordsum", (), pr.Covariance("wordsum_1", "wordsum_2")),
    ("wordsum", (), pr.Mean("wordsum_2 - wordsum_1")),
    ("wordsum", (), pr.Quantile("wordsum_2", 0.25)),
    ("wordsum", "female", pr.Mean("wordsum_2 - wordsum_1", by="female")),
    ("wordsum", "age", pr.Regression("wordsum_2 ~ wordsum_1 + age")),
    (["wordsum", "working"], (), pr.FixedEffects("wordsum ~ working")),
    ("polviews", (), pr.Mean("polviews_2 - polviews_1")),
    ("polviews", (), pr.Mean("polviews_2 > polviews_1")),
    ("polviews", (), pr.Regression("polviews_2 ~ polviews_1")),
    ("polviews", "female", pr.Correlation("polviews_1", "polviews_2", by="female")),
    ("tvhours", (), pr.Mean("tvhours_2 - tvhours_1")),
    ("tvhours", (), pr.Covariance("tvhours_1", "tvhours_2")),
    ("tvhours", "educ", pr.Regression("tvhours_2 ~ educ")),
    ("hours", (), pr.Mean("hours_2 - hours_1")),
    ("hours", (), pr.Correlation("hours_1", "hours_2")),
    ("income", (), pr.Mean("income_2 - income_1")),
    ("income", (), pr.Regression("income_2 ~ income_1")),
    ("prestige", (), pr.Correlation("prestige_1", "prestige_2")),
    ("happy", (), pr.Transition("happy")),
    ("happy", "age", pr.Mean("happy_2 == 'Very Happy'")),
    ("working", "age", pr.Mean("working_2 - working_1")),
    ("working", "age", pr.Regression("working_2 ~ working_1 + age", family="logistic")),
    ("unhappy", "educ", pr.Covariance("unhappy_1", "unhappy_2")),
    ("unhappy", "age", pr.Mean("unhappy_2 - unhappy_1", by="age >= 65")),
]
DESIGNS = [
    {"cluster": "psu"},
    {"stratum": "zone"},
    {"cluster": "psu", "stratum": "zone", "fpc": 0.05},
    {"replicates": pr.Replicates("^jk", type="JK1")},
]
DRAWS = {"random_seed": 1, "progressbar": False, "chains": 1, "check": False}


def prepared(three_waves, two_waves, first=2006):
    """Two waves, with made-up strata and a jackknife over groups of the areas."""
    data = three_waves.query(f"{first} <= cohort and year <= {first + 2}")
    more = two_waves.columns.difference(data.columns)
    data = data.merge(two_waves[["id", "year", *more]], how="left")
    area = data["psu"].rank(method="dense")
    return data.assign(zone=area % 4, **{f"jk{k}": 1.0 * (area % 10 != k) for k in range(10)})


def moves(data, variables, invariant, target, weight, draws=0):
    """The largest move by each kind of option, in the smaller standard error of the two results."""
    y = variables if isinstance(variables, str) else variables[0]
    siblings = [pr.Mean(f"{y}_2 == {y}_1")]
    if pd.api.types.is_numeric_dtype(data[y]):
        siblings = [pr.Mean(f"{y}_2 > {y}_1"), pr.Covariance(f"{y}_1", f"{y}_2")]
    if weight:
        data = data.assign(**data.filter(regex="^jk").mul(data[weight], axis=0))

    def model(**design):
        roles = {"variables": variables, "invariant": invariant, "weight": weight, **design}
        return pr.AttritionModel(pr.Panel.from_long(data, unit="id", wave="year", **roles))

    def largest(first, others):
        size = len(first[0])
        gaps = [(x[:size] - first[0], np.minimum(sd[:size], first[1])) for x, sd in others]
        return max(np.max(np.abs(gap) / np.maximum(sd, 1e-9)) for gap, sd in gaps)

    def fitted(own, asked=target, **options):
        fit = own.fit(asked, check=False, **options)
        return fit.params.to_numpy(), fit.std_errors.to_numpy()

    def drawn(**options):
        theta = plain.sample(target, draws=draws, **DRAWS, **options).posterior["theta"][0].values
        return theta.mean(axis=0), theta.std(axis=0)

    with collecting_warnings():
        plain = model()
        first = fitted(plain)
        methods = [{"method": "weights"}, *[{"variance": "information"}] * (not weight)]
        found = {
            "answers": plain.fit(target, check=False).attrs["density"],
            "design": largest(first, [fitted(model(**x)) for x in DESIGNS]),
            "sibling": largest(first, [fitted(plain, [target, x]) for x in siblings]),
            "option of fit": largest(first, [fitted(plain, **x) for x in methods]),
        }
        if draws:
            options = [{"adjust": not weight}, {"log_likelihood": True}]
            found["option of sample"] = largest(drawn(), [drawn(**x) for x in options])
    return found


def one_answer():
    """The later panel had no part in shaping the rule. It lacks some of the variables."""
    files = [pd.read_csv(gss_folder() / x) for x in ("gss_2006_2010.csv", "gss_2006_2008.csv")]
    rows = []
    for first, weight in product((2006, 2008), (None, "weight")):
        data = prepared(*files, first)
        asked = [x for x in QUESTIONS if first == 2006 or set(np.ravel(x[0])) <= set(files[0])]
        found = pd.DataFrame(moves(data, *question, weight, draws=1000) for question in asked)
        rows.append(
            {"panel": f"{first} to {first + 2}", "weights": "yes" if weight else "no"}
            | {"questions": len(found), "family kept": (found["answers"] != "Empirical()").sum()}
            | {kind: f"{x:.2f}" for kind, x in found.iloc[:, 1:].max().items()}
        )
    return rows
