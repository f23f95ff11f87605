"""Coverage of `Staying` for continuous answers, where the true coefficients are known."""

import numpy as np
import pandas as pd
from scipy.special import expit

import pymc_raking as pr
from tests.validation.defaults import POSTERIOR, covered, in_parallel

PANEL, FRESH, CLUSTERS = 3000, 2000, 60
TARGET = pr.Staying("y_1 + y_2 + female")
#: By link: the true coefficients, and the inverse link.
TRUTHS = {"exp": ([-1.0, -0.1, 0.25, 0.1], np.exp), "logit": ([0.2, -0.2, 0.5, 0.3], expit)}
#: The answers, the link, the density, the waves, whether there are weights and clusters, and the
#: replications: in all, and with a posterior.
CASES = [
    ("normal", "exp", pr.Gaussian(), 2, False, 1000, 100),
    ("normal", "logit", pr.Gaussian(), 2, False, 200, 0),
    ("normal", "exp", pr.Empirical(), 2, False, 1000, 100),
    ("normal", "logit", pr.Empirical(), 2, False, 1000, 100),
    ("skewed", "exp", pr.Empirical(), 2, True, 1000, 100),
    ("skewed", "logit", pr.Empirical(), 2, True, 1000, 100),
    ("normal", "logit", pr.Empirical(), 3, False, 1000, 100),
]


def drawn(answers, link, waves, has_design, rng):
    size, (truth, inverse) = PANEL + FRESH * (waves - 1), TRUTHS[link]
    cohort = np.repeat(np.arange(1, waves + 1), [PANEL, *[FRESH] * (waves - 1)])
    female, psu = rng.integers(2, size=size), rng.integers(CLUSTERS, size=size)
    trait = rng.normal(size=size) + has_design * rng.normal(0, 0.25, CLUSTERS)[psu]
    y = np.sqrt(0.5) * (trait + rng.normal(size=(waves, size))) + 0.2 * female
    if answers == "skewed":  # with a top code
        y = np.minimum(np.exp(y / 2), 2.5) * 2 - 2.3
    seen = [cohort == 1]
    for wave in range(1, waves):
        chance = inverse(truth @ np.array([np.ones(size), y[wave - 1], y[wave], female]))
        seen.append(seen[-1] & (rng.random(size) < chance))
    columns = {
        f"y_{k}": np.where(x | (cohort == k), y[k - 1], np.nan) for k, x in enumerate(seen, 1)
    }
    data = pd.DataFrame(columns).assign(female=female, psu=psu, w=rng.uniform(0.5, 2, size))
    long = pd.wide_to_long(data.reset_index(), "y", "index", "wave", sep="_").dropna().reset_index()
    design = {"weight": "w", "cluster": "psu"} if has_design else {}
    return pr.Panel.from_long(
        long, unit="index", wave="wave", variables="y", invariant="female", **design
    )


def replication(case, seed):
    """For each coefficient: whether the plug-in's interval covers it, and the posterior's."""
    answers, link, density, waves, has_design, _, with_posterior = CASES[case]
    rng, truth = np.random.default_rng([38, case, seed]), np.tile(TRUTHS[link][0], waves - 1)
    model = pr.AttritionModel(
        drawn(answers, link, waves, has_design, rng), density=density, link=link
    )
    found = np.full((len(truth), 2), np.nan)
    try:
        results = [model.fit(TARGET, check=False)]
        if seed < with_posterior:
            results.append(model.sample(TARGET, random_seed=rng, **POSTERIOR))
    except pr.RakingError:
        return found
    found[:, : len(results)] = covered(pr.compare(*results), truth)
    return found


def staying():
    rows = []
    for case, (answers, link, density, waves, has_design, replications, _) in enumerate(CASES):
        found = 100 * np.array(in_parallel(replication, [(case, k) for k in range(replications)]))
        means = pd.DataFrame(found.reshape(len(found), -1)).mean().to_numpy()
        plug_in, posterior = means.reshape(-1, 2).T.reshape(2, waves - 1, -1)
        for step in range(waves - 1):
            cells = (
                f"{a:.1f}, {b:.1f}".removesuffix(", nan")
                for a, b in zip(plug_in[step], posterior[step], strict=True)
            )
            rows.append(
                {
                    "answers": answers + ", clustered" * has_design,
                    "link": link,
                    "density": f"`{density!r}`",
                    "step": f"{step + 1} of {waves - 1}",
                    "refused": f"{100 * np.isnan(found[:, 0, 0]).mean():.1f}",
                }
                | dict(zip(("intercept", "earlier", "later", "female"), cells, strict=True))
            )
    return rows
