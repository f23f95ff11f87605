"""Imputed copies in each layout, and what their small number does to tests and intervals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pymc_raking as pr
from tests.helpers import assert_same_fit, model
from tests.many_waves import impute, likert_people, long_panel, skip_items

COMPLETE = long_panel(2, n=300, fresh=200)
SKIPPED = skip_items(COMPLETE)
COPIES = impute(SKIPPED, 4)
TARGET = [pr.Mean("y_2 - y_1"), pr.Mean("y_1"), pr.Covariance("y_1", "y_2")]
DRAWN = {"replications": 24, "random_seed": 1, "progressbar": False, "check": False}


def modelled(data, **options):
    options |= {"imputation": "copy"} if "copy" in data or "_1_y" in data else {}
    return model(data, **{"density": pr.Empirical("y"), "weight": "w"} | options)


def fitted(data, **options):
    return modelled(data, **options).fit(TARGET, check=False)


def assert_same_inference(first, second):
    assert_same_fit(first, second)
    assert_allclose(first.summary().table, second.summary().table, rtol=1e-6)
    assert_allclose(*(x.wald_test(np.eye(3), [0.1, 0.1, 0.5]).p_value for x in (first, second)))


@settings(max_examples=10)
@given(
    st.one_of(
        st.lists(st.integers(0, 10**18), min_size=4, max_size=4, unique=True),
        st.permutations([0, 1, 2, 3]),
        st.permutations(["a", "b", "m10", "m9"]),
    ),
    st.integers(0, 99),
)
def test_the_numbers_and_the_order_of_the_copies_change_nothing(labels, seed):
    data = COPIES.assign(w=COPIES["w"] ** (1 / COPIES["copy"]))
    renamed = data.assign(copy=np.array(labels)[data["copy"] - 1]).sample(frac=1, random_state=seed)
    assert_same_inference(*(fitted(x, cluster="psu") for x in (renamed, data)))


@settings(max_examples=6)
@given(st.integers(2, 6), st.sampled_from([None, "psu"]))
def test_identical_copies_give_the_result_without_imputations(copies, cluster):
    stacked = pd.concat([COMPLETE.assign(copy=k) for k in range(copies)])
    assert_same_inference(*(fitted(x, cluster=cluster) for x in (stacked, COMPLETE)))


def test_identical_copies_give_the_same_bootstrap_bounds_and_test():
    data = long_panel(2, n=300, fresh=200, people=likert_people)
    both = [
        modelled(x, discrete="y") for x in (pd.concat([data.assign(copy=k) for k in "ab"]), data)
    ]
    assert_allclose(*(x.bootstrap(TARGET, **DRAWN).conf_int() for x in both))
    assert_allclose(*(x.bounds(pr.Mean("y_2 > y_1")).conf_int() for x in both))
    assert_allclose(*(x.test_ignorability().p_value for x in both))


def test_statas_layouts_equal_whole_copies():
    original, right = SKIPPED.assign(copy=0), fitted(COPIES)
    incomplete = np.tile(SKIPPED["y"].isna(), 4)
    side_by_side = {f"_{k}_y": own["y"].to_numpy() for k, own in COPIES.groupby("copy")}
    for layout in (
        pd.concat([original, COPIES]),
        pd.concat([original, COPIES[incomplete]]),
        SKIPPED.assign(**side_by_side),
    ):
        assert_same_fit(fitted(layout), right)


def test_each_copy_has_its_own_design_and_d1_is_as_published():
    data = COPIES.assign(w=COPIES["w"] ** COPIES["copy"])
    alone = [fitted(own.drop(columns="copy")) for _, own in data.groupby("copy")]
    estimates, within = np.array([x.params for x in alone]), np.mean([x.cov for x in alone], axis=0)
    between, fit = (1 + 1 / 4) * np.cov(estimates.T), fitted(data)
    assert_allclose(fit.params, estimates.mean(axis=0))
    assert_allclose(fit.cov, within + between)
    null = fit.params + fit.std_errors
    increase, gap = np.trace(np.linalg.solve(within, between)) / 3, fit.std_errors.to_numpy()
    d1 = gap @ np.linalg.solve(within, gap) / 3 / (1 + increase)
    freedom = 4 + (9 - 4) * (1 + (1 - 2 / 9) / increase) ** 2
    assert fit.wald_test(np.eye(3), null).p_value == pytest.approx(stats.f.sf(d1, 3, freedom))


def test_one_restriction_agrees_with_the_summary():
    fit = fitted(COPIES, cluster="psu")
    tests = [fit.wald_test(name).p_value for name in fit.params.index]
    assert_allclose(tests, fit.summary().table["p_value"])


def test_two_copies_far_apart_widen_every_interval():
    data = long_panel(2, n=300, fresh=200, people=likert_people)
    raised = np.minimum(data["y"] + (data["wave"] == 1) * (data["id"] % 2), 2)
    own = modelled(pd.concat([data.assign(copy=1), data.assign(copy=2, y=raised)]), discrete="y")
    target = pr.Mean("y_1")
    fit = own.fit(target, check=False)
    widths = [
        np.ptp(x.conf_int().to_numpy())
        for x in (fit, own.bounds(target), own.bootstrap(target, **DRAWN | {"replications": 100}))
    ]
    assert widths[0] > 8 * fit.std_errors.iloc[0]
    assert_allclose(widths, widths[0], rtol=0.25)
