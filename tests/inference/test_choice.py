import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from pymc_raking.graphs.compat import groups_of
from tests.helpers import (
    COV,
    assert_same_fit,
    draws_of,
    from_counts,
    lose,
    model,
    panel,
    samples,
    survey,
)
from tests.validation import processes

QUIET = {"random_seed": 1, "progressbar": False}
ROSE = pr.Mean("y_2 > y_1")
BOTH_NUMBERS = r"differs from Empirical.*\(0\.\d+ ± .*; Empirical: 0\.\d+ ± .*density=Empirical"


def likert():
    data = survey()
    return data.assign(y=data["y"].round().clip(0, 3))


def warnings_of(call):
    with collecting_warnings() as messages:
        call()
    return " ".join(messages)


def test_a_true_family_is_kept_with_its_own_numbers():
    target = [COV, pr.Mean("y_2 - y_1")]
    fit = model(survey()).fit(target)
    assert fit.attrs["density"] == "Gaussian()"
    assert fit.params.equals(model(survey(), density=pr.Gaussian()).fit(target).params)


def test_precision_from_a_shape_is_for_those_who_name_the_family():
    default, named = (
        model(survey(), density=x).fit(pr.Mean("y_2 > 3")) for x in (None, pr.Gaussian())
    )
    assert default.attrs["density"] == "Empirical()"
    assert named.std_errors.iloc[0] < 0.85 * default.std_errors.iloc[0]
    assert re.search(r"shape leaves \d+% of the standard error", " ".join(named.summary().notes))


SLOPES = pr.Regression("y_2 ~ y_1", by="g")
GAP = "`y_1 | g=1` - `y_1 | g=0`"


def test_a_named_family_warns_of_each_contrast_that_it_fixes(tmp_path):
    own = model(survey(), invariant="g", density=pr.Gaussian())
    variances = pr.Covariance("y_2", "y_2", by="g")
    message = warnings_of(lambda: own.fit([SLOPES, variances]))
    assert f"fixes these contrasts whatever the data: {GAP} (0 ± 0; Empirical: " in message
    assert "`cov(y_2, y_2 | g=1)` - `cov(y_2, y_2 | g=0)` (0 ± 0" in message
    own.fit(SLOPES, check=False).save(tmp_path / "fit.nc")
    fit = pr.load(tmp_path / "fit.nc")
    assert pr.derive(fit, {"gap": GAP}).std_errors.isna().all()
    assert pr.derive(fit, {"sum": GAP.replace("-", "+")}).std_errors.notna().all()
    with pytest.raises(pr.DataError, match="the family fixes that"):
        fit.wald_test(GAP)


def test_a_resample_of_the_default_stays_on_the_scale():
    data = survey(3000)
    people = model(data.assign(y=data["y"].clip(-1, 3))).fit(pr.Mean("y_2")).resample(5000)
    assert people["y_2"].between(-1, 3).all()


@pytest.mark.parametrize(
    ("make", "target", "reason"),
    [
        (lambda: panel(likert()), ROSE, "data reject"),
        (lambda: panel(likert()), pr.Mean("y_2 == 0"), "data reject"),
        (lambda: panel(survey(), invariant="g"), SLOPES, "fixes these contrasts"),
        (lambda: panel(survey(), invariant="g"), pr.Regression("y_2 ~ y_1 * g"), "fixes"),
        (
            lambda: panel(survey().assign(h=lambda x: 1 - x["g"]), invariant=["g", "h"]),
            COV,
            "collinear",
        ),
        (lambda: processes.heavy_tails().draw(3000, random_seed=2), COV, "data reject"),
    ],
)
def test_fit_sample_and_bootstrap_give_way_alike_and_say_why(make, target, reason):
    default, empirical = (pr.AttritionModel(make(), density=x) for x in (None, pr.Empirical()))
    fit = default.fit(target)
    assert_same_fit(fit, empirical.fit(target))
    assert reason in fit.attrs["density_choice"]
    assert fit.attrs["density_choice"] in fit.summary().notes
    idata = default.sample(target, draws=5, **QUIET)
    bootstrap = default.bootstrap(target, replications=2, check=False, **QUIET)
    assert (
        idata.attrs["density_choice"]
        == bootstrap.attrs["density_choice"]
        == fit.attrs["density_choice"]
    )
    assert_allclose(draws_of(idata), draws_of(empirical.sample(target, draws=5, **QUIET)))
    assert_allclose(draws_of(default.push(idata, target, progressbar=False)), draws_of(idata))


