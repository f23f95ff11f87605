"""Designs as they are shipped. R's figures are stored by tests/fixtures/replicates.R."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from tests.designs import bootstrapped, jackknifed
from tests.helpers import COV, assert_same_fit, model, panel, samples, survey
from tests.many_waves import long_panel, targets
from tests.pages import ROOT

UNITS = pd.read_csv(ROOT / "tests" / "fixtures" / "replicates.csv")
R = json.loads((ROOT / "tests" / "fixtures" / "replicates.json").read_text())
TARGET = [pr.Mean("y_1"), pr.Mean("y_2 - y_1"), COV]
QUIET = {"random_seed": 1, "progressbar": False}


def shipped(density=None, data=UNITS, **design):
    own = pr.Panel.from_wide(data, variables="y", refreshment="fresh", weight="w", **design)
    return pr.AttritionModel(own, density=density)


@pytest.mark.parametrize("case", R["replicates"], ids=lambda case: str(case["options"])[:40])
def test_replicate_variances_equal_r_surveys(case):
    replicates = pr.Replicates(case["columns"], **{"mse": False} | case["options"])
    own = shipped(pr.Empirical("y"), replicates=replicates)
    fit = own.fit(TARGET, check=False)
    assert_allclose(fit.params, R["estimate"], rtol=1e-8)
    assert_allclose(fit.cov.to_numpy().ravel(), case["cov"], rtol=1e-4)
    assert fit.attrs["degrees_of_freedom"] == case["df"]
    assert_allclose(own.bootstrap(TARGET, check=False).conf_int(), fit.conf_int())
    on_grid = shipped(pr.Gaussian(), replicates=replicates).fit(TARGET[0], check=False)
    assert on_grid.cov.iloc[0, 0] == pytest.approx(case["svymean"], rel=1e-6)


def test_the_finite_population_correction_equals_r_surveys():
    design = {"cluster": "psu", "stratum": "stratum"}
    for fpc in ("areas", 2 / UNITS["areas"]):
        fit = shipped(pr.Empirical("y"), fpc=fpc, **design).fit(
            TARGET[0], variance="linearized", check=False
        )
        assert fit.cov.iloc[0, 0] == pytest.approx(R["fpc"], rel=1e-8)
    assert "a census would have too" in fit.diagnostics().checks.loc["sampling fraction", "advice"]


@pytest.mark.parametrize("density", [pr.Gaussian(), pr.Empirical()], ids=repr)
def test_each_sample_has_its_own_sampling_fraction(density):
    data = survey(1000)
    own, target = model(data, density=density, fpc=1200), [pr.Mean("y_1"), pr.Mean("y_2")]
    fit = own.fit(target, check=False)
    expected = [x["y"].sem() * np.sqrt(1 - len(x) / 1200) for x in samples(data)[:2]]
    assert_allclose(fit.std_errors, expected, rtol=0.01)
    drawn = [own.sample(target, check=False, draws=250, **QUIET)]
    drawn += [own.bootstrap(target, check=False, replications=150, **QUIET)]
    assert_allclose(pr.compare(fit, *drawn).filter(like="ratio"), 1, atol=0.13)


@pytest.mark.parametrize("density", [pr.Gaussian(), pr.Empirical()], ids=repr)
@pytest.mark.slow
@pytest.mark.other_stack
def test_replicates_stand_for_the_clusters_in_every_method(density):
    data, options = jackknifed(long_panel()), {"density": density, "weight": "w"}
    own = model(data, replicates=pr.Replicates("^rep", type="JK1"), **options)
    target = targets(3)[:3]
    fit, clustered = own.fit(target), model(data, cluster="psu", **options)
    assert_allclose(fit.std_errors, clustered.fit(target).std_errors, rtol=0.04)
    assert (fit.std_errors > 1.3 * model(data, **options).fit(target).std_errors).any()
    table = pr.compare(fit, own.sample(target, draws=200, **QUIET))
    assert_allclose(table["sd_ratio"], 1, atol=0.1)
    assert ((table["posterior_mean"] - table["estimate"]).abs() < 0.25 * table["std_error"]).all()
    tests = [x.test_ignorability().statistic for x in (own, clustered)]
    assert tests[0] == pytest.approx(tests[1], rel=1e-6)


def test_a_jackknife_does_not_refit_a_stepwise_quantile():
    data, options = jackknifed(long_panel(2)), {"density": pr.Empirical(), "weight": "w"}
    designs = {"replicates": pr.Replicates("^rep", type="JK1")}, {"cluster": "psu"}
    assert_same_fit(*(model(data, **x, **options).fit(pr.Quantile("y_2", 0.5)) for x in designs))


def test_a_replicate_without_a_level_warns():
    data = jackknifed(long_panel(2))
    rare = np.where(
        data["cohort"] == 1, (data["psu"] == 0) & (data["wave"] == 2), data["id"] % 40 == 0
    )
    data["y"] = np.where(rare, 2, data["y"] > 0)
    own = model(data, discrete="y", weight="w", replicates=pr.Replicates("^rep", type="JK1"))
    with pytest.warns(pr.RakingWarning, match="1 of 40 replicates"):
        assert np.isfinite(own.fit(pr.Transition("y"), check=False).std_errors).all()


def test_design_columns_may_be_filled_in_the_first_row_alone():
    data = jackknifed(long_panel())
    design = ["w", "psu", "cohort", *data.filter(like="rep")]
    sparse = data.assign(**data[design].where(data["wave"] == data["cohort"]))
    for options in ({"cluster": "psu"}, {"replicates": pr.Replicates("^rep", type="JK1")}):
        options |= {"weight": "w", "cohort": "cohort", "density": pr.Empirical("y")}
        assert_same_fit(*(model(x, **options).fit(pr.Mean("y_3")) for x in (sparse, data)))


@pytest.mark.parametrize("wave", [2, 3])
def test_a_longitudinal_weight_is_recognised(wave):
    data = long_panel()
    kept = (data.groupby("id")["wave"].transform("max") >= wave) | (data["cohort"] > 1)
    with pytest.warns(pr.RakingWarning, match="'w' is zero or missing for 100%.*longitudinal"):
        panel(data.assign(w=data["w"] * kept), weight="w")
    with pytest.raises(pr.DataError, match="longitudinal"):
        panel(data.assign(w=data["w"].where(kept)), weight="w")
    assert panel(data.assign(w=data["w"] * (data["id"] % 3 == 0)), weight="w").counts["dropouts"]


BRR = pr.Replicates("^brr", type="BRR")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pr.Replicates("^r", type="Fay"), "rho="),
        (lambda: pr.Replicates("^r", type="BRR", rho=0.5), "type='Fay'"),
        (lambda: pr.Replicates("^r", type="JKn"), "rscales="),
        (lambda: pr.Replicates("^r", type="jackknife"), "'JK1'"),
        (lambda: shipped(replicates=["brr1", "brr2"]), "how the weights were made"),
        (lambda: shipped(replicates=pr.Replicates("^none", type="BRR")), "gives none"),
        (lambda: shipped(replicates=pr.Replicates("brr(", type="BRR")), "regular expression"),
        (lambda: shipped(replicates=pr.Replicates("^w|brr", type="BRR")), "include the weight"),
        (lambda: shipped(replicates=pr.Replicates("^jkn", type="JKn", rscales=[1, 2])), "of 12"),
        (lambda: shipped(replicates=BRR, cluster="psu"), "Drop cluster="),
        (lambda: shipped(data=UNITS.assign(brr2=UNITS["brr2"][1:]), replicates=BRR), "'brr2'"),
        (lambda: shipped(fpc=20), "must exceed the sample's"),
        (lambda: shipped(fpc=1), "fpc="),
        (lambda: shipped(fpc="areas", cluster="psu"), "one number a stratum"),
    ],
)
def test_bad_designs_name_their_cause(make, message):
    with pytest.raises(pr.DataError, match=message):
        make()


def replicated(data, columns, **options):
    replicates = pr.Replicates("^rep", **{"type": "bootstrap"} | options)
    own = model(data.join(columns), weight="w", replicates=replicates, density=pr.Empirical("y"))
    return own.fit(TARGET, check=False)


def test_multipliers_equal_whole_weights():
    data = long_panel(2, 600, 400)
    factors = bootstrapped(data)
    assert_same_fit(replicated(data, factors), replicated(data, factors.mul(data["w"], axis=0)))


def test_a_few_negative_replicate_weights_count():
    data = long_panel(2, 600, 400)
    weights = (bootstrapped(data) * 1.02 - 0.02).where(data["psu"] < 4, bootstrapped(data))
    weights = weights.mul(data["w"], axis=0)
    assert (weights < 0).any(axis=None)
    first = data["wave"] == 1
    means = data.loc[first, "y"] @ weights[first] / weights[first].sum()
    assert replicated(data, weights).std_errors.iloc[0] == pytest.approx(means.std(), rel=2e-3)


def test_the_acs_centres_on_the_full_sample_unless_told():
    data = long_panel(2, 600, 400)
    weights = (bootstrapped(data) + 1).mul(data["w"], axis=0)
    usual, on_full, on_mean = (
        replicated(data, weights, type="ACS", **x) for x in ({}, {"mse": True}, {"mse": False})
    )
    assert_same_fit(usual, on_full)
    assert (on_mean.std_errors < usual.std_errors).all()


@pytest.mark.filterwarnings("ignore:1 of 40 replicates")
@pytest.mark.parametrize("method", ["fit", "sample"])
@pytest.mark.parametrize(
    "design", [{"cluster": "psu"}, {"replicates": pr.Replicates("^rep", type="JK1")}], ids=min
)
def test_a_subgroup_in_one_cluster_warns_even_without_the_checks(design, method):
    data = jackknifed(long_panel(2)).assign(island=lambda x: x["psu"] == 0)
    own = model(data, invariant="island", weight="w", density=pr.Empirical(), **design)
    options = {"draws": 20, **QUIET} if method == "sample" else {}
    with pytest.warns(pr.RakingWarning, match="one cluster alone"):
        getattr(own, method)(pr.Mean("y_2", by="island"), check=False, **options)
