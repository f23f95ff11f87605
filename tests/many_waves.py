"""Panels of three or more waves with known truth, and ways in which their items go missing."""

import numpy as np
import pandas as pd
from scipy.special import expit

import pymc_raking as pr


def gaussian_people(n, waves, rng):
    """A lasting trait, a shock that fades, and a rise that is steeper for those high in x."""
    x, trait, shock = rng.normal(size=(3, n))
    people = {"x": x}
    for wave in range(1, waves + 1):
        shock = 0.4 * shock + np.sqrt(0.84) * rng.normal(size=n)
        people[f"y_{wave}"] = (0.1 + 0.15 * x) * wave + 0.6 * trait + 0.7 * shock
    return people


def likert_people(n, waves, rng):
    people = gaussian_people(n, waves, rng)
    cuts = [-1, -0.3, 0.6, 1.2]
    return {k: v if k == "x" else 1.0 + np.digitize(v, cuts) - 3 for k, v in people.items()}


def staying(people, wave, refreshed):
    """Quadratic in the log, so that Gaussian people leave Gaussian stayers."""
    before, now = people[f"y_{wave - 1}"], people[f"y_{wave}"]
    history = (people["y_1"] + 2) ** 2 + (before - 2) ** 2 + 0.5 * (people["y_1"] - before) ** 2
    return np.exp(-0.015 * history - 0.015 * (wave in refreshed) * (now - 3) ** 2)


def long_panel(waves=3, n=2000, fresh=1000, *, refreshed=None, people=gaussian_people, seed=0):
    """One row per interview. Later cohorts are followed too, and have attrition of their own."""
    rng, parts = np.random.default_rng(seed), []
    refreshed = range(2, waves + 1) if refreshed is None else refreshed
    for cohort in (1, *refreshed):
        size = n if cohort == 1 else fresh
        drawn, still_in = people(size, waves, rng), np.ones(size, bool)
        fixed = {name: values for name, values in drawn.items() if "_" not in name}
        fixed |= {"id": cohort * 1_000_000 + np.arange(size), "cohort": cohort}
        fixed |= {"w": rng.uniform(0.5, 2, size), "psu": rng.integers(40, size=size)}
        for wave in range(cohort, waves + 1):
            if wave > cohort:
                still_in = still_in & (rng.random(size) < staying(drawn, wave, refreshed))
            answers = {k.split("_")[0]: v for k, v in drawn.items() if k.endswith(f"_{wave}")}
            parts.append(pd.DataFrame(fixed | answers).assign(wave=wave)[still_in])
    return pd.concat(parts, ignore_index=True)


def targets(last):
    return [
        pr.Mean(f"y_{last} - y_1"),
        pr.Mean(f"y_{last} - y_{last // 2 + 1}"),
        pr.Covariance("y_1", f"y_{last}"),
        pr.Mean(f"y_{last} > y_1"),
    ]


def truth(last, people=gaussian_people, n=4_000_000):
    drawn = people(n, last, np.random.default_rng(0))
    first, middle, end = (drawn[f"y_{wave}"] for wave in (1, last // 2 + 1, last))
    changes = [np.mean(end - first), np.mean(end - middle)]
    return np.array([*changes, np.cov(first, end)[0, 1], np.mean(end > first)])


def skip_items(data, seed=0):
    """About a sixth of the answers go missing, mostly among those high in x."""
    skipped = np.random.default_rng([seed, 7]).random(len(data)) < expit(data["x"] - 2)
    return data.assign(y=data["y"].mask(skipped))


def impute(data, copies=10, seed=0):
    """Chained normal regressions, within each cohort and number of interviews."""
    rng = np.random.default_rng([seed, 8])
    wide = data.pivot(index="id", columns="wave", values="y")
    units = data.groupby("id").agg(x=("x", "first"), first=("wave", "min"), last=("wave", "max"))
    filled = np.tile(wide.to_numpy(), (copies, 1, 1))
    for (first, last), rows in units.groupby(["first", "last"]).indices.items():
        for copy in filled:
            block = np.column_stack(
                [np.ones(len(rows)), units["x"].iloc[rows], copy[rows, first - 1 : last]]
            )
            copy[rows, first - 1 : last] = _completed(block, rng)[:, 2:]
    cells = wide.index.get_indexer(data["id"]), data["wave"] - 1
    return pd.concat([data.assign(y=x[cells], copy=k) for k, x in enumerate(filled, 1)])


def _completed(block, rng):
    gaps = np.isnan(block)
    block = np.where(gaps, np.nanmean(block, axis=0), block)
    for column in np.tile(np.flatnonzero(gaps.any(axis=0)), 8):
        missing, others = gaps[:, column], np.arange(block.shape[1]) != column
        lacking = block[missing]
        products = block.T @ block - lacking.T @ lacking
        inverse = np.linalg.inv(products[others][:, others])
        coef = inverse @ products[others, column]
        squares = products[column, column] - coef @ products[others, column]
        sd = np.sqrt(squares / rng.chisquare(len(block) - len(lacking) - len(coef)))
        coef = coef + sd * np.linalg.cholesky(inverse) @ rng.normal(size=len(coef))
        block[missing, column] = lacking[:, others] @ coef + sd * rng.normal(size=len(lacking))
    return block


def three_variables(n, waves, rng):
    """Beside y, a Likert item, and hours with zeros and a heap."""
    people = gaussian_people(n, waves, rng)
    habit = rng.normal(size=n)
    for wave in range(1, waves + 1):
        y = people[f"y_{wave}"]
        people[f"item_{wave}"] = 1 + np.digitize(
            0.4 * y + habit + rng.normal(size=n), [-1, 0, 1, 2]
        )
        hours = np.round(25 + 15 * habit + 10 * rng.normal(size=n))
        people[f"hours_{wave}"] = np.where(abs(hours - 40) < 6, 40, hours * (hours > 10))
    return people