@pytest.mark.parametrize(
    "call",
    [
        lambda: model(likert(), density=pr.Gaussian()).fit(ROSE),
        lambda: model(likert(), density=pr.Chain()).sample(ROSE, draws=5, **QUIET),
        lambda: model(likert(), density=pr.Gaussian()).bootstrap(ROSE, replications=2, **QUIET),
        lambda: model(likert(), grid=pr.Grid()).fit(ROSE),
        lambda: model(likert()).to_pymc(ROSE),
        lambda: model(likert()).push(
            model(likert(), density=pr.Gaussian()).sample(pr.Mean("y_2"), draws=5, **QUIET),
            ROSE,
            progressbar=False,
        ),
    ],
)
@pytest.mark.slow
def test_a_named_or_needed_family_warns_with_both_numbers(call):
    assert re.search(BOTH_NUMBERS, warnings_of(call))


def test_only_the_parameter_that_differs_is_named():
    own = model(likert(), density=pr.Gaussian())
    advice = own.fit([pr.Mean("y_2"), ROSE], check=False).diagnostics().checks["advice"]
    assert "y_2 > y_1" in advice["agreement with Empirical"]
    assert "mean(y_2)" not in advice["agreement with Empirical"]


def test_a_forced_parameter_has_no_p_value(tmp_path):
    own = model(survey(), invariant="g", density=pr.Gaussian())
    own.fit(pr.Regression("y_2 ~ y_1 * g"), check=False).save(tmp_path / "fit.nc")
    fit = pr.load(tmp_path / "fit.nc")
    assert fit.conf_int().isna().all(axis=1).tolist() == [False, False, False, True]
    assert fit.wald_test("y_1").p_value < 1e-6
    for restrictions in ("y_1:g", ["y_1", "y_1:g"]):
        with pytest.raises(pr.DataError, match=r"fixes 'y_1:g'.*Empirical"):
            fit.wald_test(restrictions)


def test_harmless_misfit_is_a_note_but_its_weights_warn(tmp_path):
    skewed, target = processes.lognormal().draw(4000, random_seed=1), pr.Mean("y_2 - y_1")
    named = pr.AttritionModel(skewed, density=pr.Gaussian())
    fit = named.fit(target)
    assert "does not move these estimates" in repr(fit.summary().notes)
    assert "does not move" in named.sample(target, draws=5, **QUIET).attrs["notes"]
    fit.save(tmp_path / "fit.nc", include_units=True)
    for result in (fit, pr.load(tmp_path / "fit.nc")):
        with pytest.warns(pr.RakingWarning, match="weights to export, use density=Empirical"):
            _ = result.weights
    assert "Empirical" in warnings_of(lambda: named.fit(target, method="weights"))
    weighted = pr.AttritionModel(skewed).fit(target, method="weights")
    assert_allclose(weighted.params, fit.params, atol=1e-6)
    assert len(weighted.weights) == skewed.counts["stayers"]


def with_unseen_level(count, labels="abc"):
    stayers = [[300, 100, 0], [100, 300, 0], [0, 0, 0]]
    return from_counts(stayers, [100, 90, count], [500, 490, count], labels)


