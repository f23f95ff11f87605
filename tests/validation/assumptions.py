"""Interactions, bounds and the check that needs no assumption, where the truth is known."""

import numpy as np
import pymc as pm
from joblib import Parallel, delayed
from scipy.special import expit

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.helpers import COV, draws_of, lose, model
from tests.many_waves import gaussian_people, likert_people

N, REPLICATIONS = 5000, 500
CHANGED, DISTANCE = "y_2 != y_1", "abs(y_2 - y_1)"
CHECK = "room for the dropouts, p"


def likert(n, rng):
    return {k: v for k, v in likert_people(n, 2, rng).items() if k != "x"}


def scores(n, rng):
    return {k: v.round(1) for k, v in gaussian_people(n, 2, rng).items() if k != "x"}


def exponential(people, interaction):
    additive = 0.05 * np.clip(people["y_2"], -3, 3) - 0.03 * np.clip(people["y_1"], -3, 3)
    return np.exp(np.minimum(additive - 0.25 + interaction, 0))


def logistic(people, interaction):
    return expit(1 + 0.3 * people["y_2"] - 0.2 * people["y_1"] + interaction)


def changed(people):
    return people["y_2"] != people["y_1"]


def distance(people):
    return np.abs(people["y_2"] - people["y_1"])


def covariance(people):
    return np.cov(people["y_1"], people["y_2"])[0, 1]


#: People, their staying, the interaction as text and values, its delta's mean and sd, and options.
CASES = {
    "Likert, table": (likert, exponential, CHANGED, changed, -0.25, 0.08, {"discrete": "y"}),
    "Likert, table, logit": (
        likert, logistic, CHANGED, changed, -0.8, 0.3, {"discrete": "y", "link": "logit"},
    ),
    "scores, `Empirical()`": (
        scores, exponential, DISTANCE, distance, -0.25, 0.08, {"density": pr.Empirical()},
    ),
}  # fmt: skip


def truth(people):
    drawn = people(4_000_000, np.random.default_rng(0))
    return np.array([np.mean(drawn["y_2"] > drawn["y_1"]), covariance(drawn)])


def intervals(case, seed):
    """Ignoring delta; knowing it, by both methods; the bounds'; and under its prior, by both."""
    population, staying, text, values, mean, sd, options = CASES[case]
    rng, target = np.random.default_rng(seed), [pr.Mean("y_2 > y_1"), COV]
    people = population(N, rng)
    fixed, drawn = (
        lose(people, staying(people, delta * values(people)), ["y"], seed)
        for delta in (mean, rng.normal(mean, sd))
    )

    def both(data, delta):
        own = model(data, interaction={text: delta}, **options)
        idata = own.sample(
            target, draws=500, chains=1, check=False, random_seed=rng, progressbar=False
        )
        limits = np.nanquantile(draws_of(idata), [0.025, 0.975], axis=0).T
        return own.fit(target, check=False).conf_int(), limits

    with collecting_warnings():
        plain = model(fixed, **options)
        ignoring = plain.fit(target, check=False).conf_int()
        bounds = plain.bounds(target, progressbar=False).conf_int()
        return np.array(
            [ignoring, *both(fixed, mean), bounds, *both(drawn, pm.Normal.dist(mean, sd))]
        )


def _or_blank(function, *arguments):
    try:
        return function(*arguments)
    except pr.SupportError:
        return None


def replicated(function, *arguments, count=REPLICATIONS):
    found = Parallel(-1)(delayed(_or_blank)(function, *arguments, seed) for seed in range(count))
    return np.array([x for x in found if x is not None])


def covering(limits, true):
    return 100 * ((limits[..., 0] <= true) & (true <= limits[..., 1])).mean(axis=0)


def interactions():
    rows = []
    for case, (population, *_) in CASES.items():
        found = replicated(intervals, case)
        for target, own in zip(
            ("share who rose", "covariance"), covering(found, truth(population)).T, strict=True
        ):
            rows.append(
                {
                    "process": case,
                    "target": target,
                    "ignoring delta": f"{own[0]:.1f}",
                    "true delta: plug-in, posterior": f"{own[1]:.1f}, {own[2]:.1f}",
                    "bounds": f"{own[3]:.1f}",
                    "delta from its prior: plug-in, posterior": f"{own[4]:.1f}, {own[5]:.1f}",
                    "no answer": REPLICATIONS - len(found),
                }
            )
    return rows


ATTRITION = {
    "nobody drops out": lambda people: 1.0,
    "only the lowest do": lambda people: np.where(people["y_2"] < -0.5, 0.4, 1),
    "only those who change do": lambda people: np.where(distance(people) > 0.9, 0.5, 1),
    "a quarter do, by a logit": lambda people: logistic(people, 0.1),
}


def fires(population, attrition, practice, seed):
    """`practice` is added to the stayers' second answers, in sds."""
    people = population(N, np.random.default_rng(seed))
    data = lose(people, ATTRITION[attrition](people), ["y"], seed)
    again = (data["wave"] == 2) & (data["id"] < 0.6 * N)
    shift = practice * people["y_2"].std()
    if population is likert:  # a step up, for as many as give that mean
        shift = np.random.default_rng([seed, 1]).random(len(data)) < shift
    data["y"] = np.minimum(data["y"] + again * shift, 2 if population is likert else np.inf)
    with collecting_warnings():
        fit = model(data, density=pr.Empirical("y")).fit(pr.Mean("y_2"))
    return not fit.diagnostics().checks["ok"][CHECK]


def dropout_check():
    usual = list(ATTRITION)[-1]
    cases = [(x, 0, 1000) for x in ATTRITION] + [(usual, x, 200) for x in (0.1, 0.2, 0.3, 0.5)]
    rows = []
    for attrition, practice, count in cases:
        rows.append({"attrition": attrition, "practice effect, sds": practice})
        for population in (likert, scores):
            share = replicated(fires, population, attrition, practice, count=count).mean()
            rows[-1][f"fires on {population.__name__}, %"] = f"{100 * share:.1f}"
    return rows


SECTIONS = [interactions, dropout_check]
