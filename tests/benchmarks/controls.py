"""Time and peak memory of a regression with 15 controls (40 columns), in a process of its own."""

import sys
import time

import numpy as np
from scipy.special import expit

import pymc_raking as pr
from tests.benchmarks.timing import peak_memory
from tests.helpers import lose

LEVELS = {"region": 9, "job": 10, "party": 7, "faith": 5, "race": 3, "home": 3}
BINARY, CONTINUOUS = (
    ["female", "urban", "native", "union", "veteran"],
    ["age", "educ", "assets", "kids"],
)
CONTROLS = [*LEVELS, *BINARY, *CONTINUOUS]


def many_controls(size, seed=0):
    """A long frame of `size` people in the panel and as many fresh. The slope of y_1 is 0.5."""
    rng, n = np.random.default_rng(seed), 2 * size
    people = {x: np.array(list("abcdefghij"))[rng.integers(k, size=n)] for x, k in LEVELS.items()}
    people |= {x: rng.integers(2, size=n) for x in BINARY}
    people |= {"age": rng.integers(18, 90, n), "educ": rng.integers(8, 21, n)}
    people |= {"assets": rng.lognormal(0, 0.7, n), "kids": rng.poisson(1.5, n)}
    mean = 0.01 * people["age"] + 0.3 * people["female"] + 0.4 * (people["race"] == "b")
    people["y_1"] = mean + rng.normal(size=n)
    people["y_2"] = mean + 0.5 * people["y_1"] + rng.normal(size=n)
    habit = rng.normal(size=n)
    for wave in (1, 2):
        people[f"working_{wave}"] = (rng.random(n) < expit(2 * habit)) * 1
        people[f"mood_{wave}"] = np.clip(np.round(4 + habit + rng.normal(size=n)), 1, 7)
    stay = np.exp(-0.1 - 0.03 * (people["y_2"] - 2) ** 2 - 0.1 * people["female"])
    return lose(people, stay, ["y", "working", "mood"], seed, fresh_share=0.5)


def fit(data, variables, density):
    panel = pr.Panel.from_long(
        data, unit="id", wave="wave", variables=variables, invariant=CONTROLS
    )
    regressors = ["y_1", *(f"{x}_2" for x in variables[1:]), *CONTROLS]
    return pr.AttritionModel(panel, density=density).fit(
        pr.Regression(f"y_2 ~ {' + '.join(regressors)}")
    )


if __name__ == "__main__":
    options = (["y"], pr.Chain()) if sys.argv[1] == "chain" else (["y", "working", "mood"], None)
    pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1)).fit(
        pr.Regression("y_2 ~ y_1")
    )
    data, start = many_controls(int(sys.argv[2])), time.perf_counter()
    result = fit(data, *options)
    seconds = time.perf_counter() - start
    assert abs(result.params["y_1"] - 0.5) < 4 * result.std_errors["y_1"]
    print(result.attrs["grid"], file=sys.stderr)
    print(seconds, peak_memory())