def test_rare_levels_that_no_stayer_has_are_pooled():
    own, target = model(with_unseen_level(5)), pr.Transition("y")
    pooled = model(with_unseen_level(5).replace({"y": {"c": "a"}})).fit(target)
    with pytest.warns(pr.RakingWarning, match="Level 'c' of 'y'.*pooled with 'a'.*0.50%"):
        fit = own.fit(target)
    assert_allclose(fit.params[pooled.params.index], pooled.params)
    assert "pooled" in warnings_of(lambda: own.sample(target, draws=5, **QUIET))
    numeric = model(with_unseen_level(5, [1, 8, 9]), discrete="y")
    assert "pooled with 8" in warnings_of(lambda: numeric.fit(pr.Mean("y_2")))


def test_errors_recommend_empirical_only_where_it_has_an_answer():
    target = pr.Transition("y")
    with pytest.raises(pr.SupportError, match="density=Empirical"):
        model(with_unseen_level(5), density=pr.Categorical()).fit(target)
    for density in (None, pr.Categorical(), pr.Empirical()):
        with pytest.raises(pr.SupportError, match=r"Level 'c'.*model.sample with") as caught:
            model(with_unseen_level(11), density=density).fit(target)
        assert "Empirical" not in str(caught.value)
    remedy = model(with_unseen_level(11), density=pr.Categorical())
    assert "prior decides" in warnings_of(lambda: remedy.sample(target, draws=5, **QUIET))


def test_a_ratio_that_is_undefined_for_some_respondents_is_refused():
    with pytest.raises(pr.DataError, match="undefined for some values"):
        model(likert()).fit(pr.Mean("y_2 / y_1"))


def many_controls(n=2500):
    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(14)]
    people = {name: rng.integers(2, size=n) for name in names[2:]}
    people |= {name: rng.normal(size=n) for name in names[:2]}
    people["y_1"] = people["x0"] + people["x2"] + rng.normal(size=n)
    people["y_2"] = 0.5 * people["y_1"] + people["x3"] + rng.normal(size=n)
    people |= {"w": rng.uniform(0.5, 2, n), "psu": rng.integers(40, size=n)}
    stay = np.exp(-0.02 * (people["y_2"] - 3) ** 2 - 0.2 * people["x4"])
    return lose(people, stay, ["y"]), names


def test_many_controls_go_to_empirical_by_default():
    data, names = many_controls()
    fit = model(data, invariant=names).fit(pr.Regression("y_2 ~ y_1 + x3"))
    assert "grid would be too large" in fit.attrs["density_choice"]
    assert (abs(fit.params[1:] - [0.5, 1]) < 2.5 * fit.std_errors[1:]).all()


@pytest.mark.slow
@pytest.mark.other_stack
def test_a_named_family_takes_the_respondents_rows_as_nodes(tmp_path):
    data, names = many_controls()
    first, fresh, wide = samples(data)
    own = model(data, invariant=names, density=pr.Gaussian())
    fit = own.fit([pr.Mean("x0 > 1"), pr.Mean("y_2")])
    design = [np.column_stack([np.ones(len(x)), x[names]]) for x in (first, fresh)]
    imputed = design[0] @ np.linalg.lstsq(design[1], fresh["y"])[0]
    share = (first["x0"] > 1).mean()
    assert fit.attrs["grid"].startswith("1500 x")
    assert_allclose(fit.params, [share, imputed.mean()])
    assert fit.std_errors.iloc[0] == pytest.approx(np.sqrt(share * (1 - share) / 1500))
    assert np.average(wide["x4"], weights=fit.weights) == pytest.approx(
        first["x4"].mean(), abs=0.01
    )
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(pr.DataError, match="include_units=True"):
        pr.load(tmp_path / "fit.nc").resample(5)


@pytest.mark.slow
@pytest.mark.other_stack
@pytest.mark.parametrize("design", [{}, {"weight": "w", "cluster": "psu"}])
def test_posterior_on_the_respondents_rows(design):
    data, names = many_controls()
    own = model(data, invariant=names, density=pr.Gaussian(), **design)
    target = [pr.Mean("x0"), pr.Mean("y_2 - y_1"), COV]
    idata = own.sample(target, draws=150, **QUIET)
    table = pr.compare(own.fit(target), idata)
    assert_allclose(table["sd_ratio"], 1, atol=0.12)
    assert (abs(table["posterior_mean"] - table["estimate"]) < 0.5 * table["std_error"]).all()
    assert set(groups_of(idata)["posterior"].data_vars) - {"theta"} <= set(
        own.density_model().named_vars
    )


