"""Simulation-based calibration: the rank of a prior draw among posterior draws is uniform."""

import numpy as np
import pandas as pd
from scipy import stats

import pymc_raking as pr

DRAWS = 99
PRIOR_WEIGHT = 8.0


def as_panel(first, second, fresh, **options):
    frames = [pd.DataFrame({"id": np.arange(len(y)), "y": y}) for y in (first, second, fresh)]
    return pr.Panel.from_samples(*frames, unit="id", variables="y", **options)


def discrete(rng):
    """Three levels; 60 people in wave 1, of whom 45 stay, and 40 in the refreshment sample."""
    margin1, margin2, *rows = rng.dirichlet(np.full(3, PRIOR_WEIGHT / 3), 5)
    first, fresh = rng.choice(3, 60, p=margin1), rng.choice(3, 40, p=margin2)
    second = [rng.choice(3, p=rows[level]) for level in first[:45]]
    joint = np.array(rows)
    for _ in range(2000):
        joint *= margin1[:, None] / joint.sum(axis=1, keepdims=True)
        joint *= margin2 / joint.sum(axis=0)
    model = pr.AttritionModel(
        as_panel(first, second, fresh, discrete="y"),
        density=pr.Categorical(prior_weight=PRIOR_WEIGHT),
    )
    return model, pr.Mean("y_1 == y_2"), np.trace(joint)


def continuous(rng):
    """The same sample sizes, with the closed form for the raked covariance as the truth."""
    sd1, sd2, residual = np.sqrt(PRIOR_WEIGHT / rng.chisquare(PRIOR_WEIGHT, 3))
    mean1, mean2, intercept, slope = rng.normal(
        0, np.array([sd1, sd2, residual, residual]) / np.sqrt(PRIOR_WEIGHT)
    )
    first, fresh = rng.normal(mean1, sd1, 60), rng.normal(mean2, sd2, 40)
    second = rng.normal(intercept + slope * first[:45], residual)
    q = slope / residual**2
    family = pr.Gaussian(prior_weight=PRIOR_WEIGHT, standardize=False)
    model = pr.AttritionModel(as_panel(first, second, fresh), density=family)
    return model, pr.Covariance("y_1", "y_2"), (np.sqrt(1 + (2 * q * sd1 * sd2) ** 2) - 1) / (2 * q)


def rank_counts(simulate, replications):
    """How often the truth falls in each tenth of the draws."""
    rng, ranks = np.random.default_rng(2026), []
    for _ in range(replications):
        model, target, truth = simulate(rng)
        idata = model.sample(
            target, draws=DRAWS, chains=1, check=False, random_seed=rng, progressbar=False
        )
        ranks.append(int((idata.posterior["theta"] < truth).sum()))
    return np.bincount(np.array(ranks) // 10, minlength=10)


def calibration():
    counts = {simulate.__name__: rank_counts(simulate, 1000) for simulate in (discrete, continuous)}
    return [
        {
            "model": name,
            "ranks in each tenth (100 expected)": ", ".join(map(str, own)),
            "chi-squared p": f"{stats.chisquare(own).pvalue:.2f}",
        }
        for name, own in counts.items()
    ]
