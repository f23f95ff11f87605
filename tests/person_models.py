"""Models with effects of persons, and panels that follow them under nonignorable attrition."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

import pymc_raking as pr

ITEMS = ["a", "b", "c"]


def panel_of(people, n, fresh, seed, *, drift=0.5, **roles):
    """`people(size, rng)` gives arrays by person and wave, and vectors for the invariants.

    In each later wave those with low answers stay less, by `drift` in the log for one sd.
    """
    rng, parts = np.random.default_rng(seed), []
    waves = max(x.shape[1] for x in people(2, rng).values() if x.ndim == 2)
    for cohort in range(1, (waves if fresh else 1) + 1):
        size = n if cohort == 1 else fresh
        drawn, still_in = people(size, rng), np.ones(size, bool)
        varying = {name: x for name, x in drawn.items() if x.ndim == 2}
        invariant = {name: x for name, x in drawn.items() if x.ndim == 1}
        invariant["id"] = cohort * 1_000_000 + rng.permutation(size)
        for wave in range(cohort, (waves if cohort == 1 else cohort) + 1):
            answers = {name: x[:, wave - 1] for name, x in varying.items()}
            if wave > cohort and drift:
                total = sum(answers.values())
                still_in &= rng.random(size) < expit(1.4 + 2 * drift * _standard(total))
            parts.append(pd.DataFrame(invariant | answers).assign(wave=wave)[still_in])
    design = ["id", *(roles.get(x) for x in ("weight", "cluster", "stratum"))]
    names = [x for x in invariant if x not in design]
    options = {"variables": list(varying), "invariant": names} | roles
    options |= {} if fresh else {"refreshment": False}
    return pr.Panel.from_long(pd.concat(parts), unit="id", wave="wave", **options)


def _standard(values):
    return (values - values.mean()) / values.std()


LOGIT = {"level": -0.5, "rise": 0.4, "sd": 2.0}


def logit_people(size, rng, waves=3):
    own = LOGIT["sd"] * rng.normal(size=(size, 1))
    index = LOGIT["level"] + LOGIT["rise"] * np.arange(waves) + own
    return {"y": 1 * (rng.random(index.shape) < expit(index))}


def logit(data):
    person, ids = pd.factorize(data["id"], sort=True)
    with pm.Model(coords={"id": ids}) as own:
        effect = pm.HalfNormal("sd", 5) * pm.Normal("z", dims="id")
        time = data["wave"].to_numpy() - 1
        index = pm.Normal("level", 0, 5) + pm.Normal("rise", 0, 5) * time + effect[person]
        pm.Bernoulli("y", logit_p=index, observed=data["y"])
    return own


GROWTH = {"beta[0]": 1.0, "beta[1]": 0.3, "sds[0]": 1.0, "sds[1]": 0.5, "rho": -0.3, "sigma": 0.7}


def growth_people(size, rng):
    sds, rho = np.array([GROWTH["sds[0]"], GROWTH["sds[1]"]]), GROWTH["rho"]
    cov = np.array([[1, rho], [rho, 1]]) * np.outer(sds, sds)
    lines = rng.multivariate_normal([GROWTH["beta[0]"], GROWTH["beta[1]"]], cov, size)
    noise = GROWTH["sigma"] * rng.normal(size=(size, 3))
    return {"y": lines[:, :1] + lines[:, 1:] * np.arange(3) + noise}


def growth(data):
    """Correlated intercepts and slopes, centred, on the wide frame."""
    with pm.Model() as own:
        sds, rho = pm.HalfNormal("sds", 5, shape=2), pm.Uniform("rho", -1, 1)
        cov = pm.math.stack([[1, rho], [rho, 1]]) * sds[:, None] * sds
        lines = pm.MvNormal("lines", pm.Normal("beta", 0, 5, shape=2), cov, shape=(len(data), 2))
        mean = lines[:, :1] + lines[:, 1:] * np.arange(3)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=data[["y_1", "y_2", "y_3"]])
    return own


RESPONSE = {"gain": 0.4, "easiness[a]": -0.6, "easiness[b]": 0.0, "easiness[c]": 0.6}
RESPONSE |= {"loading[a]": 1.0, "loading[b]": 1.4, "loading[c]": 1.8}


def response_people(size, rng):
    ability = rng.normal(size=(size, 1)) + RESPONSE["gain"] * np.arange(2)
    chances = {
        x: expit(RESPONSE[f"easiness[{x}]"] + RESPONSE[f"loading[{x}]"] * ability) for x in ITEMS
    }
    return {item: 1 * (rng.random(x.shape) < x) for item, x in chances.items()}


def response(data):
    """A two-parameter item response model, whose mean ability rises between the waves."""
    person, ids = pd.factorize(data["id"])
    with pm.Model(coords={"id": ids, "item": ITEMS}) as own:
        gain = pm.Normal("gain", 0, 3) * (data["wave"].to_numpy() - 1)
        ability = pm.Normal("ability", dims="id")[person] + gain
        index = pm.HalfNormal("loading", 5, dims="item") * ability[:, None]
        index += pm.Normal("easiness", 0, 5, dims="item")
        pm.Bernoulli("right", logit_p=index, observed=data[ITEMS])
    return own


CLASSES = {"share": 0.35, "level[0]": -1.2, "level[1]": 1.0, "rise[0]": 0.3, "rise[1]": -0.2}


def class_people(size, rng):
    member = 1 * (rng.random(size) < CLASSES["share"])
    level, rise = (np.array([CLASSES[f"{x}[{k}]"] for k in (0, 1)]) for x in ("level", "rise"))
    chance = expit(level[member, None] + rise[member, None] * np.arange(2))
    return {item: 1 * (rng.random(chance.shape) < chance) for item in ITEMS}


def classes(data):
    """Two latent classes, each with a course of its own."""
    person, ids = pd.factorize(data["id"])
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 1]}
    with pm.Model(coords={"id": ids}) as own:
        member = pm.Bernoulli("member", pm.Uniform("share"), dims="id")[person]
        level, rise = pm.Normal("level", 0, 5, shape=2, **ordered), pm.Normal("rise", 0, 5, shape=2)
        index = level[member] + rise[member] * (data["wave"].to_numpy() - 1)
        pm.Bernoulli("yes", logit_p=index[:, None], observed=data[ITEMS])
    return own


#: Each case's people, its target and the true parameters.
CASES = {
    "logit with a random intercept": (logit_people, pr.Likelihood(logit, long=True), LOGIT),
    "linear with random slopes": (growth_people, pr.Likelihood(growth), GROWTH),
    "item response": (response_people, pr.Likelihood(response, long=True), RESPONSE),
    "latent classes": (class_people, pr.Likelihood(classes, long=True), CLASSES),
}
