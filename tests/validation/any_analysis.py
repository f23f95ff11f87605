"""Exported weights, `Statistic`, `Likelihood` and the regressions, on a real panel and in R."""

import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import statsmodels.api as sm
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pymc_raking as pr
from tests.helpers import lose, model
from tests.pages import gss_folder
from tests.validation.defaults import covered, in_parallel

N, REPLICATIONS = 4000, 300
VARIABLES = ["tvhours", "polviews"]
DRAWN = {"draws": 500, "chains": 1, "check": False, "progressbar": False}


@cache
def population():
    gss = pd.read_csv(gss_folder() / "gss_2006_2010.csv").set_index("id")
    first, second = (gss[gss["year"] == year] for year in (2008, 2010))
    waves = first[VARIABLES].add_suffix("_1"), second[VARIABLES].add_suffix("_2")
    return first[["age", "psu"]].join(waves).dropna().reset_index(drop=True)


def design(data):
    return np.column_stack([np.ones(len(data)), np.log1p(data["tvhours_1"]), data["age"]])


def poisson(data):
    with pm.Model() as own:
        beta = pm.Normal("beta", 0, 10, shape=3)
        mean = pm.math.exp(pm.Data("x", design(data)) @ beta)
        pm.Poisson("y", mean, observed=pm.Data("hours", data["tvhours_2"].to_numpy(int)))
    return own


def gini(data, weights):
    levels, level = np.unique(data["tvhours_2"], return_inverse=True)
    shares = np.bincount(level, weights) / weights.sum()
    return shares @ abs(levels[:, None] - levels) @ shares / 2 / (shares @ levels)


def change_and_slope(data, weights):
    x = design(data)
    slope = np.linalg.solve((x.T * weights) @ x, (x.T * weights) @ data["tvhours_2"])[1]
    return np.average(data["tvhours_2"] - data["tvhours_1"], weights=weights), slope


@cache
def truths():
    people = population()
    x, ones = design(people), np.ones(len(people))
    probit = sm.Probit(people["tvhours_2"] > 3, x).fit(disp=0)
    ordinal = OrderedModel(people["polviews_2"], people[["polviews_1", "age"]], distr="logit")
    return {
        "poisson": sm.Poisson(people["tvhours_2"], x).fit(disp=0).params.to_numpy(),
        "gini": gini(people, ones),
        "exported": np.array(change_and_slope(people, ones)),
        "effect": probit.get_margeff().margeff[1],
        "ordinal": ordinal.fit(method="newton", disp=0).params.iloc[0],
    }


def drawn(clustered, rng):
    people = population()
    ranks = people.filter(regex="_[12]$").rank(pct=True) - 1
    people = people.assign(stay=np.exp(ranks @ np.array([0.1, 0.1, 0.4, 0.2])))
    if clustered:
        areas = [own for _, own in people.groupby("psu")]
        picks = (areas[k] for k in rng.integers(len(areas), size=len(areas)))
        people = pd.concat(own.assign(psu=k) for k, own in enumerate(picks))
    people = people.iloc[rng.integers(len(people), size=N)].reset_index(drop=True)
    stay = people.pop("stay")
    return people, lose(people, stay, VARIABLES, int(rng.integers(2**32)), fresh_share=0.5)


