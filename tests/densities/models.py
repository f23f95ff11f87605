"""PyMC models of a sample's density, as users write them for `Custom`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_raking as pr
from tests.helpers import lose


def two_classes(n=20_000, seed=0):
    rng = np.random.default_rng(seed)
    high = rng.random(n) < 0.35
    first, noise = rng.normal(size=(2, n))
    second = np.where(high, 4 + noise, 0.8 * first + 0.6 * noise)
    people = {"y_1": 4 * high + first, "y_2": second}
    return lose(people, np.exp(-0.08 * second**2), ["y"], seed), 16 * 0.35 * 0.65 + 0.65 * 0.8


def normal(data):
    with pm.Model() as built:
        pm.Normal("y", pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 5), observed=data["y"])
    return built


def normal_given_wave_1(data):
    with pm.Model() as built:
        b = pm.Normal("b", 0, 10, shape=2)
        pm.Normal("y", b[0] + b[1] * data["y_1"], pm.HalfNormal("sd", 5), observed=data["y_2"])
    return built


def multivariate_normal(data):
    with pm.Model() as built:
        sd, tilt = pm.HalfNormal("sd", 5, shape=2), pm.Normal("tilt")
        chol = pt.stack([pt.stack([sd[0], 0.0]), pt.stack([tilt, sd[1]])])
        pm.MvNormal(
            "y",
            pm.Normal("mu", shape=2),
            chol=chol,
            observed=pt.stack([data["y_1"], data["y_2"]], axis=1),
        )
    return built


def custom(margin, stayers):
    return {"wave1": pr.Custom(margin), "wave2": pr.Custom(margin), "stayers": pr.Custom(stayers)}


def hierarchical(data, centred):
    with pm.Model() as built:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 1)
        means = (
            pm.Normal("means", mu, tau, shape=3) if centred else mu + tau * pm.Normal("z", shape=3)
        )
        pm.Normal("y", means[data["stratum"]], pm.HalfNormal("sigma", 2), observed=data["y"])
    return built
