"""How often a 5% Wald test on five imputations rejects a true null."""

import numpy as np
import pandas as pd

import pymc_raking as pr
from tests.helpers import lose, model
from tests.validation.defaults import in_parallel

N, COPIES, REPLICATIONS = 1500, 5, 2000
NAMES = [f"v{k}" for k in range(6)]
CASES = {
    "20% missing": (0.2, None),
    "50% missing": (0.5, None),
    "50% missing, 40 clusters": (0.5, "psu"),
}


def imputed(data, missing, rng):
    """Wave 2's answers are skipped at random, and drawn from their posterior within each sample."""
    first = data[data["wave"] == 1].set_index("id")[NAMES].reindex(data["id"]).to_numpy()
    filled = np.tile(data[NAMES].to_numpy(), (COPIES, 1, 1))
    for k, before in enumerate(first.T):
        for sample in (np.isnan(before), ~np.isnan(before)):
            rows = np.flatnonzero(sample & (data["wave"] == 2))
            design = np.column_stack([np.ones(len(rows)), before[rows]])
            design = design[:, ~np.isnan(design).any(axis=0)]
            gaps = rng.random(len(rows)) < missing
            coef, (squares,), rank, _ = np.linalg.lstsq(design[~gaps], filled[0, rows[~gaps], k])
            root = np.linalg.cholesky(np.linalg.inv(design[~gaps].T @ design[~gaps]))
            for copy in filled:
                sd = np.sqrt(squares / rng.chisquare((~gaps).sum() - rank))
                drawn = coef + sd * root @ rng.normal(size=rank)
                copy[rows[gaps], k] = design[gaps] @ drawn + sd * rng.normal(size=gaps.sum())
    copies = (data.assign(**dict(zip(NAMES, x.T, strict=True))) for x in filled)
    return pd.concat(copy.assign(copy=k) for k, copy in enumerate(copies, 1))


def rejects(missing, cluster, seed):
    """That one, three and six variables did not change."""
    rng, people = np.random.default_rng([2026, seed]), {"psu": np.arange(N) % 40}
    for name in NAMES:
        trait = rng.normal(size=N)
        people |= {f"{name}_{wave}": trait + rng.normal(size=N) for wave in (1, 2)}
    stay = np.exp(0.1 * np.minimum(people["v0_2"], 4) - 0.4)
    data = imputed(lose(people, stay, NAMES, seed), missing, rng)
    density = pr.Empirical(" + ".join(NAMES))
    own = model(data, NAMES, imputation="copy", cluster=cluster, density=density)
    fit = own.fit([pr.Mean(f"{name}_2 - {name}_1") for name in NAMES], check=False)
    return [fit.wald_test(np.eye(len(NAMES))[:count]).p_value < 0.05 for count in (1, 3, 6)]


def wald_size():
    rows = []
    for label, case in CASES.items():
        found = in_parallel(rejects, [(*case, seed) for seed in range(REPLICATIONS)])
        shares = (f"{x:.1f}" for x in 100 * np.mean(found, axis=0))
        rows.append({"data": label} | dict(zip(("one", "three", "six"), shares, strict=True)))
    return rows
