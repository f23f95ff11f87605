"""Processes with a top code or with zeros, whose three densities are all in a Custom family."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_raking as pr
from tests.helpers import COV
from tests.validation.studies import percent, study

TOP, CORRELATION = 0.9, 0.6
#: The chances of no answer above zero, of one in wave 2 alone, in wave 1 alone, and in both.
PATTERNS = np.array([0.25, 0.15, 0.1, 0.5])


def top_coded_margin(data):
    with pm.Model() as model:
        latent = pm.Normal.dist(pm.Normal("mean", 0, 5), pm.HalfNormal("sd", 3))
        pm.Censored("y", latent, lower=None, upper=TOP, observed=data["y"])
    return model


def top_coded_stayers(data):
    with pm.Model() as model:
        b = pm.Normal("b", 0, 5, shape=2)
        latent = pm.Normal.dist(b[0] + b[1] * data["y_1"], pm.HalfNormal("sd", 3))
        pm.Censored("y", latent, lower=None, upper=TOP, observed=data["y_2"])
    return model


def hurdle_margin(data):
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 5), pm.HalfNormal("sd", 3)
        pm.HurdleLogNormal("y", pm.Beta("positive", 2, 2), mean, sd, observed=data["y"])
    return model


def hurdle_stayers(data):
    with pm.Model() as model:
        was = pt.gt(data["y_1"], 0).astype(int)
        before = pt.log(pt.switch(was, data["y_1"], 1))
        mean = pm.Normal("level", 0, 5, shape=2)[was] + pm.Normal("slope") * before
        # Staying is normal-shaped in the log of wave 2, which makes these odds exactly quadratic.
        curve, sd = pm.Normal("curve", shape=2), pm.HalfNormal("sd", 3, shape=2)
        odds = pm.Normal("odds", 0, 3, shape=2)[was] + curve[0] * before + curve[1] * before**2
        pm.HurdleLogNormal("y", pt.sigmoid(odds), mean, sd[was], observed=data["y_2"])
    return model


def densities(margin, stayers):
    return {"wave1": pr.Custom(margin), "wave2": pr.Custom(margin), "stayers": pr.Custom(stayers)}


def _normal_pairs(n, rng):
    return rng.multivariate_normal([0, 0], [[1, CORRELATION], [CORRELATION, 1]], n).T


def _top_coded_table():
    """Fine cells with censored standard normal margins and the odds ratios of a Tobit regression.

    Plain proportional fitting in NumPy, which shares nothing with the grids under test.
    """
    edges = np.r_[np.linspace(-6, TOP, 691), np.inf]
    values = np.r_[(edges[1:-1] + edges[:-2]) / 2, TOP]
    margin = np.diff(stats.norm.cdf(edges))
    # The stayers' regression, which attrition has moved down from the population's.
    tobit = stats.norm(CORRELATION * values[:, None] - 0.15, np.sqrt(1 - CORRELATION**2))
    stayers = np.maximum(margin[:, None] * np.diff(tobit.cdf(edges), axis=1), 1e-300)
    table = stayers.copy()
    for _ in range(100):
        table *= (margin / table.sum(axis=1))[:, None]
        table *= margin / table.sum(axis=0)
    return values, edges[1] - edges[0], table / table.sum(), stayers / table


def top_coded():
    """18% are at the top code. Staying is the two tables' ratio, which is additive in logs."""
    values, width, table, ratio = _top_coded_table()
    staying = np.minimum(0.5 * ratio, 1)  # the cap touches under 0.1% of people

    def population(n, rng):
        cells = np.unravel_index(rng.choice(table.size, n, p=table.ravel()), table.shape)
        spread = [np.where(values[x] < TOP, rng.uniform(-0.5, 0.5, n) * width, 0) for x in cells]
        people = {f"y_{k + 1}": values[x] + spread[k] for k, x in enumerate(cells)}
        return people | {"staying": staying[cells]}

    mean = table.sum(axis=0) @ values
    rose = np.triu(table, 1).sum() + np.diag(table)[:-1].sum() / 2
    return pr.simulate.Process(
        population,
        lambda people: people["staying"],
        target=[pr.Mean("y_2"), COV, pr.Mean(f"y_2 == {TOP}"), pr.Mean("y_2 > y_1")],
        truth=[mean, values @ table @ values - mean**2, table[:, -1].sum(), rose],
        columns={"variables": ["y"]},
    )


def hurdle():
    """40% and 35% are zeros. Those who have any answer above zero in wave 2 stay less often."""
    sd = 0.5

    def population(n, rng):
        pattern = rng.choice(4, n, p=PATTERNS)
        first, second = sd * _normal_pairs(n, rng)
        return {"y_1": (pattern >= 2) * np.exp(first), "y_2": (pattern % 2) * np.exp(second)}

    def staying(people):
        positive = people["y_2"] > 0
        logs = np.log(np.where(positive, people["y_2"], 1))
        return np.where(positive, 0.7 * np.exp(-0.4 * (logs + 0.5) ** 2), 0.9)

    _, only_later, only_earlier, both = PATTERNS
    means = np.exp(sd**2 / 2) * (both + np.array([only_earlier, only_later]))
    product = both * np.exp(sd**2 * (1 + CORRELATION))
    return pr.simulate.Process(
        population,
        staying,
        target=[pr.Mean("y_2"), COV, pr.Mean("y_2 == 0"), pr.Mean("y_2 > y_1")],
        truth=[means[1], product - means.prod(), 1 - only_later - both, only_later + both / 2],
        columns={"variables": ["y"]},
    )


CASES = {
    "top code": (top_coded, densities(top_coded_margin, top_coded_stayers)),
    "hurdle": (hurdle, densities(hurdle_margin, hurdle_stayers)),
}


def point_masses():
    rows = []
    for label, (make, density) in CASES.items():
        process = make()
        naive = pr.AttritionModel(
            process.draw(400_000, random_seed=0), density=pr.Empirical(), assumption="mcar"
        )
        stayers_bias = naive.fit(process.target, check=False).params - process.truth
        table = study(process, 4000, 300, {"density": density}, methods=["plug-in"]).summary()
        for parameter, row in table.loc["plug-in"].iterrows():
            rows.append(
                {
                    "process": label,
                    "target": f"`{parameter}`",
                    "stayers' bias in sds": f"{stayers_bias[parameter] / row['sd']:.1f}",
                    "bias in sds": f"{row['bias'] / row['sd']:.2f}",
                    "std error / sd": f"{row['std_error'] / row['sd']:.2f}",
                    "coverage, %": percent(row),
                    "failed": int(row["failed"]),
                }
            )
    return rows
