"""Variations on the paper's processes, each of which strains one assumption."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

import pymc_raking as pr

CONTINUOUS = pr.simulate.continuous()


def heavy_tails():
    """Bivariate Student-t on 5 degrees of freedom, where dropping out ignores the answers."""

    def population(n, rng):
        scale = np.sqrt(3 / rng.chisquare(5, n))
        return {name: scale * x for name, x in CONTINUOUS.population(n, rng).items()}

    return replace(CONTINUOUS, population=population, stay_probability=lambda people: 0.74)


def lognormal():
    def population(n, rng):
        return {
            name: np.exp(0.7 * x)
            for name, x in pr.simulate.continuous(0.6).population(n, rng).items()
        }

    def staying(people):
        return np.exp(-0.15 * (np.log(people["y_2"]) + 0.5) ** 2)

    return replace(
        CONTINUOUS,
        population=population,
        stay_probability=staying,
        truth=[np.exp(0.49) * np.expm1(0.294)],
    )


def two_classes():
    def population(n, rng):
        high, (first, noise) = rng.random(n) < 0.35, rng.normal(size=(2, n))
        return {
            "y_1": 4 * high + first,
            "y_2": np.where(high, 4 + noise, 0.8 * first + 0.6 * noise),
        }

    def staying(people):
        return np.exp(-0.08 * people["y_2"] ** 2)

    return replace(
        CONTINUOUS,
        population=population,
        stay_probability=staying,
        truth=[16 * 0.35 * 0.65 + 0.65 * 0.8],
    )


def interaction():
    """People whose answer changes drop out, which no k1 + k2 can express."""
    return replace(
        CONTINUOUS, stay_probability=lambda people: expit(2 - np.abs(people["y_2"] - people["y_1"]))
    )


def sparse_table():
    """Eight states, of which people keep theirs or move to a near one; the target is every cell."""
    distance = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    moves = 0.4**distance / (0.4**distance).sum(axis=1, keepdims=True)

    def population(n, rng):
        first, second = np.divmod(rng.choice(64, n, p=moves.ravel() / 8), 8)
        return {"y_1": first, "y_2": second}

    return replace(
        pr.simulate.discrete(),
        population=population,
        target=pr.Transition("y"),
        truth=list(moves.ravel()),
    )


def ignoring_clusters():
    process = pr.simulate.clustered()
    return replace(
        process, columns={key: x for key, x in process.columns.items() if key != "cluster"}
    )


def normal_with_a_control():
    """The log probability of staying is quadratic, which leaves the stayers normal too."""

    def population(n, rng):
        control = rng.normal(size=n)
        pair = CONTINUOUS.population(n, rng)
        return {"x": control} | {name: y + 0.3 * control for name, y in pair.items()}

    shift = 0.3 * np.sqrt(2 / np.pi)
    return replace(
        CONTINUOUS,
        population=population,
        stay_probability=lambda people: np.exp(-0.05 * (people["y_2"] - 2) ** 2),
        target=[pr.Mean("y_2 > y_1"), pr.Mean("y_2", by="x > 0")],
        truth=[0.5, -shift, shift],
        columns={"variables": ["y"], "invariant": ["x"]},
    )
