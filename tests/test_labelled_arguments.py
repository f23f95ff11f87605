"""An argument that has labels goes by them, so its order changes nothing."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_raking as pr
from tests.helpers import model, survey

DATA = survey(400, clusters=12)
REPLICATES = {f"r{k}": DATA["w"] * (DATA["psu"] != k) for k in range(12)}
TARGET = [pr.Mean("y_1"), pr.Mean("y_2"), pr.Mean("y_2 > y_1")]
NAMES = ["mean(y_1)", "mean(y_2)", "mean(y_2 > y_1)"]
MATRIX = pd.DataFrame([[1.0, -1, 0], [0, 1, 2]], ["a", "b"], NAMES)
TABLE = pd.DataFrame(np.arange(1.0, 7).reshape(2, 3), ["a", "b"], ["x", "y", "z"])


def fitted(data=DATA, target=TARGET, **options):
    return model(data, **{"density": pr.Empirical("y")} | options).fit(target, check=False)


FIT = fitted()


def numbers(fit):
    return np.r_[fit.params, fit.std_errors]


def wide(mix):
    frame = DATA.pivot(index="id", columns="wave", values=["y", "d"])
    frame.columns = [f"{name}{wave}" for name, wave in frame]
    columns = pd.Series({"y": ("y1", "y2"), "d": ("d1", "d2")})
    own = pr.Panel.from_wide(frame, variables=mix(columns), refreshment=mix(frame["y1"].isna()))
    return numbers(pr.AttritionModel(own, density=pr.Empirical("y + d")).fit(TARGET, check=False))


def replicated(mix):
    rscales = mix(pd.Series(np.linspace(0.5, 1, 12), list(REPLICATES)))
    replicates = pr.Replicates(list(REPLICATES), type="JKn", rscales=rscales)
    return numbers(fitted(DATA.assign(**REPLICATES), weight="w", replicates=replicates))


def missing(mix):
    coded = DATA.assign(y=DATA["y"].mask(DATA["id"] == 3, 9), d=DATA["d"].mask(DATA["id"] == 4, 8))
    return numbers(fitted(coded, variables=["y", "d"], missing=mix(pd.Series({"y": 9, "d": 8}))))


def moments(mix):
    def means(data, theta):
        return [data["y_1"] - theta[0], data["y_2"] ** 2 - theta[1] ** 2]

    start = mix(pd.Series({"first": 0.0, "root": -2.0}))
    return numbers(fitted(target=pr.Moments(means, names=["first", "root"], start=start)))


def studied(mix):
    process = replace(pr.simulate.continuous(), target=TARGET[:2])
    process = replace(process, truth=mix(pd.Series([0.5, -1], NAMES[:2])))
    options = {"n": 300, "replications": 2, "random_seed": 0, "progressbar": False}
    return pr.simulate.run_study(process, methods=["plug-in"], **options).summary()["bias"]


def raked(mix):
    margins = pd.Series([0.3, 0.7], TABLE.index), pd.Series([0.2, 0.3, 0.5], TABLE.columns)
    return pr.rake(TABLE, *map(mix, margins)).eval(mode="FAST_COMPILE")


def calibrated(mix):
    terms, weights = DATA[["y", "age"]], mix(DATA["w"])
    targets = mix(pd.Series({"y": 1.2, "age": 44.0}))
    return pr.calibrate(terms, weights, targets).eval(mode="FAST_COMPILE")


CALLS = {
    "weight": lambda mix: numbers(fitted(weight=mix(DATA["w"]))),
    "weight in xarray": lambda mix: numbers(fitted(weight=xr.DataArray(mix(DATA["w"])))),
    "refreshment": lambda mix: numbers(fitted(refreshment=mix(DATA["id"] >= 240))),
    "interaction": lambda mix: numbers(
        fitted(interaction=mix(pd.Series({"y_1 * y_2": 0.05, "abs(y_2 - y_1)": -0.1})))
    ),
    "coefficients": lambda mix: FIT.wald_test(mix(MATRIX.loc["b"])).statistic,
    "matrix": lambda mix: FIT.wald_test(mix(MATRIX.T).T).statistic,
    "value by row": lambda mix: FIT.wald_test(MATRIX, mix(pd.Series({"a": 0, "b": 2}))).statistic,
    "value by name": lambda mix: FIT.wald_test(NAMES, mix(FIT.params + 0.1)).statistic,
    "expressions": lambda mix: pr.derive(
        FIT, mix(pd.Series({"a": "2 * `mean(y_1)`", "b": "`mean(y_2)`"}))
    ).params.sort_index(),
    **{x.__name__: x for x in (wide, replicated, missing, moments, studied, raked, calibrated)},
}


@cache
def in_order(name):
    return CALLS[name](lambda labelled: labelled)


@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=2)
@given(st.integers(0, 99))
def test_permuting_changes_nothing(name, seed):
    def mix(labelled):
        shuffled = labelled.sample(frac=1, random_state=seed)
        return shuffled[::-1] if shuffled.index.equals(labelled.index) else shuffled

    assert_allclose(CALLS[name](mix), in_order(name), rtol=1e-6)