def replication(clustered, seed):
    rng, truth = np.random.default_rng([2026, 26, seed]), truths()
    people, data = drawn(clustered, rng)
    own = model(data, VARIABLES, invariant="age", cluster="psu" if clustered else None)

    def both(target, true, position):
        fit = own.fit(target, check=False, progressbar=False)
        table = pr.compare(fit, own.sample(target, random_seed=rng, **DRAWN))
        return covered(table.iloc[position], true)

    def plug_in(target, true):
        return [covered(pr.compare(own.fit(target, check=False)), true)[0, 0], np.nan]

    weights = own.weights(random_seed=rng)
    stayers = people.loc[weights.table.index]
    theta = np.array([change_and_slope(stayers, x) for x in weights.table.to_numpy().T])
    errors = np.sqrt(weights.scale * weights.rscales @ (theta[1:] - theta[0]) ** 2)
    reach = stats.t.ppf(0.975, weights.degrees_of_freedom) * errors
    change, slope = abs(theta[0] - truth["exported"]) < reach
    likelihood = pr.Likelihood(poisson)
    of_counts = both(likelihood, truth["poisson"][1:], [1, 2])
    probit = pr.Regression("I(tvhours_2 > 3) ~ np.log1p(tvhours_1) + age", family="probit")
    ordinal = pr.Regression("polviews_2 ~ polviews_1 + age", family="ordinal")
    return {
        "exported weights, mean change": [change, np.nan],
        "exported weights, slope": [slope, np.nan],
        "`Statistic`, Gini coefficient": both(pr.Statistic(gini), truth["gini"], [0])[0],
        "`Likelihood`, Poisson: earlier hours": of_counts[0],
        "`Likelihood`, Poisson: age": of_counts[1],
        "ordinal regression, earlier answer": plug_in(ordinal, truth["ordinal"]),
        "probit, marginal effect of age": plug_in(
            pr.MarginalEffects(probit, "age"), truth["effect"]
        ),
    }


def routes():
    rows = {}
    for label, clustered in (("simple", False), ("clustered", True)):
        found = in_parallel(replication, [(clustered, seed) for seed in range(REPLICATIONS)])
        for route in found[0]:
            shares = 100 * np.mean([np.array(x[route], float) for x in found], axis=0)
            cells = (f"{x:.1f}".replace("nan", "") for x in shares)
            columns = f"{label}: plug-in", f"{label}: posterior"
            rows.setdefault(route, {"route": route}).update(zip(columns, cells, strict=True))
    return list(rows.values())


SURVEY = """
suppressMessages(library(survey))
data <- merge(read.csv("weights.csv"), read.csv("answers.csv"))
{declaration}
errors <- function(design) c(
  SE(svymean(~y_2 + I(y_2 - y_1), design)), SE(svyglm(y_2 ~ y_1 + age, design))[-1])
cat(errors(design), errors(svydesign(~psu, weights = ~weight, data = data)))
"""


def in_r_survey():
    return [row for variable in ("college", "working") for row in of_variable(variable)]


def of_variable(variable):
    gss = pd.read_csv(gss_folder() / "gss_2006_2008.csv")
    gss = gss.rename(columns={"year": "wave", variable: "y"})
    own = model(gss, invariant="age", weight="weight", cluster="psu")
    target = [pr.Mean("y_2"), pr.Mean("y_2 - y_1"), pr.Regression("y_2 ~ y_1 + age")]
    weights = own.weights(target, replicates=1000, random_seed=1)
    answers = gss.pivot(index="id", columns="wave", values="y").set_axis(["y_1", "y_2"], axis=1)
    declaration = str(weights).partition("# R")[2].partition("\n")[2].partition("* Stata")[0]
    with tempfile.TemporaryDirectory() as folder:
        weights.save(Path(folder, "weights.csv"))
        answers.join(gss.groupby("id")[["age", "psu"]].first()).to_csv(Path(folder, "answers.csv"))
        Path(folder, "run.R").write_text(SURVEY.format(declaration=declaration))
        printed = subprocess.check_output(["Rscript", "run.R"], cwd=folder)
    ours = own.fit(target).std_errors.drop("Intercept")
    labels = "mean", "change", "slope on wave 1", "slope on age"
    for label, x, y, z in zip(
        labels, ours, *np.array(printed.split(), float).reshape(2, -1), strict=True
    ):
        yield {
            "variable": f"`{variable}`",
            "parameter": label,
            "our standard error": f"{x:.3g}",
            "R, replicates": f"{y:.3g}",
            "ratio": f"{y / x:.2f}",
            "R, fixed weights": f"{z:.3g}",
        }
