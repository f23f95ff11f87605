"""Summaries' tests, and the table for a paper."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
import statsmodels.formula.api as smf
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose

import pymc_raking as pr
from tests.helpers import draws_of, model, samples, survey
from tests.pages import ROOT

HOSTILE = [r"50% & $x_1$ #2 {a} ~^ \input{x}", "[1] *a* _b_ `c` | <b>é</b> &amp; a--b ≥ 3"]
REGRESSION = pr.Regression("y_2 ~ y_1 + g")


@pytest.fixture(scope="module")
def own():
    return model(survey(), invariant="g", density=pr.Empirical())


@pytest.fixture(scope="module")
def fit(own):
    return own.fit(REGRESSION)


@pytest.fixture(scope="module")
def hostile(fit):
    return pr.table(parameters=dict(zip(["y_1", "g"], HOSTILE, strict=True)), **{HOSTILE[1]: fit})


def cells(html):
    rows = ElementTree.fromstring(f"<div>{html}</div>").iter("tr")
    return [[cell.text or "" for cell in row] for row in rows]


def test_statistics_and_p_values_equal_those_of_least_squares():
    data = survey()
    options = {"invariant": "g", "assumption": "mcar", "density": pr.Empirical()}
    found = model(data, cluster="psu", **options).fit(REGRESSION).summary().table
    stayers = samples(data)[2]
    expected = smf.ols("y_2 ~ y_1 + g", stayers).fit(
        cov_type="cluster", cov_kwds={"groups": stayers["psu"]}, use_t=True
    )
    assert_allclose(found["statistic"], expected.tvalues, rtol=0.02)
    assert found["p_value"]["g"] == pytest.approx(expected.pvalues["g"], rel=0.02)


def test_a_p_value_is_where_the_interval_reaches_zero():
    fit = model(survey(clusters=12), invariant="g", cluster="psu").fit(REGRESSION, check=False)
    p_value = fit.summary().table["p_value"]["g"]
    assert fit.conf_int(1 - p_value).loc["g"].abs().min() == pytest.approx(0, abs=1e-9)
    assert fit.wald_test("g").p_value == pytest.approx(p_value)


def test_each_kind_of_result_has_its_column(own, fit):
    quiet = {"random_seed": 1, "progressbar": False}
    idata = own.sample(REGRESSION, draws=50, **quiet)
    boot = own.bootstrap(pr.Regression("y_2 ~ y_1"), replications=5, **quiet)
    rows = cells(pr.table(fit, idata, short=boot, stars=True, digits=2).to_html())
    slope, counts = draws_of(idata)[:, 1], own._panel.counts
    assert rows[0] == ["", "(1)", "(2)", "short"]
    assert rows[3:5] == [
        [
            "y_1",
            f"{fit.params['y_1']:.2f}***",
            f"{slope.mean():.2f}",
            f"{boot.params['y_1']:.2f}***",
        ],
        ["", *(f"({x:.2f})" for x in (fit.std_errors["y_1"], slope.std(), boot.std_errors["y_1"]))],
    ]
    assert rows[5][::3] == ["g", ""]
    assert rows[7:11] == [
        ["Assumption", *["AN"] * 3],
        ["Density", *["Empirical"] * 3],
        ["Method", "plug-in", "posterior", "bootstrap"],
        ["Stayers", *[str(counts["stayers"])] * 3],
    ]


def test_intervals_bounds_and_other_assumptions():
    data, target = survey(), pr.Mean("d_2 > d_1")
    fit = model(data, "d", link="logit", interaction={"d_1 != d_2": -0.2}).fit(target)
    bounds = model(data, "d").bounds(target)
    rows = cells(pr.table(fit, bounds, prob=0.9).to_html())
    assert rows[1][2] == f"{bounds.lower.item():.3f} to {bounds.upper.item():.3f}"
    assert rows[2][1:] == [
        "[{:.3f}, {:.3f}]".format(*x.conf_int(0.9).iloc[0]) for x in (fit, bounds)
    ]
    assert [row[1] for row in rows[3:6]] == ["AN", "logit", "d_1 != d_2: -0.2"]


def test_a_small_coefficient_does_not_round_to_zero(fit):
    rows = cells(pr.table(pr.derive(fit, {"per million": "y_1 / 1e6"})).to_html())
    assert float(rows[2][1].strip("()")) == pytest.approx(fit.std_errors["y_1"] / 1e6, rel=0.05)


def test_labels_stay_text_in_html_and_markdown(hostile):
    as_markdown = MarkdownIt().enable(["table", "strikethrough"]).render(hostile.to_markdown())
    for rows in map(cells, (hostile.to_html(), as_markdown)):
        assert [rows[0][1], rows[1][0], rows[3][0]] == [HOSTILE[1], *HOSTILE]


def test_labels_stay_text_in_latex(hostile, tmp_path):
    latex = hostile.to_latex()
    assert {len(re.findall(r"(?<!\\)&", x)) for x in latex.splitlines() if " & " in x} == {1}
    assert not re.search(r"(?<!\\)[%#_~^<>|]|\\input|^\[", latex.replace(r"$\geq$", ""), re.M)
    if shutil.which("pdflatex"):
        page = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
        (tmp_path / "page.tex").write_text(page, "utf-8")
        command = ["pdflatex", "-halt-on-error", "-draftmode", "page.tex"]
        assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_mistakes_name_their_cause(fit):
    for arguments, options, message in (
        ([], {}, "at least one"),
        ([fit.params], {}, "Expected a fit"),
        ([fit], {"parameters": ["x"]}, "Choose from 'Intercept'"),
        ([fit], {"digits": -1}, "digits"),
    ):
        with pytest.raises(pr.DataError, match=message):
            pr.table(*arguments, **options)


@pytest.mark.parametrize("name", ["fit_v1_pymc5.nc", "posterior_pymc6.nc"])
def test_results_saved_by_a_release_can_be_derived_and_tabled(name):
    saved = pr.load(ROOT / "tests" / "fixtures" / name)
    first = pr.compare(saved).iloc[0]
    rows = cells(pr.table(pr.derive(saved, {"twice": f"2 * `{first.name}`"})).to_html())
    assert float(rows[1][1]) == pytest.approx(2 * first.iloc[0], abs=1e-3)
    assert rows[3] == ["Assumption", "AN"]
