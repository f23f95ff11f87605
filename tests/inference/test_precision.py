"""Planned standard errors, against closed forms and against samples of the planned size."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from tests.designs import DESIGNS, TERMS
from tests.helpers import SKIPPING, from_counts, lose, model, panel, survey

STAYERS, DROPOUTS = np.array([[400, 100], [150, 250]]), [200, 300]
TABLE = from_counts(STAYERS, DROPOUTS, [440, 360], labels=(0, 1))
CHANGE = pr.Mean("y_2 - y_1")


def test_a_change_in_a_share_has_the_two_binomial_variances():
    plan = model(TABLE).precision(CHANGE, refreshment=[100, 800], panel=[1400, 5000])
    first, second = 0.5 * 0.5, 0.45 * 0.55
    expected = [np.sqrt(first / n + second / m) for n in (1400, 5000) for m in (100, 800)]
    assert list(plan.std_errors.index) == [(1400, 100), (1400, 800), (5000, 100), (5000, 800)]
    assert_allclose(plan.std_errors.iloc[:, 0], expected)
    assert_allclose(plan.floor.iloc[:, 0], np.sqrt(first / np.array([1400, 5000])))
    parts = np.array([first / 1400, second / 800])
    assert_allclose(plan.shares.loc[["panel", "refreshment"]].iloc[:, 0], parts / parts.sum())


def test_before_the_sample_the_stayers_stand_for_it_under_mar():
    own = model(from_counts(STAYERS, DROPOUTS, [], labels=(0, 1)), assumption="mar")
    plan, share = own.precision(CHANGE, refreshment=500), (100 / 500 + 250 / 400) / 2
    expected = np.sqrt(0.25 / 1400 + share * (1 - share) / 500)
    assert plan.std_errors.iloc[0, 0] == pytest.approx(expected, rel=1e-3)
    assert "missing at random" in " ".join(str(plan).split())
    assert own.precision(CHANGE).std_errors.index.unique("refreshment").tolist() == [
        350,
        700,
        1400,
        2800,
    ]


def test_four_copies_of_the_fresh_sample_give_what_was_planned():
    data, target = survey(1500), [pr.Regression("y_2 ~ y_1"), pr.Staying("y_1 + y_2")]
    fresh = data[data["id"] >= 900]
    larger = pd.concat([data, *(fresh.assign(id=fresh["id"] + 1000 * k) for k in (1, 2, 3))])
    options = {"density": pr.Gaussian(), "weight": "w"}
    plan = model(data, **options).precision(target, refreshment=2400)
    assert_allclose(plan.std_errors.iloc[0], model(larger, **options).fit(target).std_errors, 1e-6)


@SKIPPING
@pytest.mark.parametrize("design", DESIGNS)
def test_the_present_sizes_give_the_fit_and_a_plan_comes_near_it(design):
    data, options = DESIGNS[design]
    target, options = [pr.Mean("y_2 > y_1"), pr.Regression("y_2 ~ y_1")], options | {"weight": "w"}
    own = model(data, density=TERMS, **options)
    errors, plan = own.fit(target).std_errors, own.precision(target)
    assert_allclose(plan.std_errors.iloc[0], errors)
    assert_allclose(plan.shares.sum(), 1)
    before = model(data[data["cohort"] == 1], density=TERMS, assumption="mar", **options)
    size = plan.std_errors.index[0][1]
    assert_allclose(before.precision(target, refreshment=size).std_errors.iloc[0], errors, 0.35)


def areas(size, shared, seed=0, clusters=400):
    """Each area has an effect of its own on wave 2."""
    rng = np.random.default_rng(seed)
    psu = rng.integers(clusters, size=size) + (not shared) * clusters * (
        np.arange(size) >= 0.6 * size
    )
    first, effects = rng.normal(size=size), np.random.default_rng(0).normal(0, 0.4, 2 * clusters)
    people = {"psu": psu, "y_1": first, "y_2": first / 2 + effects[psu] + rng.normal(size=size)}
    return lose(people, 0.8, ["y"])


@pytest.mark.parametrize("has_fresh", [True, False])
def test_more_people_in_the_same_clusters_leave_the_clusters_variance(has_fresh):
    data, options = areas(8000, True), {"cluster": "psu", "density": TERMS}
    pilot = (
        model(data, **options)
        if has_fresh
        else model(data.query("id < 4800"), assumption="mar", **options)
    )
    plan = pilot.precision(CHANGE, panel=24_000, refreshment=16_000)
    actual = model(areas(40_000, True, 1), **options).fit(CHANGE).std_errors.iloc[0]
    assert plan.std_errors.iloc[0, 0] == pytest.approx(actual, rel=0.1)
    assert plan.floor.iloc[0, 0] > 0.9 * 0.4 / np.sqrt(400)


def test_separate_clusters_grow_in_number():
    options = {"cluster": "psu", "density": TERMS}
    plan = model(areas(4000, False), **options).precision(CHANGE, panel=9600, refreshment=6400)
    actual = model(areas(16_000, False, 1, 1600), **options).fit(CHANGE).std_errors.iloc[0]
    assert plan.std_errors.iloc[0, 0] == pytest.approx(actual, rel=0.1)
    assert "clusters of its own" in plan.attrs["notes"]


def test_margins_and_a_prior_on_an_interaction_do_not_shrink():
    doubtful = model(TABLE, interaction={"y_1 != y_2": pm.Normal.dist(0, 0.3)})
    plan = doubtful.precision(pr.Mean("y_1 != y_2"), panel=10**9, refreshment=10**9)
    cov = [x.fit(pr.Mean("y_1 != y_2")).cov.iloc[0, 0] for x in (doubtful, model(TABLE))]
    assert plan.std_errors.iloc[0, 0] == pytest.approx(np.sqrt(cov[0] - cov[1]), rel=0.01)
    published = pr.AttritionModel(panel(TABLE), margins=pr.Margins(1, {"y": 0.5}, size=10_000))
    assert "published margins" in published.precision(CHANGE).shares.index


def test_a_users_function_is_planned_by_replicates():
    change = pr.Statistic(lambda x, w: np.average(x["y_2"] - x["y_1"], weights=w), names="change")
    plan = model(TABLE).precision([change, CHANGE], refreshment=[100, 5000], progressbar=False)
    assert_allclose(*plan.std_errors.T.to_numpy(), rtol=0.12)


def test_the_plot_has_the_floor_under_each_curve():
    plan = model(TABLE).precision(CHANGE, refreshment=[100, 800])
    curve, marks, floor, _ = pr.plot_precision(plan).axes[0].lines
    assert_allclose(marks.get_ydata(), plan.std_errors.iloc[:, 0])
    assert floor.get_ydata()[0] == plan.floor.iloc[0, 0] < min(curve.get_ydata())


@pytest.mark.parametrize("size", [0, -5, 0.5, "many", [], [100, np.nan]])
def test_a_size_is_a_number_of_people(size):
    with pytest.raises(pr.DataError, match="takes a number of people"):
        model(TABLE).precision(CHANGE, refreshment=size)
