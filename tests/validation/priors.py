"""A prior on nonignorability: on real attrition in the GSS, and where it is wrong."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.pages import gss_folder
from tests.validation.defaults import POSTERIOR, in_parallel

FRESH, SAMPLES_AN_ITEM, REPLICATIONS = 300, 3, 300
#: The scales of Student's t on 3 degrees of freedom, for one sd of the answer.
SCALES = 0.04, 0.1
#: These describe the interview, which differs by design between a panel and a fresh sample.
PARADATA = "^(int(ethn|race|sex)|mode$|fee(level|used)|comprend|phone|respnum|whoelse)"
MEAN, STAYING = pr.Mean("y_2"), pr.Staying("y_1 + y_2")


def estimates(data, sd, rng, **design):
    """By method: wave 2's mean with its error and interval, and any warning of conflict."""
    panel = pr.Panel.from_long(data, unit="id", wave="wave", variables="y", **design)
    an, mar = (pr.AttritionModel(panel, assumption=x) for x in ("an", "mar"))
    found = {}
    for name, model in (("MAR", mar), ("AN", an)):
        found[name] = *pr.compare(model.fit(MEAN, check=False)).iloc[0], False
    for scale in SCALES:
        prior = {"y_2": pm.StudentT.dist(3, mu=0, sigma=scale / sd)}
        with collecting_warnings() as messages:
            idata = an.sample([MEAN, STAYING], priors=prior, random_seed=rng, **POSTERIOR)
        warned = any("contradict" in message for message in messages)
        found[f"prior of scale {scale}"] = *pr.compare(idata).iloc[0], warned
    return pd.DataFrame(found, ["estimate", "error", "lower", "upper", "warned"], dtype=float).T


def every_column(name):
    from rdata import conversion, parser

    frame = parser.parse_file(gss_folder() / name).object.value[0]
    names = conversion.convert(frame.attributes)["names"]
    columns = {x: conversion.convert(column) for x, column in zip(names, frame.value, strict=True)}
    return pd.DataFrame(columns)


@cache
def items():
    """By name, the interviews of the 2008 panel and of the 2010 cohort that have an item.

    A labelled item becomes whether the commonest answer was given. Items count if 900 of each
    sample have them, that answer's share is under 90%, and the waves correlate 0.2 to 0.9.
    """
    extract = pd.read_csv(gss_folder() / "gss_2006_2010.csv").query(
        "cohort > 2006 and left != 2010"
    )
    parts = []
    for cohort, name in ((1, "gss_panel08_long.rda"), (2, "gss_panel10_long.rda")):
        source = every_column(name).dropna(subset="year")
        keys = [source[x].astype(str).astype(float).astype(int) for x in ("firstid", "year")]
        parts.append(
            source.set_axis(pd.MultiIndex.from_arrays([keys[0] + 100_000 * cohort, keys[1]]))
        )
    answers = pd.concat(parts, join="inner").reindex(
        pd.MultiIndex.from_frame(extract[["id", "year"]])
    )
    people = extract[["id", "cohort", "weight"]].assign(wave=1 + (extract["year"] == 2010))
    found = {}
    for name, labels in answers.loc[:, ~answers.columns.str.match(PARADATA)].items():
        known = labels.dropna().astype(str)
        values = pd.to_numeric(known, errors="coerce")
        if values.isna().any():
            values = 1.0 * (known == known.mode()[0])
        data = people.assign(y=values.reindex(answers.index).to_numpy()).dropna(subset="y")
        in_panel = data["id"].isin(data.loc[data["wave"] == 1, "id"])
        data = data[in_panel | (data["cohort"] == 2010)]
        sizes = (data["wave"] == 1).sum(), (data["cohort"] == 2010).sum()
        if min(sizes) >= 900 and data["y"].ne(data["y"].mode()[0]).mean() > 0.1:
            wide = data.pivot(index="id", columns="wave", values="y").dropna()
            if (wide.nunique() > 1).all() and 0.2 < wide[1].corr(wide[2]) < 0.9:
                found[name] = data
    return found


def on_an_item(data, seed):
    """Errors in sds, against the fresh people who were left out, with that benchmark's variance."""
    rng, fresh = np.random.default_rng([38, *seed]), data[data["cohort"] == 2010]
    rest = fresh.drop(rng.choice(fresh.index, FRESH, replace=False))
    sd, shares = data.loc[data["wave"] == 1, "y"].std(), rest["weight"] / rest["weight"].sum()
    try:
        found = estimates(data.drop(rest.index), sd, rng, weight="weight")
    except pr.RakingError:
        return None
    benchmark = shares @ rest["y"]
    noise, gap = shares**2 @ (rest["y"] - benchmark) ** 2, found["estimate"] - benchmark
    covers = gap**2 < 1.96**2 * (found["error"] ** 2 + noise)
    return found.assign(squared=(gap**2 - noise) / sd**2, covers=covers)


def under_known_attrition(coefficient, seed):
    """An answer of -1 or 1, whose sd is one and whose mean is zero."""
    rng, size = np.random.default_rng([39, seed]), 2000
    first = rng.choice([-1, 1], size + FRESH)
    second = first * rng.choice([-1, 1], len(first), p=[0.2, 0.8])
    ids, stays = (
        np.arange(len(first)),
        rng.random(len(first)) < 0.9 * np.exp(coefficient * (second - 1)),
    )
    waves = [(1, first, ids < size), (2, second, stays | (ids >= size))]
    data = pd.concat(pd.DataFrame({"id": ids, "wave": k, "y": y})[seen] for k, y, seen in waves)
    found = estimates(data, 1.0, rng)
    return found.eval("squared = estimate**2\ncovers = lower <= 0 <= upper")


def row_of(found):
    means = pd.concat(found).astype(float).groupby(level=0, sort=False).mean()
    cells = {}
    for method, x in means.iterrows():
        warned = f", {100 * x['warned']:.0f}" if "prior" in method else ""
        cells[method] = f"{np.sqrt(x['squared']):.3f}, {100 * x['covers']:.0f}{warned}"
    return cells


def prior_on_nonignorability():
    cases = [(x, (k, j)) for k, x in enumerate(items().values()) for j in range(SAMPLES_AN_ITEM)]
    found = [x for x in in_parallel(on_an_item, cases) if x is not None]
    label = (
        f"real, in {len(items())} items; {len(cases) - len(found)} of {len(cases)} samples refused"
    )
    rows = [{"attrition": label} | row_of(found)]
    for coefficient in (0, 0.1, 0.2, 0.4):
        found = in_parallel(under_known_attrition, [(coefficient, k) for k in range(REPLICATIONS)])
        rows.append({"attrition": f"a coefficient of {coefficient}"} | row_of(found))
    return rows
