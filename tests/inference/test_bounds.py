"""Bounds under no assumption, against a linear program over the whole population."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import pymc_raking as pr
from tests.correction.examples import CHANGED, COUNTS, DROPOUTS, FRESH, STAYERS
from tests.helpers import COV, from_counts, lose, model, survey
from tests.many_waves import impute, long_panel, skip_items

NUMBERS = COUNTS.assign(y=COUNTS["y"].map({"a": 0, "b": 1, "c": 5}))
VALUES = np.array([0, 1, 5])


def extremes(cost, stayers=STAYERS, dropouts=DROPOUTS, fresh=FRESH):
    """Over all tables with both margins that hold at least the stayers in every cell."""
    total, ones = stayers.sum() + dropouts.sum(), np.ones(3)
    margins = np.vstack([np.kron(np.eye(3), ones), np.kron(ones, np.eye(3))])
    shares = np.r_[(stayers.sum(axis=1) + dropouts) / total, fresh / fresh.sum()]
    limits = [(x / total, None) for x in stayers.ravel()]
    return np.array(
        [
            s * linprog(s * cost.ravel(), A_eq=margins, b_eq=shares, bounds=limits).fun
            for s in (1, -1)
        ]
    )


def ends(bounds):
    return np.column_stack([bounds.lower, bounds.upper])


@pytest.mark.slow
@pytest.mark.other_stack
def test_bounds_are_those_of_the_linear_program():
    first = (STAYERS.sum(axis=1) + DROPOUTS) / (STAYERS.sum() + DROPOUTS.sum())
    cells = np.eye(9).reshape(9, 3, 3)
    expected = [extremes(cell) / first[k // 3] for k, cell in enumerate(cells)]
    expected += [extremes(1 - np.eye(3)), extremes(np.abs(VALUES - VALUES[:, None]))]
    expected += [extremes(np.outer(VALUES, VALUES)) - first @ VALUES * (FRESH @ VALUES / 1000)]
    target = [pr.Transition("y"), pr.Mean(CHANGED), pr.Mean("abs(y_2 - y_1)"), COV]
    bounds = model(NUMBERS, discrete="y").bounds(target, progressbar=False)
    assert_allclose(ends(bounds), expected, atol=1e-9)
    logit, interval = (
        model(NUMBERS, discrete="y", link="logit").fit(target).params,
        bounds.conf_int(),
    )
    assert (interval["lower"] < bounds.lower).all() and (bounds.upper < interval["upper"]).all()
    assert logit.between(bounds.lower, bounds.upper).all()
    assert (bounds.conf_int(0.5)["lower"] > interval["lower"]).all()


def test_invariant_variables_narrow_the_bounds():
    other = (
        np.array([[150, 40, 10], [40, 250, 50], [10, 60, 100]]),
        np.array([20, 40, 330]),
        np.array([420, 380, 200]),
    )
    parts = [(STAYERS, DROPOUTS, FRESH), other]
    data = pd.concat(
        from_counts(*x).assign(g=k).eval("id = id + 9000 * g") for k, x in enumerate(parts)
    )
    by_group = np.array([extremes(1 - np.eye(3), *x) for x in parts])
    own = model(data, invariant="g")
    bounds = own.bounds([pr.Mean(CHANGED), pr.Mean(CHANGED, by="g")], progressbar=False)
    assert_allclose(ends(bounds), [np.array([14, 11]) / 25 @ by_group, *by_group], atol=1e-9)
    assert "within groups of 'g'" in str(bounds)


@pytest.mark.parametrize(
    "design", [{}, {"weight": "w", "cluster": "psu"}], ids=["simple", "clusters"]
)
@pytest.mark.slow
@pytest.mark.other_stack
def test_what_the_margins_decide_has_no_width_and_the_usual_interval(design):
    own = model(survey(), density=pr.Empirical("y"), **design)
    target = [pr.Mean("y_2 - y_1"), pr.Mean("y_1")]
    bounds, fit = own.bounds(target, progressbar=False), own.fit(target)
    assert_allclose(ends(bounds), np.column_stack([fit.params] * 2), atol=2e-3)
    assert (np.abs(bounds.conf_int() - fit.conf_int()).max(axis=1) < 0.2 * fit.std_errors).all()


@pytest.mark.study
def test_continuous_answers_approach_the_extreme_couplings():
    rng = np.random.default_rng(0)
    first, noise = rng.normal(size=(2, 30_000))
    data = lose({"y_1": first, "y_2": 0.6 * first + 0.8 * noise}, 0.7, ["y"])
    bounds = model(data).bounds(COV, progressbar=False)
    assert_allclose(ends(bounds)[0], [0.7 * 0.6 - 0.3, 0.7 * 0.6 + 0.3], atol=0.03)
    assert "nearest possible" in " ".join(str(bounds).split())


def test_a_negative_margin_gives_way_to_the_nearest_possible():
    bounds = model(from_counts(STAYERS, DROPOUTS, [460, 350, 190])).bounds(pr.Transition("y"))
    assert (bounds.lower >= 0).all() and (bounds.lower <= bounds.upper + 1e-12).all()
    assert bounds.upper["y: c -> c"] == pytest.approx(195 / 420)
    assert bounds.conf_int().loc["y: c -> c", "upper"] > 195 / 420 + 0.04


@pytest.mark.slow
@pytest.mark.other_stack
def test_designs_skipped_questions_and_later_waves():
    data, target = long_panel(n=1500, fresh=1500).round({"y": 0}), pr.Mean("y_2 > y_1")
    data = data.assign(**{f"rep{k}": data["w"] * (data["psu"] != k) for k in range(40)})
    whole = model(data, weight="w", cluster="psu").bounds(target)
    two = model(data.query("wave < 3"), weight="w", cluster="psu").bounds(target)
    assert whole.conf_int().equals(two.conf_int())
    replicated = model(data, weight="w", replicates=pr.Replicates("^rep", type="JK1")).bounds(
        target
    )
    assert_allclose(replicated.conf_int(), whole.conf_int(), atol=0.01)
    gaps = skip_items(data.query("wave < 3"))
    for own in (
        model(gaps, invariant="x", item_nonresponse="weight", weight="w"),
        model(impute(gaps, 3).round({"y": 0}), imputation="copy", weight="w"),
    ):
        assert_allclose(ends(own.bounds(target)), ends(whole), atol=0.04)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (pr.Quantile("y_2", 0.5), "a Mean, a Transition or a Covariance"),
        (pr.FixedEffects("y ~ d"), "model.sensitivity"),
        (pr.Mean("d_2", by="d_2 != d_1"), "both waves at once"),
        (pr.Covariance("d_1 * d_2", "d_1 * d_2"), "both waves at once"),
        (pr.Mean("y_2 * d_2 > y_1"), "one continuous variable"),
        (pr.Mean("age * d_1 * d_2"), "by='age > 50'"),
        (pr.Mean("y_3 > y_1"), "two waves"),
    ],
    ids=str,
)
def test_other_targets_are_refused(target, message):
    with pytest.raises(pr.DataError, match=message):
        model(survey(), ["y", "d"], invariant="age").bounds(target)


@pytest.mark.filterwarnings("ignore:numItermax")
def test_a_transport_problem_that_stops_short_is_an_error(monkeypatch):
    monkeypatch.setattr("pymc_raking.inference.bounds._MOST_PIVOTS", 1)
    with pytest.raises(pr.ConvergenceError, match="transport problem"):
        model(NUMBERS, discrete="y").bounds(COV)
