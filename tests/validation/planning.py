"""Planned standard errors, against those of real panels that are drawn at the planned sizes."""

import numpy as np
import pandas as pd

import pymc_raking as pr
from tests.validation.defaults import in_parallel
from tests.validation.small_samples import drawn, held_out, population, questions

PILOT, PLANNED = (1500, 1000), [(1500, 300), (1500, 3000), (4000, 1000)]
PILOTS, SAMPLES = 30, 40


def target_of(people):
    asked = questions(people)
    return [asked["mean change"][0], asked["share"][0], pr.Mean("y_2 > y_1"), asked["slope"][0]]


def errors_at(name, sizes, clustered, seed):
    people, rng = population(name), np.random.default_rng([39, *sizes, seed])
    model = pr.AttritionModel(drawn(people, sizes, clustered, rng)[1], density=pr.Empirical())
    return model.fit(target_of(people), check=False).std_errors.drop("Intercept").to_numpy()


def planned(name, clustered, has_fresh, seed):
    people, rng = population(name), np.random.default_rng([40, seed])
    panel = drawn(people, (PILOT[0], PILOT[1] * has_fresh), clustered, rng)[1]
    model = pr.AttritionModel(
        panel, density=pr.Empirical(), assumption="an" if has_fresh else "mar"
    )
    sizes = dict(zip(("panel", "refreshment"), zip(*PLANNED, strict=True), strict=True))
    return (
        model.precision(target_of(people), **sizes)
        .std_errors.loc[PLANNED]
        .drop(columns="Intercept")
    )


def span(ratios):
    return f"{ratios.min():.2f} to {ratios.max():.2f}"


def planning():
    rows = []
    for name in list(held_out())[:4]:
        for clustered in (False, True):
            cases = [(name, x, clustered, k) for x in PLANNED for k in range(SAMPLES)]
            found = np.reshape(in_parallel(errors_at, cases), (len(PLANNED), SAMPLES, -1))
            row = {"data": name, "clusters": 40 if clustered else "none"}
            for label, has_fresh in (("with", True), ("before", False)):
                plans = in_parallel(
                    planned, [(name, clustered, has_fresh, k) for k in range(PILOTS)]
                )
                ratios = np.median(found, axis=1) / np.array(plans)
                typical = pd.DataFrame(np.median(ratios, axis=0))
                row[f"{label}: means and shares"] = span(typical.iloc[:, :3].to_numpy())
                row[f"{label}: slope"] = span(typical[3])
                row[f"{label}: within 20%"] = f"{100 * (abs(ratios - 1) < 0.2).mean():.0f}"
            rows.append(row)
    return rows
