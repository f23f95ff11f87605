import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from tests.correction.examples import CHANGED, COUNTS, DROPOUTS, FRESH, STAYERS
from tests.helpers import COV, model, survey
from tests.many_waves import long_panel

TARGET, NAME = pr.Mean(CHANGED), f"mean({CHANGED})"


@pytest.fixture(scope="module")
def result():
    return model(COUNTS).sensitivity(TARGET, CHANGED, progressbar=False)


def refit(delta):
    return model(COUNTS, interaction={CHANGED: delta}).fit(TARGET, check=False)


def test_each_row_is_the_fit_under_that_delta(result):
    assert_allclose(result.deltas["ratio"].iloc[[0, 10, 20]], [0.5, 1, 2])
    for delta in result.deltas.index[::5]:
        assert_allclose(result.table.loc[(NAME, delta)], refit(delta).summary().table.iloc[0, :4])


def test_at_a_tipping_point_the_interval_ends_on_the_value(result):
    point = result.tipping_points(0.25).loc[NAME]
    assert point["conclusion"] == "above"
    assert np.isnan(point["negative_delta"])
    assert refit(point["positive_delta"]).conf_int()["lower"].iloc[0] == pytest.approx(
        0.25, abs=3e-4
    )
    assert point["positive_ratio"] == pytest.approx(np.exp(point["positive_delta"]))
    undecided = result.tipping_points(0.31).loc[NAME]
    assert refit(undecided["positive_delta"]).conf_int()["upper"].iloc[0] == pytest.approx(
        0.31, abs=3e-4
    )
    assert refit(undecided["negative_delta"]).conf_int()["lower"].iloc[0] == pytest.approx(
        0.31, abs=3e-4
    )


def test_the_scale_and_the_probabilities_above_one(result):
    total = STAYERS.sum() + DROPOUTS.sum()
    by_first = STAYERS.sum(axis=1) / (STAYERS.sum(axis=1) + DROPOUTS)
    by_second = STAYERS.sum(axis=0) / total / (FRESH / FRESH.sum())
    assert result.attrs["strongest"] == pytest.approx(
        max(x.max() / x.min() for x in (by_first, by_second))
    )
    assert result.attrs["strongest_for"] == "y_2 'b' against 'a'"
    for delta, share in result.deltas["above_one"][::5].items():
        own = refit(delta).attrition
        assert share == pytest.approx(own["weight"][own["stay_probability"] > 1].sum() / len(own))
    assert list(result.deltas["passes_one"].iloc[[10, 20]]) == [False, True]
    logit = model(COUNTS, link="logit").sensitivity(
        TARGET, CHANGED, deltas=[-3, 3], progressbar=False
    )
    assert not logit.deltas["above_one"].any()
    assert "odds of staying" in str(logit)


@pytest.mark.parametrize("density", [None, pr.Empirical()], ids=repr)
def test_the_posterior_follows_the_plug_in(density):
    own, options = model(COUNTS, density=density), {"deltas": [-0.3, 0.3], "progressbar": False}
    fits = own.sensitivity(TARGET, CHANGED, **options).table
    drawn = own.sensitivity(
        TARGET, CHANGED, method="posterior", draws=250, random_seed=1, **options
    )
    assert_allclose(drawn.table, fits, atol=0.004)


def test_one_density_answers_throughout_and_later_waves_count():
    data = long_panel().round({"y": 0})
    found = model(data).sensitivity(
        pr.Mean("y_3 - y_1 > 0"), CHANGED, deltas=[0.2], progressbar=False
    )
    fit = model(data, density=pr.Empirical(), interaction={CHANGED: 0.2}).fit(
        pr.Mean("y_3 - y_1 > 0")
    )
    assert "Empirical() answers" in str(found)
    assert found.table["estimate"].iloc[1] == pytest.approx(fit.params.iloc[0])


@pytest.mark.slow
def test_the_scale_of_a_product_does_not_depend_on_where_zero_is():
    curves = [
        model(survey().eval(f"y = y + {shift}")).sensitivity(COV, "y_1 * y_2", progressbar=False)
        for shift in (50, 500)
    ]
    assert_allclose(*(x.table for x in curves), rtol=1e-4)
    assert np.ptp(curves[0].table["estimate"]) > 4 * curves[0].table["std_error"].max()


def test_a_curve_that_cannot_move_says_so():
    found = model(survey()).sensitivity(
        pr.Mean("y_2"), "y_1 * y_2", deltas=[0.01], progressbar=False
    )
    assert "Nothing moves" in str(found)


def test_deltas_without_an_answer_are_blank():
    own = model(survey(), density=pr.Empirical("y"))
    with pytest.warns(pr.RakingWarning, match="1 of the deltas have no answer.*per unit"):
        found = own.sensitivity(COV, "y_1 * y_2", deltas=[0.01, 1e4], progressbar=False)
    assert list(found.table["estimate"].isna()) == [False, False, True]


def test_the_plot_shows_the_curve_and_its_marks(result):
    figure = pr.plot_sensitivity(result, value=0.25)
    figure.canvas.draw()
    lines = {line.get_label().split()[0]: line.get_xydata() for line in figure.axes[0].lines}
    assert_allclose(lines["estimate"][:, 1], result.table["estimate"])
    assert_allclose(
        lines["tipping"], [[result.tipping_points(0.25)["positive_delta"].iloc[0], 0.25]]
    )
    assert_allclose(lines["strongest"][:, 0], np.log(result.attrs["strongest"]))
    assert "probabilities pass one" in [x.get_text() for x in figure.legends[0].texts]
    plt.close(figure)


def test_all_assumptions_side_by_side():
    forms = [{"assumption": "mcar"}, {"assumption": "mar"}, {}, {"link": "logit"}]
    results = [model(COUNTS, **x).fit(TARGET) for x in forms]
    doubtful = model(COUNTS, interaction={CHANGED: pm.Normal.dist(0, 0.1)})
    results += [refit(-0.2), doubtful.sample(TARGET, progressbar=False), doubtful.bounds(TARGET)]
    table = pr.compare(*results)
    labels = ["mcar", "mar", "an", "an logit", "an delta=-0.2", "an prior on delta", "none"]
    assert list(table.columns.unique(0)) == labels
    assert table["none", "upper_bound"].iloc[0] == results[-1].upper.iloc[0]
    (ax,) = pr.plot_forest(*results).axes
    assert ax.get_yticklabels()[3].get_text() == "AN logit, plug-in"
    bar = ax.collections[-1].get_segments()[0][:, 0]
    assert_allclose(bar, [*results[-1].lower, *results[-1].upper])
    plt.close("all")


@pytest.mark.parametrize(
    ("expression", "options", "message"),
    [
        ("y_1 == y_1", {}, "cannot matter"),
        ({CHANGED: 1}, {}, "must be text"),
        (CHANGED, {"deltas": ["a"]}, "deltas="),
        (CHANGED, {"deltas": [np.nan]}, "deltas="),
        (CHANGED, {"draws": 10}, "method='posterior'"),
    ],
)
def test_bad_options_name_their_cause(expression, options, message):
    with pytest.raises(pr.DataError, match=message):
        model(COUNTS).sensitivity(TARGET, expression, **options)