def test_a_prior_that_moves_the_posterior_warns():
    own = model(survey(), density=pr.Gaussian(prior_weight=500))
    message = warnings_of(lambda: own.sample(COV, draws=50, **QUIET))
    assert re.search(
        r"posterior differs from Empirical.*'cov\(y_1, y_2\)' \(.*; Empirical.*priors", message
    )


def rounded(seed):
    """Ties that reject the normal family, and hardly move a covariance."""
    data = survey(4000, seed)
    return data.assign(y=(data["y"] / 1.5).round() + 10)


@pytest.mark.parametrize("design", [{}, {"cluster": "psu", "stratum": "stratum"}])
def test_a_rejected_family_does_not_answer_even_where_it_would_do_no_harm(design):
    data, target = rounded(0), pr.Correlation("y_1", "y_2")
    assert_same_fit(*(model(data, density=x, **design).fit(target) for x in (None, pr.Empirical())))


def test_a_control_of_the_wrong_shape_rejects_the_family_too():
    data, target = survey(3000, seed=1), pr.Mean("d_2", by="age >= 65")
    fit, empirical = (
        model(data, "d", invariant="age", density=x).fit(target) for x in (None, pr.Empirical())
    )
    assert "data reject" in fit.attrs["density_choice"]
    assert_same_fit(fit, empirical)


@pytest.mark.parametrize("design", [{}, {"weight": "w", "cluster": "psu"}])
@pytest.mark.parametrize(
    "options", [{"adjust": True}, {"adjust": False}, {"sampler": "exact"}, {"log_likelihood": True}]
)
def test_no_option_of_sample_changes_what_answers(design, options):
    own = model(likert(), **design)
    with collecting_warnings() as messages:
        idata = own.sample(ROSE, draws=30, **options, **QUIET)
    assert_allclose(draws_of(idata), draws_of(own.sample(ROSE, draws=30, **QUIET)))
    assert_allclose(draws_of(own.push(idata, ROSE, progressbar=False)), draws_of(idata))
    has_gamma = len(idata.posterior.data_vars) > 1
    assert has_gamma == ("adjust" not in options) == ("does not follow" in " ".join(messages))
    assert ("log_likelihood" in groups_of(idata)) == ("log_likelihood" in options)


def test_gamma_beside_empiricals_theta_is_the_familys_own():
    data, options = likert(), {"log_likelihood": True, "posterior_predictive": True, **QUIET}
    with collecting_warnings():
        beside, named = (
            groups_of(model(data, density=x).sample(ROSE, draws=200, **options))
            for x in (None, pr.Gaussian())
        )
    assert set(beside) == set(named)
    for name, gamma in named["posterior"].drop_vars("theta").items():
        gap = (beside["posterior"][name] - gamma).mean(["chain", "draw"])
        assert (abs(gap) <= 0.25 * gamma.std(["chain", "draw"]) + 1e-12).all()


def test_no_option_of_fit_brings_a_rejected_family_back():
    own = model(likert())
    with pytest.warns(pr.RakingWarning, match="variance is the sandwich"):
        fit = own.fit(ROSE, variance="information")
    assert fit.attrs["variance"] == "sandwich"
    assert_same_fit(fit, own.fit(ROSE))
    assert_same_fit(own.fit(ROSE, method="weights"), fit)


def test_sensitivity_and_bounds_say_what_answers():
    own = model(likert())
    fit, bounds = own.fit(ROSE), own.bounds(ROSE, progressbar=False)
    curve = own.sensitivity(ROSE, "y_2 != y_1", deltas=[0.1], progressbar=False)
    assert_allclose(curve.table["estimate"].iloc[0], fit.params)
    for result in (curve, bounds):
        assert result.attrs["density"] == fit.attrs["density"] == "Empirical()"
        assert "Empirical()" in repr(result)
