"""Coverage of a `Likelihood` with effects of groups, and with effects of persons."""

import subprocess
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit
from scipy.stats import norm

import pymc_raking as pr
from tests.person_models import CASES, panel_of
from tests.validation.defaults import covered, in_parallel

REPLICATIONS = 150
DRAWN = {"draws": 500, "chains": 1, "check": False, "progressbar": False}
#: The groups, the panel's size, the fresh people and the true sds.
DESIGNS = {
    "raking within 30 groups, 320 fresh": (30, 1800, 320, [0, 0.15, 0.4]),
    "uneven weights, 30 groups of 23": (30, 690, 0, [0, 0.4]),
}
#: An interval covers an sd of zero if it reaches this.
NEAR_ZERO = 0.03


def grouped_people(effects, binary, weighted, size, rng):
    group = np.arange(size) % len(effects)
    if not weighted:  # at random, but for one person a group, since an empty one cannot be raked
        group[len(effects) :] = rng.integers(len(effects), size=size)[len(effects) :]
    first = rng.normal(size=size)
    noise = np.column_stack([first, 0.6 * first + 0.8 * rng.normal(size=size)])
    if binary:
        y = 1 * (noise < norm.ppf(expit(effects[group, None])))
    else:
        y = effects[group, None] + noise
    return {"y": y, "group": group} | ({"w": rng.lognormal(0, 0.8, size)} if weighted else {})


def hierarchy(groups, binary, data):
    with pm.Model() as own:
        effect = pm.Deterministic("effect", pm.HalfNormal("sd") * pm.Normal("z", shape=groups))
        index = pm.Normal("level", 0, 3) + effect[pm.Data("group", data["group"].to_numpy(int))]
        y = pm.Data("answer", data["y_2"].to_numpy())
        if binary:
            pm.Bernoulli("y", logit_p=index, observed=y)
        else:
            pm.Normal("y", index, pm.HalfNormal("sigma", 3), observed=y)
    return own


def of_groups(design, binary, sd, seed):
    """Whether the sd is covered, and the share of the effects that are."""
    groups, size, fresh, _ = DESIGNS[design]
    rng = np.random.default_rng([2026, 12, groups, size, binary, int(100 * sd), seed])
    effects = sd * rng.normal(size=groups)
    people = partial(grouped_people, effects, binary, not fresh)
    roles = {"discrete": "group"} | ({} if fresh else {"weight": "w", "drift": 0})
    panel = panel_of(people, size, fresh, rng, **roles)
    own = pr.AttritionModel(panel, assumption="an" if fresh else "mar")
    target = pr.Likelihood(partial(hierarchy, groups, binary))
    posterior = own.sample(target, random_seed=rng, tune=300, **DRAWN).posterior
    low, high = np.quantile(posterior["sd"], [0.025, 0.975])
    lows, highs = np.quantile(posterior["effect"].values[0], [0.025, 0.975], axis=0)
    inside = (lows <= effects) & (effects <= highs)
    return low <= max(sd, NEAR_ZERO) and sd <= high, inside.mean()


def group_effects():
    rows = []
    for design, (*_, sds) in DESIGNS.items():
        for sd in sds:
            row = {"design": design, "true sd": f"{sd:g}"}
            for outcome, binary in (("normal", False), ("binary", True)):
                cases = [(design, binary, sd, seed) for seed in range(REPLICATIONS)]
                of_sd, of_effects = 100 * np.mean(in_parallel(of_groups, cases), axis=0)
                row |= {
                    f"{outcome}: sd": f"{of_sd:.1f}",
                    f"{outcome}: effects": f"{of_effects:.1f}",
                }
            rows.append(row)
    return rows


def of_persons(case, seed):
    """For each parameter: whether the plug-in and the posterior cover it."""
    people, target, truth = CASES[case]
    rng = np.random.default_rng([2026, 12, seed])
    own = pr.AttritionModel(panel_of(people, 1000, 700, rng))
    fit = own.fit(target, check=False)
    table = pr.compare(fit, own.sample(target, random_seed=rng, **DRAWN))
    return covered(table.loc[list(truth)], np.array(list(truth.values())))


def person_effects():
    rows = []
    for case, (_, _, truth) in CASES.items():
        found = in_parallel(of_persons, [(case, seed) for seed in range(REPLICATIONS)])
        row = {"model": case, "parameters": len(truth)}
        for method, x in zip(("plug-in", "posterior"), 100 * np.mean(found, axis=0).T, strict=True):
            row |= {
                method: f"{x.mean():.1f}",
                f"{method}: range": f"{x.min():.1f} to {x.max():.1f}",
            }
        rows.append(row)
    return rows


#: Each prints the parameters in the order of the case's truth.
LME4 = {
    "logit with a random intercept": """
        fit <- glmer(y ~ time + (1 | id), data, binomial, nAGQ = 25)
        cat(fixef(fit), getME(fit, "theta"))""",
    "linear with random slopes": """
        fit <- lmer(y ~ time + (time | id), data, REML = FALSE)
        cat(fixef(fit), as.data.frame(VarCorr(fit))$sdcor)""",
}


def beside_lme4():
    """Our estimates without attrition, lme4's, and their gap in our standard errors."""
    tables = {}
    for case, lines in LME4.items():
        people, target, truth = CASES[case]
        panel = panel_of(people, 600, 0, 1, drift=0)
        fit = pr.AttritionModel(panel, assumption="mar").fit(target)
        script = f"suppressMessages(library(lme4)); data <- read.csv(file('stdin')) {lines}"
        rows = panel.stayers(long=True).eval("time = wave - 1").to_csv()
        printed = subprocess.check_output(["Rscript", "-e", script], input=rows, text=True)
        table = pr.compare(fit).loc[list(truth)].assign(lme4=np.array(printed.split(), float))
        tables[case] = table.eval("gap = (estimate - lme4) / std_error")
    return pd.concat(tables)


def lme4():
    gaps = beside_lme4()["gap"].abs().groupby(level=0, sort=False)
    return [
        {"model": case, "parameters": len(x), "largest gap, in standard errors": f"{x.max():.4f}"}
        for case, x in gaps
    ]
