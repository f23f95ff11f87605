"""`Ordinal` against the free table, on seven-point items of the GSS."""

from functools import cache

import numpy as np
import pandas as pd

import pymc_raking as pr
from tests.pages import gss_folder
from tests.validation import populations
from tests.validation.defaults import POSTERIOR, covered, in_parallel

#: The family's form was chosen on `polviews`, `partyid` and `attend`.
ITEMS = ("polviews", "eqwlth", "partyid", "socfrend", "wlthwhts")


@cache
def items():
    """By name, everyone with an answer in the first two waves of any of the three panels."""
    from rdata import conversion, parser

    found = {name: [] for name in ITEMS}
    for year in ("06", "08", "10"):
        frame = parser.parse_file(gss_folder() / f"gss_panel{year}_long.rda").object.value[0]
        columns = dict(zip(conversion.convert(frame.attributes)["names"], frame.value, strict=True))
        unit, wave = (
            np.asarray(conversion.convert(columns[x]), float) for x in ("firstid", "wave")
        )
        for name in (name for name in ITEMS if name in columns):
            codes = pd.Series(
                np.ma.filled(np.ma.asarray(columns[name].value, float), np.nan), [unit, wave]
            )
            found[name].append(codes.unstack()[[1, 2]].dropna())
    people = {}
    for name, parts in found.items():
        both = pd.concat(parts, ignore_index=True).set_axis(["y_1", "y_2"], axis=1)
        levels = np.unique(both)[:7]  # "other party" is no point of the scale
        people[name] = both[both.isin(levels).all(axis=1)].apply(levels.searchsorted)
    return people


def replication(people, seed):
    """For each family: squared errors of the plug-in and the posterior mean, and coverage."""
    rng, target = np.random.default_rng([28, seed]), pr.Transition("y")
    truth = pd.crosstab(people["y_1"], people["y_2"], normalize="index").to_numpy().ravel()
    drawn = people.iloc[rng.integers(len(people), size=1000)].reset_index(drop=True)
    fresh = drawn.index >= 600
    stays = fresh | (rng.random(1000) < drawn["stay"])
    wide = drawn.assign(y_1=drawn["y_1"].mask(fresh), y_2=drawn["y_2"].where(stays), new=fresh)
    panel, rows = pr.Panel.from_wide(wide, variables="y", discrete="y", refreshment="new"), []
    for density in (pr.Categorical(), pr.Ordinal()):
        model = pr.AttritionModel(panel, density=density)
        try:
            fit = model.fit(target, check=False)
        except pr.SupportError:
            return None
        if len(fit.params) < len(truth):  # nobody drew some level
            return None
        table = pr.compare(fit, model.sample(target, random_seed=rng, **POSTERIOR))
        errors = table[["estimate", "posterior_mean"]].sub(truth, axis=0)
        rows.append([*(errors**2).mean(), *covered(table, truth).mean(axis=0)])
    return rows


def pooling(replications=200, names=ITEMS):
    rows = []
    for name in names:
        people = items()[name]
        people = people.assign(
            stay=populations.staying({f"rank_{k}": people[f"y_{k}"].rank(pct=True) for k in (1, 2)})
        )
        order = np.random.default_rng(0).permutation(7)
        shuffled = people.assign(y_1=order[people["y_1"]], y_2=order[people["y_2"]])
        for levels, own in (("in order", people), ("shuffled", shuffled)):
            found = in_parallel(replication, [(own, seed) for seed in range(replications)])
            free, pooled = np.mean([x for x in found if x], axis=0)
            ratios = np.sqrt(pooled[:2] / free[:2])
            rows.append(
                {
                    "item": f"`{name}`",
                    "levels": levels,
                    "RMSE, free": "{:.3f}, {:.3f}".format(*np.sqrt(free[:2])),
                    "`Ordinal`'s over that": "{:.2f}, {:.2f}".format(*ratios),
                    "free covers": "{:.1f}, {:.1f}".format(*100 * free[2:]),
                    "`Ordinal` covers": "{:.1f}, {:.1f}".format(*100 * pooled[2:]),
                    "left out": sum(x is None for x in found),
                }
            )
    return rows
