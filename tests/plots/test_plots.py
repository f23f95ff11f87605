import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_raking as pr
from tests.helpers import COV, model, panel, samples, survey
from tests.many_waves import likert_people, long_panel

LABELS = {
    "low": r"$\notmath$",
    "mid": "<b>x</b>",
    "high": "a very long label that goes on and on and on",
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    return survey().assign(c=lambda x: x["c"].map(LABELS))


def drawn(figure):
    figure.canvas.draw()
    return [ax for ax in figure.axes if ax.get_title() or len(figure.axes) == 1]


def test_compare_draws_the_posterior_and_the_normal(data):
    own, target = model(data, "c"), [pr.Transition("c"), pr.Mean("c_1 == c_2")]
    fit, idata = own.fit(target), own.sample(target, random_seed=1, progressbar=False)
    axes = drawn(pr.plot_compare(fit, idata))
    assert len(axes) == 10
    for ax, estimate, error in zip(axes, fit.params, fit.std_errors, strict=True):
        posterior, normal = (line.get_data() for line in ax.lines)
        assert_allclose(normal[1], stats.norm(estimate, error).pdf(normal[0]))
        assert np.average(posterior[0], weights=posterior[1]) == pytest.approx(
            estimate, abs=0.2 * error
        )
    assert [
        ax.get_title() for ax in drawn(pr.plot_compare(fit, idata, parameters="mean(c_1 == c_2)"))
    ] == ["mean(c_1 == c_2)"]
    with pytest.raises(pr.DataError, match="plot_forest"):
        pr.plot_compare(fit)


def test_forest_shows_each_interval(data):
    fits = [model(data, assumption=name).fit(COV) for name in ("mcar", "an")]
    (ax,) = drawn(pr.plot_forest(*fits))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["MCAR", "AN"]
    for fit, lines in zip(fits, ax.collections, strict=True):
        assert_allclose(lines.get_segments()[0][:, 0], fit.conf_int().iloc[0])


def test_attrition_plots_show_the_data(data):
    fit = model(data, "c").fit(pr.Transition("c"))
    first, fresh, wide = samples(data)
    target = fresh["c"].value_counts(normalize=True).sort_index()
    (ax,) = drawn(pr.plot_margins(fit, "c_2"))
    assert_allclose([bar.get_height() for bar in ax.patches], target)
    assert_allclose(ax.lines[1].get_ydata(), target)

    (ax,) = drawn(pr.plot_staying(fit, "c_1"))
    asked = first["c"].value_counts().sort_index()
    rate = wide["c_1"].value_counts().sort_index() / asked
    assert_allclose(ax.lines[1].get_ydata(), rate)
    upper = [segment[1, 1] for segment in ax.collections[0].get_segments()]
    assert_allclose(upper, rate * np.exp(1.96 * np.sqrt((1 - rate) / (rate * asked))))

    raked = drawn(pr.plot_joint(fit, "c"))[1].collections[0].get_array()
    assert_allclose(raked.sum(axis=0), 100 * target)
    (ax,) = drawn(pr.plot_weights(fit))
    assert sum(bar.get_height() for bar in ax.patches) == len(wide)


def test_continuous_variables_and_saved_fits(data, tmp_path):
    model(data, ["y", "d"], invariant="age", weight="w").fit(COV).save(
        tmp_path / "fit.nc", include_units=True
    )
    fit = pr.load(tmp_path / "fit.nc")
    for plot in (pr.plot_margins, pr.plot_staying):
        assert [ax.get_title() for ax in drawn(plot(fit))] == ["age", "y_1", "y_2", "d_1", "d_2"]
    assert drawn(pr.plot_joint(fit, "y"))[1].collections[0].get_array().sum() == pytest.approx(100)


def test_coverage():
    study = pr.simulate.run_study(
        pr.simulate.discrete(),
        1000,
        replications=10,
        methods=["plug-in", "naive"],
        random_seed=1,
        progressbar=False,
    )
    (ax,) = drawn(pr.plot_coverage(study))
    assert [bars[0].get_xdata()[0] for bars in ax.containers] == study.summary()[
        "coverage"
    ].tolist()


def test_plots_cover_all_waves():
    data = long_panel(refreshed=[3], people=likert_people)
    fit = model(data, discrete="y").fit(pr.Mean("y_3 - y_1"))
    for plot in (pr.plot_margins, pr.plot_staying):
        assert [ax.get_title() for ax in drawn(plot(fit, "y"))] == ["y_1", "y_2", "y_3"]
    for waves, (rows, columns) in ((None, (1, 3)), ((2, 3), (2, 3))):
        ax = drawn(pr.plot_joint(fit, "y", waves=waves))[1]
        both = (
            fit.resample(200_000, random_seed=0)
            .value_counts([f"y_{rows}", f"y_{columns}"], sort=False)
            .sort_index()
        )
        assert_allclose(ax.collections[0].get_array(), both.unstack(fill_value=0) / 2000, atol=0.3)
        assert ax.get_xlabel() == f"y, wave {columns}"
    with pytest.raises(pr.DataError, match="from 1 to 3"):
        pr.plot_joint(fit, "y", waves=(1, 4))


def test_many_coefficients_share_one_forest(data):
    data = data.assign(y=data["y"] + 100, region=data["psu"] % 13)
    own = model(data, invariant="region", discrete="region", density=pr.Empirical())
    fit = own.fit(pr.Regression("y_2 ~ I(y_1 - 100) + C(region) + I((y_1 - 100)**2)"), check=False)
    (ax,) = drawn(pr.plot_forest(fit))
    assert [label.get_text() for label in ax.get_yticklabels()] == list(fit.params.index)
    assert_allclose([x.get_segments()[0][:, 0] for x in ax.collections], fit.conf_int())
    assert fit.conf_int().iloc[1:].max(axis=None) < ax.get_xlim()[1] < 2
    assert float(ax.texts[0].get_text().split()[0]) == pytest.approx(fit.params.iloc[0], abs=0.01)


@pytest.mark.parametrize("target", [pr.Transition("c"), pr.Mean("c_1 == c_2")])
def test_transitions_of_the_stayers_beside_the_corrected(data, target):
    own, wide = model(data, "c"), samples(data)[2]
    axes = drawn(pr.plot_transitions(own.fit(target), "c"))
    before, after, change = (ax.collections[0].get_array() for ax in axes)
    assert_allclose(before, 100 * pd.crosstab(wide["c_1"], wide["c_2"], normalize="index"))
    assert_allclose(after.ravel(), 100 * own.fit(pr.Transition("c")).params, rtol=1e-6)
    assert_allclose(change, after - before)
    with pytest.raises(pr.DataError, match="Use plot_joint"):
        pr.plot_transitions(model(data).fit(COV), "y")


def test_flow_counts_who_entered_stayed_and_left():
    data = long_panel()
    figure = pr.plot_flow(panel(data, cohort="cohort"))
    stayed, entered, left = ([x.get_height() for x in own] for own in drawn(figure)[0].containers)
    asked = data[data["cohort"] == 1].groupby("wave").size()
    assert stayed == [0, *asked.iloc[1:]]
    assert entered == data.groupby("cohort")["id"].nunique().tolist()
    assert left == [0, *np.diff(asked)]
